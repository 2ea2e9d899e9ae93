"""A causal forecast of each symbol's scale at each horizon."""

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.market.bars import Bar
from craft_stream.model.snapshot import Stored


class Scale(Stored):
    def __init__(self, n_symbols: int, window: int) -> None:
        self._decay = 0.5 ** (1 / np.array([[4.0], [40.0], [400.0]]))
        self._sums = np.zeros((3, n_symbols))
        self._mass = np.full((3, 1), 1e-9)
        self._root_steps = np.sqrt(np.arange(1.0, window + 1))[:, None]

    def update(self, bar: Bar, moves: Floats) -> Floats:
        if not bar.after_gap:
            self._sums = self._decay * self._sums + np.abs(moves)
            self._mass = self._decay * self._mass + 1
        return np.maximum((self._sums / self._mass).mean(axis=0), 1e-12) * self._root_steps

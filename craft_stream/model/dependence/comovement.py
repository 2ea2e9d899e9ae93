"""Makes the library's paths move together as much as the symbols do now.

Each path gains or loses some of its common move, the mean over symbols, and is then scaled
back so that each symbol alone is as wide as before. Only the portfolio's risk changes.
"""

import math

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.craft.library import Library
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm

_RECENT_DECAY = 0.5 ** (1 / 60)
_PERSISTENCE = 0.7  # the share of a recent change in diversification that is expected to last
_SLACK = 0.04  # a change sorts a horizon's paths again, so small ones are let pass
_LEAST, _MOST = 0.6, 1.8  # times the common move
_LARGEST_MOVE = 6.0


class Comovement(Stored):
    form = StoredForm(
        "comovement",
        "_usual_decay",
        "_recent",
        "_usual",
        "_sizes",
        "_alongs",
        "_applied",
        "narrowing",
    )

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        self._usual_decay = 0.5 ** (3 / settings.history)
        self._recent, self._usual = (0.0, 0.0), (0.0, 0.0)  # sums of the net and the gross move
        self._sizes, self._alongs = np.zeros(n_symbols), np.zeros(n_symbols)
        self._applied = [0.0] * settings.window
        self.narrowing = np.ones((settings.window, n_symbols))
        """What undoes the widening of each symbol."""

    def update(self, moves: Floats) -> None:
        """``moves`` are the newest one-bar returns over the scale that was forecast for them."""
        decay = self._usual_decay
        net, gross = _accumulate(moves, decay, self._sizes, self._alongs)
        if gross == 0:
            return
        self._recent = (
            _RECENT_DECAY * self._recent[0] + abs(net),
            _RECENT_DECAY * self._recent[1] + gross,
        )
        self._usual = (decay * self._usual[0] + abs(net), decay * self._usual[1] + gross)

    def adjust(self, library: Library, log_corrections: list[float]) -> None:
        """Update the horizon that is most out of date, if any is. One a bar bounds the cost."""
        if not self._recent[0] or len(self._sizes) == 1:
            return
        shift = math.log(self._recent[0] / self._recent[1] * self._usual[1] / self._usual[0])
        lasting = _PERSISTENCE * shift
        pairs = zip(log_corrections, self._applied, strict=True)
        errors = [abs(lasting + correction - applied) for correction, applied in pairs]
        if (worst := max(errors)) < _SLACK:
            return
        step = errors.index(worst)
        self._applied[step] = wanted = lasting + log_corrections[step]
        # These are a regression's slopes and correlations, from absolute moves to be robust.
        loadings = self._alongs * len(self._alongs) / self._usual[0]
        shared = (self._alongs / np.maximum(self._sizes, 1e-12)) ** 2
        gain, typical = math.exp(2 * wanted), float(shared.mean())
        squared = gain * (1 - typical) / (1 - gain * typical) if gain * typical < 1 else math.inf
        squared = min(max(squared, _LEAST**2), _MOST**2)
        library.pull(step, (math.sqrt(squared) - 1) * loadings)
        self.narrowing[step] = (1 + shared * (squared - 1)) ** -0.5


@njit(cache=True, nogil=True)
def _accumulate(moves, decay, sizes, alongs):  # type: ignore[no-untyped-def]
    """Add each move's size, and its part along the net move. Returns the net and the gross."""
    net, gross = 0.0, 0.0
    for move in moves:
        capped = min(max(move, -_LARGEST_MOVE), _LARGEST_MOVE)
        net, gross = net + capped, gross + abs(capped)
    for symbol in range(len(moves) if gross else 0):
        capped = min(max(moves[symbol], -_LARGEST_MOVE), _LARGEST_MOVE)
        sizes[symbol] = decay * sizes[symbol] + abs(capped)
        alongs[symbol] = decay * alongs[symbol] + (capped if net >= 0 else -capped)
    return net, gross

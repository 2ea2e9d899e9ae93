"""The sliding history of origins, and the online SVD of each of its profile spaces."""

from dataclasses import dataclass

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.ranking import Ranking
from craft_stream.model.rows import RowWindow
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored
from craft_stream.model.svd import OnlineSVD


@dataclass(frozen=True, eq=False)
class Origin(Stored):
    """A bar whose future is not yet known."""

    number: int
    time: int
    backward: Floats
    scale: Floats
    volume: float


@dataclass(frozen=True, eq=False)
class Window:
    """The library at one bar. Later bars do not change it."""

    numbers: Ints
    backward: Floats
    shapes: Floats
    volumes: Floats
    waiting: tuple[Origin, ...]
    backward_svd: OnlineSVD
    forward_svd: OnlineSVD


def targets_of(shapes: Floats, settings: ModelSettings) -> Floats:
    """The rows that forward regimes are learnt on: every horizon, or the only one asked for."""
    if len(settings.horizons) == 1:
        return shapes[..., settings.horizons[0] - 1, :]
    return shapes.reshape(*shapes.shape[:-2], shapes.shape[-2] * shapes.shape[-1])


def volume_tilts(volumes: Floats, exponent: float) -> Floats:
    """Logs of (volume + ε) ** γ, relative to the median. Unknown volume counts as typical."""
    known = volumes[volumes > 0]
    if exponent == 0 or len(known) == 0:
        return np.zeros(len(volumes))
    return exponent * np.log(np.nan_to_num(volumes / np.median(known), nan=1.0) + 1e-3)


class Library(Stored):
    derived = ("_ranking",)

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        self._settings = settings
        history, shape = settings.history, (settings.window, n_symbols)
        self.numbers = RowWindow(history, dtype=np.int64)
        self.times = RowWindow(history, dtype=np.int64)
        self.volumes = RowWindow(history)
        self.backward = RowWindow(history, (settings.window * n_symbols,))
        self.shapes = RowWindow(history, shape)
        self.waiting: list[Origin] = []
        self.backward_svd = OnlineSVD(settings.window * n_symbols, settings.factors)
        self.forward_svd = OnlineSVD(
            targets_of(np.empty(shape), settings).size, settings.forward_factors or settings.factors
        )
        self.revive()

    def revive(self) -> None:
        self._ranking = Ranking(self._columns, self.shapes.capacity)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def _columns(self) -> Floats:
        n_rows, n_steps, n_symbols = self.shapes.rows.shape
        return self.shapes.rows.reshape(n_rows, n_steps * n_symbols)

    def open(self, origin: Origin) -> None:
        self.waiting.append(origin)
        self.backward_svd.add(origin.backward)

    def due(self, bar_number: int) -> Origin | None:
        """The origin whose future this bar completes."""
        is_due = self.waiting and self.waiting[0].number == bar_number - self._settings.window
        return self.waiting[0] if is_due else None

    def admit(self, shape: Floats) -> None:
        """Pair the oldest waiting origin with its future."""
        origin = self.waiting.pop(0)
        self.numbers.push(origin.number)
        self.times.push(origin.time)
        self.volumes.push(origin.volume)
        old_backward, old_shape = self.backward.push(origin.backward), self.shapes.push(shape)
        self.forward_svd.add(targets_of(shape, self._settings))
        if old_shape is not None:
            self.backward_svd.remove(old_backward)
            self.forward_svd.remove(targets_of(old_shape, self._settings))
        self._ranking.update(self._columns, None if old_shape is None else old_shape.ravel())

    def drop_waiting(self) -> None:
        """Their futures span a gap."""
        while self.waiting:
            self.backward_svd.remove(self.waiting.pop().backward)

    def track(self) -> None:
        if len(self) and self.backward_svd.needs_anchor:
            waiting = [origin.backward for origin in self.waiting]
            self.backward_svd.anchor(np.vstack([self.backward.rows, *waiting]))
        if len(self) and self.forward_svd.needs_anchor:
            self.forward_svd.anchor(targets_of(self.shapes.rows, self._settings))
        self.backward_svd.step()
        self.forward_svd.step()

    def quantiles(self, weights: Floats, levels: Floats) -> Floats:
        """Of the shapes: (n_steps, n_symbols, n_levels)."""
        found = self._ranking.quantiles(self._columns, weights, levels)
        return found.reshape(*self.shapes.rows.shape[1:], len(levels))

    def window(self) -> Window:
        return Window(
            numbers=self.numbers.rows,
            backward=self.backward.rows,
            shapes=self.shapes.rows,
            volumes=self.volumes.rows,
            waiting=tuple(self.waiting),
            backward_svd=self.backward_svd.copy(),
            forward_svd=self.forward_svd.copy(),
        )

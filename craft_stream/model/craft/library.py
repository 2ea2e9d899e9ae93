"""The sliding history of origins, and the online SVD of each of its profile spaces."""

from dataclasses import dataclass

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.model.craft.svd import OnlineSVD
from craft_stream.model.quantiles.sorted_columns import SortedColumns
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import ColumnWindow, RowWindow
from craft_stream.risk.paths import pulled


@dataclass(frozen=True, eq=False)
class Origin(Stored):
    """A bar whose future is not yet known."""

    form = StoredForm("origin", "number", "time", "backward", "scale", "known", "volume")

    number: int
    time: int
    backward: Floats
    scale: Floats
    known: Bools
    """The symbols whose scale means something."""
    volume: float


@dataclass(frozen=True, eq=False)
class LibraryView:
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


def target_of(shape: Floats, settings: ModelSettings) -> Floats:
    return shape[settings.horizons[0] - 1] if len(settings.horizons) == 1 else shape.ravel()


def volume_tilts(volumes: Floats, exponent: float) -> Floats:
    """Logs of (volume / its median) ** γ, within a factor of 20. Unknown counts as typical."""
    known = volumes[volumes > 0]
    if exponent == 0 or len(known) == 0:
        return np.zeros(len(volumes))
    return exponent * np.log(np.clip(np.nan_to_num(volumes / np.median(known), nan=1.0), 0.05, 20))


class Library(Stored):
    """The newest ``history`` origins whose futures are known, oldest first.

    Each has a backward and a forward profile of window × n_symbols values. An origin waits for
    ``window`` bars, until its future is whole.
    """

    form = StoredForm(
        "library",
        *("_settings", "numbers", "times", "volumes", "backward", "_forward"),
        *("common", "pulls", "waiting", "backward_svd", "forward_svd"),
        derived=("sorted_columns",),
    )

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        self._settings = settings
        history, shape = settings.history, (settings.window, n_symbols)
        self.numbers = RowWindow(history, dtype=np.int64)
        self.times = RowWindow(history, dtype=np.int64)
        self.volumes = RowWindow(history)
        # Rescaled profiles are estimates, so single precision loses nothing, and it halves the
        # memory that each bar has to read. The paper's are returns, and are kept exactly.
        dtype = np.float32 if settings.adaptive else np.float64
        self.backward = ColumnWindow(history, (settings.window * n_symbols,), dtype)
        self._forward = ColumnWindow(history, (settings.window * n_symbols,), dtype)
        self.common = ColumnWindow(history, (settings.window,), dtype)
        self.pulls = np.zeros(shape, dtype)
        self.waiting: list[Origin] = []
        self.backward_svd = OnlineSVD(settings.window * n_symbols, settings.factors)
        self.forward_svd = OnlineSVD(
            target_of(np.empty(shape), settings).size, settings.forward_factors or settings.factors
        )
        self.derive()

    def derive(self) -> None:
        shapes = pulled(self.shapes, self.common.rows, self.pulls)
        self.sorted_columns = SortedColumns(shapes, self._settings.history)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def shapes(self) -> Floats:
        """The forward profiles: (n_origins, n_steps, n_symbols)."""
        rows = self._forward.rows
        return rows.reshape(
            len(rows), self._settings.window, rows.shape[1] // self._settings.window
        )

    def open(self, origin: Origin) -> None:
        self.waiting.append(origin)
        self.backward_svd.add(origin.backward)

    def due(self, bar_number: int) -> Origin | None:
        """The origin whose future this bar completes."""
        is_due = self.waiting and self.waiting[0].number == bar_number - self._settings.window
        return self.waiting[0] if is_due else None

    def admit(self, shape: Floats) -> Origin:
        """Pair the oldest waiting origin with its future."""
        origin = self.waiting.pop(0)
        self.numbers.push(origin.number)
        self.times.push(origin.time)
        self.volumes.push(origin.volume)
        old_backward = self.backward.push(origin.backward)
        old_forward = self._forward.push(shape.ravel())
        self.forward_svd.add(target_of(shape, self._settings))
        if old_forward is not None:
            self.backward_svd.remove(old_backward)
            self.forward_svd.remove(target_of(old_forward.reshape(shape.shape), self._settings))
        common = np.add.reduce(shape, axis=1) / shape.shape[1]
        self.common.push(common)
        self.sorted_columns.push(pulled(shape, common, self.pulls))
        return origin

    def pull(self, step: int, pulls: Floats) -> None:
        """Set how much of the common move is added to each symbol, at one step of every path."""
        self.pulls = self.pulls.copy()  # earlier forecasts keep theirs
        self.pulls[step] = pulls
        shapes = pulled(self.shapes[:, step], self.common.rows[:, step], self.pulls[step])
        self.sorted_columns.rewrite(step, shapes)

    def drop_waiting(self) -> None:
        """Their futures span a gap."""
        while self.waiting:
            self.backward_svd.remove(self.waiting.pop().backward)

    def track(self) -> None:
        if self.backward_svd.needs_anchor and len(self):
            waiting = [origin.backward for origin in self.waiting]
            self.backward_svd.anchor(np.vstack([self.backward.rows, *waiting]))
        if self.forward_svd.needs_anchor and len(self):
            self.forward_svd.anchor(targets_of(self.shapes, self._settings))
        self.backward_svd.step()
        self.forward_svd.step()

    def view(self) -> LibraryView:
        return LibraryView(
            numbers=self.numbers.rows,
            backward=self.backward.rows,
            shapes=self.shapes,
            volumes=self.volumes.rows,
            waiting=tuple(self.waiting),
            backward_svd=self.backward_svd.copy(),
            forward_svd=self.forward_svd.copy(),
        )

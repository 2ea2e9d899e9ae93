"""The sliding history of origins, and the online SVD of each of its profile spaces."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.craft.svd import Basis, OnlineSVD
from craft_stream.model.craft.wide_svd import WideSVD
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import ColumnWindow, RowWindow

_MOST_COLUMNS_FOR_MOMENTS = {"adaptive": 200, "paper": 4000}
"""Past this the SVD keeps no square matrix. The paper's keeps it longer, for its exact angles."""


@dataclass(frozen=True, eq=False)
class Origin(Stored):
    """A bar whose future is not yet known."""

    form = StoredForm("origin", "number", "time", "backward", "volume")

    number: int
    time: int
    backward: Floats
    volume: float


class NewProfiles(NamedTuple):
    """What one bar gives the library."""

    today: Origin
    is_usable: bool
    """Today may become an analog."""
    forward: Floats
    """Of the origin a window ago: (window, n_symbols)."""
    breaks: bool = False
    """The futures of the waiting origins span a gap."""


@dataclass(frozen=True, eq=False)
class LibraryView:
    """The library at one bar. Later bars do not change it."""

    numbers: Ints
    backward: Floats
    shapes: Floats
    volumes: Floats
    waiting: tuple[Origin, ...]
    backward_svd: OnlineSVD | WideSVD
    forward_svd: OnlineSVD | WideSVD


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
        *("_settings", "numbers", "times", "volumes", "backward", "forward", "waiting"),
        *("backward_svd", "forward_svd"),
    )

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        self._settings = settings
        self.numbers = RowWindow(settings.history, dtype=np.int64)
        self.times = RowWindow(settings.history, dtype=np.int64)
        self.volumes = RowWindow(settings.history)
        # Standardised profiles are estimates, so single precision loses nothing, and it halves the
        # memory that each bar has to read. The paper's are returns, and are kept exactly.
        dtype = np.float32 if settings.adaptive else np.float64
        self.backward = ColumnWindow(settings.history, (settings.window * n_symbols,), dtype)
        self.forward = ColumnWindow(settings.history, (settings.window * n_symbols,), dtype)
        self.waiting: list[Origin] = []
        self._start_svds(n_symbols)

    def _start_svds(self, n_symbols: int) -> None:
        settings = self._settings
        most = _MOST_COLUMNS_FOR_MOMENTS[settings.preset]
        n_backward = settings.window * n_symbols
        n_forward = target_of(np.empty((settings.window, n_symbols)), settings).size
        self.backward_svd, self.forward_svd = (
            OnlineSVD(n_columns, rank) if n_columns <= most else WideSVD(n_columns, rank)
            for n_columns, rank in (
                (n_backward, settings.factors),
                (n_forward, settings.forward_factors or settings.factors),
            )
        )

    def stored_fields(self) -> dict[str, Any]:
        """The adaptive preset's profiles are left out, and ``refill`` puts them back."""
        fields = super().stored_fields()
        if self._settings.adaptive:
            for name in ("backward", "forward"):
                fields[name] = ColumnWindow(self._settings.history, (0,), np.float32)
        return fields

    def refill(self, backward: Floats, forward: Floats) -> None:
        """``backward`` has a row for each origin and then each waiting one."""
        self.backward.replace(backward[: len(self)])
        self.forward.replace(forward)
        profiles = zip(self.waiting, backward[len(self) :], strict=True)
        self.waiting = [replace(origin, backward=row.copy()) for origin, row in profiles]

    def restart_svds(self, n_symbols: int, bases: tuple[Basis, Basis] | None) -> None:
        """After the profiles have changed."""
        self._start_svds(n_symbols)
        self.seed_svds(bases, anchor=True)

    def seed_svds(self, bases: tuple[Basis, Basis] | None, anchor: bool = False) -> None:
        """A wide SVD tracks the neighbourhood of its seed, so it is given each new fit's basis."""
        spaces = (self.backward_svd, self._backward_rows), (self.forward_svd, self._forward_rows)
        for place, (svd, rows) in enumerate(spaces):
            if anchor or isinstance(svd, WideSVD):
                if bases:
                    svd.seed(bases[place])
                svd.anchor(rows())
                svd.step()

    def _backward_rows(self) -> list[Floats]:
        return [self.backward.rows, *(origin.backward[None] for origin in self.waiting)]

    def _forward_rows(self) -> list[Floats]:
        return [targets_of(self.shapes, self._settings)]

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def shapes(self) -> Floats:
        """The forward profiles: (n_origins, n_steps, n_symbols)."""
        rows = self.forward.rows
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
        old_forward = self.forward.push(shape.ravel())
        self.forward_svd.add(target_of(shape, self._settings))
        if old_forward is not None:
            self.backward_svd.remove(old_backward)
            self.forward_svd.remove(target_of(old_forward.reshape(shape.shape), self._settings))
        return origin

    def drop_waiting(self) -> None:
        """Their futures span a gap."""
        while self.waiting:
            self.backward_svd.remove(self.waiting.pop().backward)

    def track(self) -> None:
        if self.backward_svd.needs_anchor and len(self):
            self.backward_svd.anchor(self._backward_rows())
        if self.forward_svd.needs_anchor and len(self):
            self.forward_svd.anchor(self._forward_rows())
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

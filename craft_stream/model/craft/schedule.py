"""When refits start and take effect. Both are set by bar count, never by how long one takes."""

from concurrent.futures import Executor, Future
from typing import Any

from craft_stream.model.craft.library import Library
from craft_stream.model.craft.refit import Fit, refit
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored

DRIFT_ANGLE = 45.0
"""Degrees between the online basis and the fitted one that bring a refit forward."""


class RefitSchedule(Stored):
    derived = ("executor",)

    def __init__(self, settings: ModelSettings) -> None:
        self._settings = settings
        self.executor: Executor | None = None
        self._work: Future[Fit] | Fit | None = None
        self._started, self._cause = 0, "first"
        self.drift_seen = False
        self.fitted_at, self.cause, self.count = 0, "first", 0
        """The bar, the reason and the number of the fit in use."""

    def revive(self) -> None:
        self.executor = None

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"_work": self._result()}

    def _result(self) -> Fit | None:
        return self._work.result() if isinstance(self._work, Future) else self._work

    @property
    def running(self) -> "Future[Fit] | None":
        return self._work if isinstance(self._work, Future) and not self._work.done() else None

    def bars_to_effect(self, bar: int) -> int | None:
        return None if self._work is None else self._started + self._settings.refit_lag - bar

    def reason(self, bar: int, angle: float) -> str | None:
        """Why a fit after the first should start now, if one should."""
        age = bar - self._started
        if age >= self._settings.refit_every:
            return "schedule"
        if age < self._settings.refit_every / 4:  # a lasting drift must not refit at every bar
            return None
        return "drift" if self.drift_seen else "angle" if angle > DRIFT_ANGLE else None

    def start(self, bar: int, cause: str, library: Library) -> None:
        if self._work is not None:
            return
        arguments = library.window(), self._settings
        self._work = self.executor.submit(refit, *arguments) if self.executor else refit(*arguments)
        self._started, self._cause, self.drift_seen = bar, cause, False

    def collect(self, bar: int) -> Fit | None:
        """The fit that takes effect at this bar. Waits for it if it is late."""
        if self.bars_to_effect(bar) != 0:
            return None
        fit, self._work = self._result(), None
        self.fitted_at, self.cause, self.count = self._started, self._cause, self.count + 1
        return fit

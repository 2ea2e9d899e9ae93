"""What a backtest scores: one panel, the same origins and horizons for every model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.evaluation.study.event_bars import EventBars, find_event_bars
from craft_stream.evaluation.study.price_arrays import PriceArrays
from craft_stream.model.calendars import Calendars
from craft_stream.model.settings import ModelSettings

Forecasts = Iterator[tuple[Floats, Floats]]
"""For each origin in turn: returns [path, horizon, symbol], and weights that sum to one.

The returns of a symbol that is no member at that origin are finite, and mean nothing."""


def independent(origins: Ints, horizon: int) -> Ints:
    """The positions of as many ``origins`` as possible whose horizons share no bar."""
    kept = []
    first_free_row = 0
    for position, origin in enumerate(origins):
        if origin >= first_free_row:
            kept.append(position)
            first_free_row = origin + horizon
    return np.array(kept, np.int64)


def hac_lags(origins: Ints, horizon: int) -> int:
    """4 (n / 100)^(2/9) for n origins (Newey and West 1994), plus twice the overlap.

    The overlap is the most later origins that fall within one origin's horizon. Bartlett weights
    that stop at the overlap itself miss a third of the variance.
    """
    overlapped = np.searchsorted(origins, origins + horizon) - np.arange(len(origins)) - 1
    return int(4 * (len(origins) / 100) ** (2 / 9)) + 2 * int(overlapped.max())


@dataclass(frozen=True, eq=False)
class Plan:
    panel: PriceArrays
    model: ModelSettings
    """The baselines take its window, history and seed, so they know what CRAFT knows."""
    origins: Ints
    horizons: tuple[int, ...]
    baseline_refit: int = 250
    """Bars between fits of a baseline's parameters."""
    dependence: bool = True
    """Whether to take the variogram, correlation and co-exceedance scores, which cost most."""
    calendars: Calendars = field(default_factory=Calendars)

    def refits(self, origins: Ints, seldom: bool = False) -> Iterator[tuple[int, Ints]]:
        """Each row at which a baseline is fitted, with the ``origins`` that the fit serves.

        The schedule counts from the plan's first origin, so it is the same however the work is
        split. ``seldom`` keeps every fourth fit.
        """
        period = self.baseline_refit * (4 if seldom else 1)
        fit_rows = origins - (origins - self.origins[0]) % period
        for fit_row in np.unique(fit_rows):
            yield int(fit_row), origins[fit_rows == fit_row]

    def joint_refits(self, origins: Ints) -> Iterator[tuple[int, Ints]]:
        """As ``refits``, for a model that has to be fitted again when the members change."""
        for scheduled, served in self.refits(origins):
            fit_rows = np.array([max(scheduled, self.panel.members_since(row)) for row in served])
            for fit_row in np.unique(fit_rows):
                yield int(fit_row), served[fit_rows == fit_row]

    def recent_steps(self, origin: int) -> Floats:
        """The last ``history`` one-bar moves known at ``origin``: [step, symbol]."""
        known = self.panel.steps_known(origin)
        return self.panel.steps[max(known - self.model.history, 0) : known]

    @cached_property
    def outcomes(self) -> Floats:
        """The returns that followed: [origin, horizon, symbol]."""
        return self.panel.forward(self.origins, self.horizons)

    @cached_property
    def scored(self) -> Bools:
        """The ``outcomes`` that count. The paper's forecast is of the carried price."""
        members = self.panel.members[self.origins, None]
        if not self.model.adaptive:
            return members.repeat(len(self.horizons), axis=1)
        return members & self.panel.is_known(self.origins, self.horizons)

    def scored_at(self, origin: int) -> Bools:
        """[horizon, symbol]"""
        return self.scored[np.searchsorted(self.origins, origin)]

    @cached_property
    def event_bars(self) -> EventBars:
        events = self.calendars.events
        return find_event_bars(events.events if events else (), self.panel)

    @cached_property
    def lags(self) -> list[int]:
        """For each horizon, the lags of its HAC standard errors."""
        return [hac_lags(self.origins, horizon) for horizon in self.horizons]

    def independent(self, h: int, is_scored: Bools) -> Ints:
        """Among the origins that have an outcome in ``is_scored``, some that do not overlap."""
        is_scored = is_scored.reshape(len(self.origins), -1).sum(axis=1) > 0
        return independent(self.origins[is_scored], self.horizons[h])

    @cached_property
    def profiled_rows(self) -> Ints:
        """The rows with a whole backward profile and a whole forward one."""
        return self.panel.unbroken(self.model.window, self.model.window)

    def _library_span(self, origin: int) -> slice:
        matured = np.searchsorted(self.profiled_rows, origin - self.model.window, side="right")
        return slice(max(matured - self.model.history, 0), matured)

    def library(self, origin: int) -> Ints:
        """The past origins whose backward and forward profiles are both whole at ``origin``."""
        return self.profiled_rows[self._library_span(origin)]

    @cached_property
    def moving(self) -> Ints:
        """The symbols that moved. A flat one is always covered, which would flatter every rate."""
        return np.flatnonzero(self.outcomes.any(axis=(0, 1), where=self.scored))

    @cached_property
    def steady(self) -> Ints:
        """Those among them that are members at every origin."""
        return self.moving[self.panel.members[np.ix_(self.origins, self.moving)].all(axis=0)]

    @property
    def tail_pair(self) -> Ints:
        """The two symbols whose joint lower tail the co-exceedance score looks at."""
        return self.steady[:2]

    @cached_property
    def _pair_futures(self) -> Floats:
        pair = replace(self.panel, closes=self.panel.closes[:, self.tail_pair])
        futures = pair.forward(self.profiled_rows, self.horizons)
        return np.ascontiguousarray(futures.transpose(1, 2, 0))

    def tail_thresholds(self, origin: int) -> Floats:
        """The library's 10% quantiles of the ``tail_pair``: [horizon, 2]."""
        return np.quantile(self._pair_futures[..., self._library_span(origin)], 0.1, axis=-1)

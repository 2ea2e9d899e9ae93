"""What a backtest scores: one panel, the same origins and horizons for every model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.study.price_arrays import PriceArrays
from craft_stream.model.settings import ModelSettings

Forecasts = Iterator[tuple[Floats, Floats]]
"""For each origin in turn: returns [path, horizon, symbol], and weights that sum to one."""


def independent(origins: Ints, horizon: int) -> Ints:
    """The positions of as many ``origins`` as possible whose horizons share no bar."""
    kept = []
    first_free_row = origins[0]
    for position, origin in enumerate(origins):
        if origin >= first_free_row:
            kept.append(position)
            first_free_row = origin + horizon
    return np.array(kept)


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

    def refits(self, origins: Ints, seldom: bool = False) -> Iterator[tuple[int, Ints]]:
        """Each row at which a baseline is fitted, with the ``origins`` that the fit serves.

        The schedule counts from the plan's first origin, so it is the same however the work is
        split. ``seldom`` keeps every fourth fit.
        """
        period = self.baseline_refit * (4 if seldom else 1)
        fit_rows = origins - (origins - self.origins[0]) % period
        for fit_row in np.unique(fit_rows):
            yield int(fit_row), origins[fit_rows == fit_row]

    def recent_steps(self, origin: int) -> Floats:
        """The last ``history`` one-bar moves known at ``origin``: [step, symbol]."""
        known = self.panel.steps_known(origin)
        return self.panel.steps[max(known - self.model.history, 0) : known]

    @cached_property
    def outcomes(self) -> Floats:
        """The returns that followed: [origin, horizon, symbol]."""
        return self.panel.forward(self.origins, self.horizons)

    @cached_property
    def lags(self) -> list[int]:
        """For each horizon, the lags of its HAC standard errors."""
        return [hac_lags(self.origins, horizon) for horizon in self.horizons]

    @cached_property
    def independent(self) -> list[Ints]:
        """For each horizon, the positions of origins that do not overlap."""
        return [independent(self.origins, horizon) for horizon in self.horizons]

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
        return np.flatnonzero(self.outcomes.any(axis=(0, 1)))

    @property
    def tail_pair(self) -> Ints:
        """The two symbols whose joint lower tail the co-exceedance score looks at."""
        return self.moving[:2]

    @cached_property
    def _pair_futures(self) -> Floats:
        futures = self.panel.forward(self.profiled_rows, self.horizons)[..., self.tail_pair]
        return np.ascontiguousarray(futures.transpose(1, 2, 0))

    def tail_thresholds(self, origin: int) -> Floats:
        """The library's 10% quantiles of the ``tail_pair``: [horizon, 2]."""
        return np.quantile(self._pair_futures[..., self._library_span(origin)], 0.1, axis=-1)

"""Averages, intervals and tests of scoresheets, as rows of plain values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.evaluation.scoring import significance
from craft_stream.evaluation.scoring.scores import correlation, pinball
from craft_stream.evaluation.scoring.scoresheet import LEVELS, Scoresheet
from craft_stream.evaluation.scoring.significance import Comparison, Interval
from craft_stream.evaluation.study.plan import Plan
from craft_stream.risk.portfolio import RISK_LEVELS

TableRow = dict[str, Any]

PINBALL_LEVELS = (0.05, 0.1, 0.5, 0.9, 0.95)
TAIL_LEVELS = (0.01, 0.025, 0.05, 0.95, 0.975, 0.99)
CENTRAL_INTERVALS = {50: (0.25, 0.75), 90: (0.05, 0.95), 98: (0.01, 0.99)}
JOINT_LOSSES = ("energy", "variogram", "tail_brier")


def with_limits(name: str, interval: Interval) -> TableRow:
    return {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high}


@dataclass(frozen=True, eq=False)
class ModelScores:
    """One model's scoresheet beside what happened. Arrays are [origin, horizon, ...]."""

    plan: Plan
    sheet: Scoresheet

    def _pinball(self, levels: tuple[float, ...]) -> Floats:
        quantiles = self.sheet.quantiles[..., [LEVELS.index(level) for level in levels]]
        return pinball(quantiles, self.plan.outcomes, np.array(levels)).mean(axis=-1)

    @cached_property
    def symbol_losses(self) -> dict[str, Floats]:
        return {
            "tail_pinball": self._pinball(TAIL_LEVELS),
            "crps": self.sheet.crps,
            "pinball": self._pinball(PINBALL_LEVELS),
        }

    @cached_property
    def losses(self) -> dict[str, Floats]:
        """Of the whole panel: [origin, horizon]."""
        pooled = {name: self.pooled(losses) for name, losses in self.symbol_losses.items()}
        return pooled | {name: getattr(self.sheet, name) for name in JOINT_LOSSES}

    def pooled(self, values: Floats | Bools) -> Floats:
        """The mean over the symbols that moved, which are on the last axis."""
        return values[..., self.plan.moving].mean(axis=-1)

    def covered(self, percent: int) -> Bools:
        low, high = map(self.sheet.quantile, CENTRAL_INTERVALS[percent])
        return (low <= self.plan.outcomes) & (self.plan.outcomes <= high)

    @cached_property
    def width_90(self) -> Floats:
        return self.sheet.quantile(0.95) - self.sheet.quantile(0.05)

    @cached_property
    def portfolio_losses(self) -> Floats:
        """Of the equal-weight portfolio."""
        return -self.plan.outcomes.mean(axis=-1)

    def breaches(self, level: float) -> Bools:
        return self.portfolio_losses > self.sheet.var[..., RISK_LEVELS.index(level)]

    def _marginal_row(self, h: int, symbols: Ints) -> TableRow:
        """The figures of the ``h``-th horizon, averaged over ``symbols``."""
        lags = self.plan.lags[h]
        cells = slice(None), h, symbols
        outcomes = self.plan.outcomes[cells]
        medians = self.sheet.quantile(0.5)[cells]
        row: TableRow = {}
        for name, losses in self.symbol_losses.items():
            row |= with_limits(name, significance.mean_interval(losses[cells].mean(axis=1), lags))
        for percent in CENTRAL_INTERVALS:
            shares = self.covered(percent)[cells].mean(axis=1)
            interval = significance.rate_interval(shares, lags, len(self.plan.independent[h]))
            row |= with_limits(f"coverage_{percent}", interval)
        return row | {
            "width_90": float(self.width_90[cells].mean()),
            "median_absolute_error": float(np.median(np.abs(outcomes - medians))),
            "rmse": float(np.sqrt(np.mean((outcomes - self.sheet.mean[cells]) ** 2))),
            "direction": float(np.mean(1 + np.sign(medians) * np.sign(outcomes)) / 2),
            "pit_mean": float(self.sheet.pit[cells].mean()),
            "pit_variance": float(self.sheet.pit[cells].var()),
        }

    def _correlation_error(self, h: int) -> float:
        """The mean over pairs of |average forecast correlation − the outcomes' correlation|."""
        moving = self.plan.moving
        if len(moving) < 2 or not self.plan.dependence:
            return np.nan
        n_origins = len(self.plan.origins)
        realised = correlation(self.plan.outcomes[:, h].T.copy(), np.full(n_origins, 1 / n_origins))
        forecast = self.sheet.correlations[:, h].sum(axis=0) / n_origins
        gaps = (forecast - realised)[np.ix_(moving, moving)]
        return float(np.abs(gaps[np.triu_indices(len(moving), 1)]).mean())

    def summary_rows(self) -> Iterator[TableRow]:
        for h, horizon in enumerate(self.plan.horizons):
            row = {"horizon": horizon} | self._marginal_row(h, self.plan.moving)
            for name in JOINT_LOSSES:
                interval = significance.mean_interval(self.losses[name][:, h], self.plan.lags[h])
                row |= with_limits(name, interval)
            yield row | {"correlation_error": self._correlation_error(h)}

    def symbol_rows(self) -> Iterator[TableRow]:
        for h, horizon in enumerate(self.plan.horizons):
            for column, symbol in enumerate(self.plan.panel.symbols):
                row = self._marginal_row(h, np.array([column]))
                pit = self.sheet.pit[self.plan.independent[h], h, column]
                pit_p = significance.uniformity(pit)
                yield {"horizon": horizon, "symbol": symbol, **row, "pit_p": pit_p}

    def origin_rows(self, times: Sequence[str]) -> Iterator[TableRow]:
        columns = self.losses | {
            "coverage_90": self.pooled(self.covered(90)),
            "width_90": self.pooled(self.width_90),
            "portfolio_loss": self.portfolio_losses,
        }
        for i, level in enumerate(RISK_LEVELS):
            columns[f"var_{level}"] = self.sheet.var[..., i]
            columns[f"es_{level}"] = self.sheet.es[..., i]
        table = np.stack(list(columns.values()), axis=-1).tolist()
        for time, by_horizon in zip(times, table, strict=True):
            for horizon, values in zip(self.plan.horizons, by_horizon, strict=True):
                yield {"time": time, "horizon": horizon} | dict(zip(columns, values, strict=True))

    def risk_rows(self) -> Iterator[TableRow]:
        for h, horizon in enumerate(self.plan.horizons):
            for i, level in enumerate(RISK_LEVELS):
                var, es = self.sheet.var[:, h, i], self.sheet.es[:, h, i]
                figures = risk_figures(self.portfolio_losses[:, h], var, es, level, self.plan, h)
                yield {"horizon": horizon, "level": level} | figures


def risk_figures(
    losses: Floats, var: Floats, es: Floats, level: float, plan: Plan, h: int
) -> TableRow:
    """The backtest of one VaR and ES at the plan's ``h``-th horizon. Arrays are [origin]."""
    rate = 1 - level
    lags = plan.lags[h]
    breaches = losses > var
    independent = breaches[plan.independent[h]]
    interval = significance.rate_interval(breaches.astype(float), lags, len(independent))
    return {
        "mean_var": float(var.mean()),
        "mean_es": float(es.mean()),
        "breaches": int(breaches.sum()),
        **with_limits("breach_rate", interval),
        "loss_over_es": significance.quotient(losses[breaches].sum(), es[breaches].sum()),
        "es_p": significance.shortfall_test(losses, var, es, rate, lags),
        "independent_origins": len(independent),
        "independent_breaches": int(independent.sum()),
        "kupiec_p": significance.kupiec(independent, rate),
        "christoffersen_p": significance.christoffersen(independent),
        "traffic_light": significance.traffic_light(independent, rate),
    }


def across_horizons(ours: Floats, rivals: Floats) -> tuple[Floats, Floats]:
    """Each side's loss at each origin, with every horizon in units of the rival's mean loss.

    The ratio of their means is then the mean of the horizons' ratios.
    """
    means = rivals.mean(axis=0)
    units = np.where(means > 0, means, np.inf)
    return (ours / units).mean(axis=1), (rivals / units).mean(axis=1)


def comparison_figures(comparison: Comparison) -> TableRow:
    return with_limits("ratio", comparison.ratio) | {
        "improvement": comparison.improvement,
        "standard_error": comparison.standard_error,
        "t": comparison.t,
        "p": comparison.p,
    }


def comparison_rows(
    ours: Mapping[str, Floats], rivals: Mapping[str, Floats], plan: Plan
) -> Iterator[TableRow]:
    """For each loss, a row per horizon, and then one with no horizon for all of them together."""
    for name, losses in ours.items():
        if np.isnan([losses, rivals[name]]).any():
            continue
        for h, horizon in enumerate(plan.horizons):
            test = significance.diebold_mariano(losses[:, h], rivals[name][:, h], plan.lags[h])
            yield {"loss": name, "horizon": horizon} | comparison_figures(test)
        test = significance.diebold_mariano(*across_horizons(losses, rivals[name]), plan.lags[-1])
        yield {"loss": name, "horizon": None} | comparison_figures(test)

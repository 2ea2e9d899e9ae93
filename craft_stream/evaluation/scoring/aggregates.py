"""Averages, intervals and tests of scoresheets, as rows of plain values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.evaluation.scoring import significance
from craft_stream.evaluation.scoring.scores import pinball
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


def known_mean(values: Floats, axis: int | None = -1) -> Floats:
    """The mean of what is not NaN, or NaN if there is none. Unlike numpy's, it does not warn."""
    is_known = ~np.isnan(values)
    counts = is_known.sum(axis=axis)
    return np.sum(values, axis=axis, where=is_known) / np.where(counts, counts, np.nan)


def known(series: Floats) -> Floats:
    return series[~np.isnan(series)]


def _pairwise_correlation(values: Floats, is_known: Bools) -> Floats:
    """Of ``values`` [origin, symbol], each pair over the origins at which both are known."""
    present = is_known.astype(float)
    values = np.where(is_known, values, 0.0)
    counts = np.maximum(present.T @ present, 1)
    means = values.T @ present / counts
    variances = (values**2).T @ present / counts - means**2
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
    return (values.T @ values / counts - means * means.T) / (deviations * deviations.T)


@dataclass(frozen=True, eq=False)
class ModelScores:
    """One model's scoresheet beside what happened.

    Arrays are [origin, horizon, ...], and NaN where the outcome is not scored.
    """

    plan: Plan
    sheet: Scoresheet

    @cached_property
    def outcomes(self) -> Floats:
        return np.where(self.plan.scored, self.plan.outcomes, np.nan)

    def _pinball(self, levels: tuple[float, ...]) -> Floats:
        quantiles = self.sheet.quantiles[..., [LEVELS.index(level) for level in levels]]
        return pinball(quantiles, self.outcomes, np.array(levels)).mean(axis=-1)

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

    def pooled(self, values: Floats) -> Floats:
        """The mean over the symbols that moved, which are on the last axis."""
        return known_mean(values[..., self.plan.moving])

    def covered(self, percent: int, cells: Any = ...) -> Floats:
        """1 inside the central interval, and 0 outside it."""
        low, high = (self.sheet.quantile(level)[cells] for level in CENTRAL_INTERVALS[percent])
        outcomes = self.outcomes[cells]
        return np.where(np.isnan(outcomes), np.nan, (low <= outcomes) & (outcomes <= high))

    @cached_property
    def width_90(self) -> Floats:
        return self.sheet.quantile(0.95) - self.sheet.quantile(0.05)

    @cached_property
    def portfolio_losses(self) -> Floats:
        """Of equal weights in the symbols that are scored."""
        return -known_mean(self.outcomes)

    def breaches(self, level: float) -> Floats:
        """1 where the loss passed the VaR, and 0 where it did not."""
        losses = self.portfolio_losses
        var = self.sheet.var[..., RISK_LEVELS.index(level)]
        return np.where(np.isnan(losses), np.nan, losses > var)

    def _marginal_row(self, h: int, symbols: Ints) -> TableRow:
        """The figures of the ``h``-th horizon, averaged over ``symbols`` and then over origins."""
        lags = self.plan.lags[h]
        cells = slice(None), h, symbols
        is_scored = self.plan.scored[cells]
        n_independent = len(self.plan.independent(h, is_scored))
        outcomes = self.outcomes[cells][is_scored]
        medians = self.sheet.quantile(0.5)[cells][is_scored]
        pit = self.sheet.pit[cells][is_scored]
        row: TableRow = {}
        for name, losses in self.symbol_losses.items():
            means = known(known_mean(losses[cells]))
            row |= with_limits(name, significance.mean_interval(means, lags))
        for percent in CENTRAL_INTERVALS:
            shares = known(known_mean(self.covered(percent, cells)))
            interval = significance.rate_interval(shares, lags, n_independent)
            row |= with_limits(f"coverage_{percent}", interval)
        errors = outcomes - self.sheet.mean[cells][is_scored]
        return row | {
            "width_90": float(self.width_90[cells][is_scored].mean()),
            "median_absolute_error": float(np.median(np.abs(outcomes - medians))),
            "rmse": float(np.sqrt(np.mean(errors**2))),
            "direction": float(np.mean(1 + np.sign(medians) * np.sign(outcomes)) / 2),
            "pit_mean": float(pit.mean()),
            "pit_variance": float(pit.var()),
        }

    def _correlation_error(self, h: int) -> float:
        """The mean over pairs of |average forecast correlation − the outcomes' correlation|."""
        plan = self.plan
        if len(plan.steady) < 2 or not plan.dependence:
            return np.nan
        is_scored = plan.scored[:, h, plan.steady]
        realised = _pairwise_correlation(plan.outcomes[:, h, plan.steady], is_scored)
        forecast = self.sheet.correlations[:, h].sum(axis=0) / len(plan.origins)
        is_pair = np.triu(is_scored.T.astype(float) @ is_scored > 2, 1)
        return float(known_mean(np.abs(forecast - realised)[is_pair]))

    def summary_rows(self) -> Iterator[TableRow]:
        for h, horizon in enumerate(self.plan.horizons):
            row = {"horizon": horizon} | self._marginal_row(h, self.plan.moving)
            for name in JOINT_LOSSES:
                losses = known(self.losses[name][:, h])
                row |= with_limits(name, significance.mean_interval(losses, self.plan.lags[h]))
            yield row | {"correlation_error": self._correlation_error(h)}

    def symbol_rows(self) -> Iterator[TableRow]:
        """A symbol has no row at a horizon where none of its outcomes is scored."""
        for h, horizon in enumerate(self.plan.horizons):
            for column, symbol in enumerate(self.plan.panel.symbols):
                if not (is_scored := self.plan.scored[:, h, column]).any():
                    continue
                row = self._marginal_row(h, np.array([column]))
                pit = self.sheet.pit[is_scored, h, column][self.plan.independent(h, is_scored)]
                row |= {"pit_p": significance.uniformity(pit), "outcomes": int(is_scored.sum())}
                yield {"horizon": horizon, "symbol": symbol, **row}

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
    is_scored = ~np.isnan(losses)
    losses, var, es = (series[is_scored] for series in (losses, var, es))
    breaches = losses > var
    independent = breaches[plan.independent(h, is_scored)]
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


def in_rival_units(ours: Floats, rivals: Floats) -> tuple[Floats, Floats]:
    """Both sides' losses [origin, ...], with each series in units of the rival's mean loss."""
    means = known_mean(rivals, axis=0)
    units = np.where(means > 0, means, np.inf)
    return ours / units, rivals / units


def across_horizons(ours: Floats, rivals: Floats) -> tuple[Floats, Floats]:
    """Each side's loss at each scored origin, with every horizon ``in_rival_units``.

    The ratio of their means is then the mean of the horizons' ratios.
    """
    ours, rivals = in_rival_units(ours, rivals)
    return known(known_mean(ours)), known(known_mean(rivals))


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
        is_scored = ~np.isnan(losses)
        if not is_scored.any(axis=0).all() or np.isnan(rivals[name][is_scored]).any():
            continue
        for h, horizon in enumerate(plan.horizons):
            mine, theirs = (side[is_scored[:, h], h] for side in (losses, rivals[name]))
            test = significance.diebold_mariano(mine, theirs, plan.lags[h])
            yield {"loss": name, "horizon": horizon} | comparison_figures(test)
        test = significance.diebold_mariano(*across_horizons(losses, rivals[name]), plan.lags[-1])
        yield {"loss": name, "horizon": None} | comparison_figures(test)

"""What one model forecast at each origin, and how each forecast scored."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.scoring.scores import (
    correlation,
    energy_score,
    marginal_scores,
    variogram_score,
)
from craft_stream.evaluation.study.plan import Plan
from craft_stream.risk.measures import tail_risk
from craft_stream.risk.portfolio import RISK_LEVELS

LEVELS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99)
"""Scored whatever ``--quantiles`` publishes, so that any two backtests can be compared."""


@dataclass(frozen=True, eq=False)
class Scoresheet:
    """Arrays are [origin, horizon, ...]. What was not scored is NaN."""

    quantiles: Floats
    """[..., symbol, level]"""
    mean: Floats
    """[..., symbol], as are ``crps`` and ``pit``."""
    crps: Floats
    pit: Floats
    energy: Floats
    var: Floats
    """Of equal weights in the symbols that are scored: [..., risk level]."""
    es: Floats
    variogram: Floats
    tail_brier: Floats
    """(p − 1{both})², with p the chance that the plan's ``tail_pair`` both end in their tails."""
    correlations: Floats
    """Of the plan's ``steady`` symbols, summed over origins: [batch, horizon, symbol, symbol]."""

    @classmethod
    def blank(cls, plan: Plan, n_origins: int) -> Self:
        n_horizons = len(plan.horizons)
        n_symbols = len(plan.panel.symbols)
        n_paired = len(plan.steady) if plan.dependence else 0

        def empty(*inner: int) -> Floats:
            return np.full((n_origins, n_horizons, *inner), np.nan)

        return cls(
            quantiles=empty(n_symbols, len(LEVELS)),
            mean=empty(n_symbols),
            crps=empty(n_symbols),
            pit=empty(n_symbols),
            energy=empty(),
            var=empty(len(RISK_LEVELS)),
            es=empty(len(RISK_LEVELS)),
            variogram=empty(),
            tail_brier=empty(),
            correlations=np.zeros((1, n_horizons, n_paired, n_paired)),
        )

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(batch, name) for batch in batches]) for name in names))

    def quantile(self, level: float) -> Floats:
        return self.quantiles[..., LEVELS.index(level)]

    def enter(self, position: int, plan: Plan, origin: int, paths: Floats, weights: Floats) -> None:
        """Score the ``paths`` [path, horizon, symbol] that were forecast at ``origin``."""
        weights = np.require(weights, float, ["C", "W"])
        outcomes = plan.panel.forward(np.array([origin]), plan.horizons)[0]
        # The same uniforms for every model, and apart from the stream that baselines draw from.
        generator = np.random.default_rng([plan.model.seed, origin, 1])
        tie_breaks = generator.random(outcomes.shape)
        pair = plan.tail_pair if plan.dependence else ()
        thresholds = plan.tail_thresholds(origin) if len(pair) == 2 else None
        for h, is_scored in enumerate(plan.scored_at(origin)):
            uniforms = generator.random(3)
            every = np.require(paths[:, h].T, float, ["C", "W"])
            if thresholds is not None:
                self.correlations[0, h] += correlation(every[plan.steady], weights)
            if not is_scored.any():
                continue
            points = every if is_scored.all() else every[is_scored]
            outcome = outcomes[h, is_scored]
            cells = position, h, is_scored
            self.crps[cells], self.pit[cells], self.quantiles[cells] = marginal_scores(
                points, weights, outcome, np.array(LEVELS), tie_breaks[h, is_scored]
            )
            self.mean[cells] = points @ weights
            var, es = tail_risk(points.mean(axis=0)[:, None], weights, RISK_LEVELS)
            self.var[position, h], self.es[position, h] = var[0], es[0]
            self.energy[position, h] = energy_score(points, weights, outcome, uniforms)
            if plan.dependence and len(plan.moving) > 1:
                self.variogram[position, h] = variogram_score(points, weights, outcome)
            if thresholds is not None and is_scored[pair].all():
                chance = (every[pair] <= thresholds[h, :, None]).all(axis=0) @ weights
                happened = float((outcomes[h, pair] <= thresholds[h]).all())
                self.tail_brier[position, h] = (chance - happened) ** 2


def score_forecasts(
    plan: Plan, origins: Ints, forecasts: Iterable[tuple[Floats, Floats]]
) -> Scoresheet:
    sheet = Scoresheet.blank(plan, len(origins))
    for position, (origin, (paths, weights)) in enumerate(zip(origins, forecasts, strict=True)):
        sheet.enter(position, plan, origin, paths, weights)
    return sheet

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
    """Of the equal-weight portfolio: [..., risk level]."""
    es: Floats
    variogram: Floats
    tail_brier: Floats
    """(p − 1{both})², with p the chance that the plan's ``tail_pair`` both end in their tails."""
    correlations: Floats
    """Summed over origins, since each origin's would not fit: [batch, horizon, symbol, symbol]."""

    @classmethod
    def blank(cls, n_origins: int, n_horizons: int, n_symbols: int) -> Self:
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
            correlations=np.zeros((1, n_horizons, n_symbols, n_symbols)),
        )

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(batch, name) for batch in batches]) for name in names))

    def quantile(self, level: float) -> Floats:
        return self.quantiles[..., LEVELS.index(level)]

    def enter(self, position: int, plan: Plan, origin: int, paths: Floats, weights: Floats) -> None:
        """Score the ``paths`` [path, horizon, symbol] that were forecast at ``origin``."""
        points = np.require(paths.transpose(1, 2, 0), float, ["C", "W"])
        weights = np.require(weights, float, ["C", "W"])
        outcomes = plan.panel.forward(np.array([origin]), plan.horizons)[0]
        # The same uniforms for every model, and apart from the stream that baselines draw from.
        generator = np.random.default_rng([plan.model.seed, origin, 1])
        columns = points.reshape(-1, len(weights))
        crps, pit, quantiles = marginal_scores(
            columns, weights, outcomes.ravel(), np.array(LEVELS), generator.random(len(columns))
        )
        self.crps[position] = crps.reshape(outcomes.shape)
        self.pit[position] = pit.reshape(outcomes.shape)
        self.quantiles[position] = quantiles.reshape(*outcomes.shape, -1)
        self.mean[position] = points @ weights
        equal_weight_profits = points.mean(axis=1).T
        self.var[position], self.es[position] = tail_risk(
            equal_weight_profits, weights, RISK_LEVELS
        )
        for h, outcome in enumerate(outcomes):
            uniforms = generator.random(3)
            self.energy[position, h] = energy_score(points[h], weights, outcome, uniforms)
        if not plan.dependence or len(pair := plan.tail_pair) < 2:
            return
        thresholds = plan.tail_thresholds(origin)
        for h, outcome in enumerate(outcomes):
            self.variogram[position, h] = variogram_score(points[h], weights, outcome)
            self.correlations[0, h] += correlation(points[h], weights)
            chance = (points[h, pair] <= thresholds[h, :, None]).all(axis=0) @ weights
            happened = float((outcome[pair] <= thresholds[h]).all())
            self.tail_brier[position, h] = (chance - happened) ** 2


def score_forecasts(
    plan: Plan, origins: Ints, forecasts: Iterable[tuple[Floats, Floats]]
) -> Scoresheet:
    sheet = Scoresheet.blank(len(origins), len(plan.horizons), len(plan.panel.symbols))
    for position, (origin, (paths, weights)) in enumerate(zip(origins, forecasts, strict=True)):
        sheet.enter(position, plan, origin, paths, weights)
    return sheet

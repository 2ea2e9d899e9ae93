"""The VaR and ES that one model forecast for each portfolio, at each origin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.evaluation.study.holdings import Holdings, ScoredPortfolio
from craft_stream.risk.measures import tail_risk

SIDES = {"long": 1.0, "short": -1.0}
"""A portfolio is scored as it is given and reversed, which tests both of its tails."""
PINBALL_RISK_LEVELS = (0.95, 0.975, 0.99)
"""On both sides, these VaRs are the six quantiles of the tail pinball loss."""


def kept_levels(portfolio: ScoredPortfolio) -> tuple[float, ...]:
    return tuple(dict.fromkeys(PINBALL_RISK_LEVELS + portfolio.levels))


@dataclass(frozen=True, eq=False)
class PortfolioSheet:
    """Arrays are [origin, horizon, portfolio, side, level]: ``kept_levels``, padded with NaN."""

    var: Floats
    es: Floats

    @classmethod
    def blank(cls, holdings: Holdings, n_origins: int) -> Self:
        portfolios = holdings.portfolios
        n_levels = max((len(kept_levels(portfolio)) for portfolio in portfolios), default=0)
        shape = n_origins, len(holdings.plan.horizons), len(portfolios), len(SIDES), n_levels
        return cls(np.full(shape, np.nan), np.full(shape, np.nan))

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        return cls(
            np.concatenate([batch.var for batch in batches]),
            np.concatenate([batch.es for batch in batches]),
        )

    def enter(self, position: int, holdings: Holdings, profits: Floats, weights: Floats) -> None:
        """Measure the ``profits`` [path, horizon, portfolio] that were forecast at one origin."""
        signs = np.array(list(SIDES.values()))[:, None]
        for k, portfolio in enumerate(holdings.portfolios):
            levels = kept_levels(portfolio)
            both_sides = profits[:, :, k].T[:, None, :] * signs
            var, es = tail_risk(both_sides.transpose(2, 0, 1), weights, levels)
            self.var[position, :, k, :, : len(levels)] = var
            self.es[position, :, k, :, : len(levels)] = es

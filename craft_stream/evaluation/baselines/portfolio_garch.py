"""GARCH-FHS on a portfolio's own P&L: today's positions, applied to past one-bar returns.

Each portfolio has a model of its own, refitted whenever the weights are set. Over several bars the
simulated profits are added up, so the exposures are taken as constant.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.baselines.filtered_simulation import fit_garch
from craft_stream.evaluation.baselines.garch import student_parameters
from craft_stream.evaluation.baselines.simulation import N_PATHS, equal_weights
from craft_stream.evaluation.baselines.time_of_day import Slots, slots_of
from craft_stream.evaluation.study.holdings import Holdings

ProfitForecasts = Iterator[tuple[Floats, Floats]]
"""For each origin in turn: profits [path, horizon, portfolio], and weights that sum to one."""


def _own_profits(holdings: Holdings, origins: Ints, slots: Slots | None) -> ProfitForecasts:
    plan = holdings.plan
    returns = plan.panel.from_steps(plan.panel.steps)
    estimators = [student_parameters] * len(holdings.portfolios)

    def past_profits(row: int, steps: slice) -> Floats:
        return holdings.profits(row, returns[steps])

    for row, served in holdings.rebalances(origins):
        fit = fit_garch(plan, partial(past_profits, row), row, served[-1], estimators, slots)
        for origin in served:
            # Filtered afresh, since the exposures of fixed quantities move with the prices.
            variances, residuals = fit.filter(partial(past_profits, origin), origin)
            summed = fit.simulate(origin, variances, residuals[fit.pool(origin)])
            yield summed[np.array(plan.horizons) - 1].transpose(2, 0, 1), equal_weights(N_PATHS)


def portfolio_garch(holdings: Holdings, origins: Ints) -> ProfitForecasts:
    return _own_profits(holdings, origins, None)


def portfolio_time_of_day(holdings: Holdings, origins: Ints) -> ProfitForecasts:
    return _own_profits(holdings, origins, slots_of(holdings.plan.panel))

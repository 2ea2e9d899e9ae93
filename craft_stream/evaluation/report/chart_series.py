"""The numbers behind the report's charts."""

from base64 import b64encode
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from craft_stream.arrays import Floats
from craft_stream.evaluation.baselines.catalogue import CRAFT, TITLES
from craft_stream.evaluation.scoring.aggregates import known
from craft_stream.evaluation.scoring.result_tables import ResultTables
from craft_stream.evaluation.study.origins import spread
from craft_stream.evaluation.wording import level_text

MOST_POINTS = 1500
"""Origins drawn in a line. Breaches, histograms and running sums still count every origin."""
MOST_FAN_VALUES = 3_000_000
"""In all the symbols' fans together, which is 8 MB. A wide panel's have fewer origins."""
PIT_BINS = 20
FAN_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_LARGEST_SHARE = 2**15 - 1
CHARTED_LOSSES = {"tail_pinball": "Tail pinball", "crps": "CRPS", "energy": "Energy"}


def _compact(values: ArrayLike) -> Any:
    return np.ascontiguousarray(values, dtype=np.float32)


def _pit_histogram(pit: Floats) -> Any:
    pit = known(pit.ravel())
    return _compact(np.histogram(pit, PIT_BINS, (0, 1))[0] * PIT_BINS / pit.size)


def _packed(values: Floats) -> dict[str, Any]:
    """As 16-bit shares of the largest, at a quarter of the size of their text. NaN is −32768."""
    unit = float(np.nanmax(np.abs(values), initial=0.0)) / _LARGEST_SHARE or 1.0
    shares = np.nan_to_num(np.rint(values / unit), nan=-_LARGEST_SHARE - 1).astype("<i2")
    return {"unit": unit, "shares": b64encode(shares.tobytes()).decode()}


def _fans(results: ResultTables, h: int, origins: Any) -> list[dict[str, Any]]:
    """For each symbol: a row for each of the ``FAN_LEVELS``, and then one of outcomes."""
    ours = results.models[CRAFT]
    rows = [*map(ours.sheet.quantile, FAN_LEVELS), ours.outcomes]
    return list(map(_packed, np.array([row[origins, h] for row in rows]).transpose(2, 0, 1)))


def _at_horizon(results: ResultTables, h: int, drawn: Any, times: Any) -> dict[str, Any]:
    plan = results.plan
    ours = results.models[CRAFT]
    breached = ours.breaches(0.99)[:, h] == 1
    gains: dict[str, Any] = {}
    for loss, title in CHARTED_LOSSES.items():
        gains[title] = {}
        for name in list(results.models)[1:]:
            theirs = results.models[name].losses[loss][:, h]
            saved = np.nancumsum(theirs - ours.losses[loss][:, h]) / (np.nansum(theirs) or 1)
            gains[title][TITLES[name]] = _compact(saved[drawn])
    return {
        "pit": {
            TITLES[name]: _pit_histogram(scores.sheet.pit[:, h, plan.moving])
            for name, scores in results.models.items()
        },
        "profits": _compact(-ours.portfolio_losses[drawn, h]),
        "limit": _compact(-ours.sheet.var[drawn, h, -1]),
        "breachTimes": times[breached].tolist(),
        "breachProfits": _compact(-ours.portfolio_losses[breached, h]),
        "breachCounts": {
            TITLES[name]: np.cumsum(scores.breaches(0.99)[:, h] == 1)[drawn]
            for name, scores in results.models.items()
        },
        "expectedBreaches": _compact(0.01 * np.cumsum(plan.scored[:, h].any(axis=1))[drawn]),
        "gains": gains,
    }


def _portfolio(results: ResultTables, k: int, h: int, drawn: Any, times: Any) -> dict[str, Any]:
    """The ``k``-th portfolio at the ``h``-th horizon, with its VaR at its highest level."""
    plan = results.holdings.plan
    portfolio = results.holdings.portfolios[k]
    level = portfolio.levels[-1]
    losses, var, _ = (part[:, h] for part in results.portfolio_models[CRAFT].at_level(k, level))
    profits = -losses[:, 0]
    breached = (losses > var).any(axis=1)
    long_var, short_var = var[drawn].T
    return {
        "title": f"{portfolio.name}, horizon {plan.horizons[h]}",
        "level": level_text(level),
        "percent": plan.panel.returns == "simple" and not portfolio.in_quantities,
        "profits": _compact(profits[drawn]),
        "low": _compact(-long_var),
        "high": _compact(short_var),
        "breachTimes": times[breached].tolist(),
        "breachProfits": _compact(profits[breached]),
    }


def chart_series(results: ResultTables) -> dict[str, Any]:
    plan = results.plan
    n_origins = len(results.times)
    drawn = np.union1d(spread(np.arange(n_origins), MOST_POINTS), [n_origins - 1])
    times = np.array(results.times) if plan.panel.timed else plan.panel.times[plan.origins]
    per_origin = len(plan.panel.symbols) * len(plan.horizons) * (len(FAN_LEVELS) + 1)
    in_fans = spread(drawn, max(MOST_FAN_VALUES // per_origin, 2))
    labels = [results.support[i]["labels"] for i in drawn]
    return {
        "timed": plan.panel.timed,
        "percent": plan.panel.returns == "simple",
        "times": times[drawn].tolist(),
        "symbols": plan.panel.symbols,
        "fanTimes": times[in_fans].tolist(),
        "regimes": [
            [row[factor] if factor < len(row) else None for row in labels]
            for factor in range(max(map(len, labels)))
        ],
        "effectivePaths": [round(results.support[i]["effective_paths"]) for i in drawn],
        "portfolios": [
            _portfolio(results, *cell, drawn, times) for cell in results.holdings.cells()
        ],
        "horizons": {
            str(horizon): _at_horizon(results, h, drawn, times)
            | {"fans": _fans(results, h, in_fans)}
            for h, horizon in enumerate(plan.horizons)
        },
    }

"""A portfolio's own track record: its 99% one-bar VaR against what its positions then made."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import bdtr

from craft_stream.model.forecast import Forecast, paths_of
from craft_stream.model.monitoring.coverage_tests import FEWEST
from craft_stream.portfolios.measuring import Entry
from craft_stream.risk.measures import tail_risk
from craft_stream.risk.valuation import Quotes, Valuation

LEVEL = 0.99
SPAN = 250
# The zones begin where that many breaches or fewer have this probability (Basel Committee, 1996).
_YELLOW, _RED = 0.95, 0.9999
_STATUS = {"green": "ok", "yellow": "warning", "red": "failed"}


def var_to_score(forecast: Forecast, entry: Entry, valuation: Valuation) -> float | None:
    """None if the next move will not be the one that was forecast, or nothing is held."""
    since_gap = forecast.quality["bars_since_gap"]
    spans_gap = since_gap is not None and entry["stale_bars"] > since_gap
    if entry["status"] != "ok" or spans_gap or not len(valuation.held):
        return None
    if entry["horizons"][0] == 1 and repr(LEVEL) in entry["var"]:
        return float(entry["var"][repr(LEVEL)][0])
    paths = paths_of(forecast)
    profits = valuation.total(paths.every(np.array([0]), valuation.columns))[0]
    return float(tail_risk(profits, paths.masses, [LEVEL])[0][0])


def realised_profit(valuation: Valuation, now: Quotes, splits: Mapping[str, float]) -> float | None:
    """Of the positions as they were valued, held unchanged. None if a symbol has gone."""
    then = valuation.quotes
    symbols = [then.symbols[column] for column in valuation.columns.tolist()]
    columns = list(map(now.columns.get, symbols))
    if None in columns or not np.isfinite(after := now.last[np.array(columns, np.int64)]).all():
        return None
    before = then.last[valuation.columns]
    if splits:
        after *= [splits.get(name, 1.0) for name in symbols]
    returns = after - before if then.differences else after / before - 1
    return float(valuation.total(returns[:, None])[0])


def with_outcome(outcomes: str, is_breach: bool) -> str:
    """``outcomes`` has a 1 for each breach and a 0 for each other bar scored, oldest first."""
    return (outcomes + "01"[is_breach])[-SPAN:]


@lru_cache(maxsize=1024)
def zone(breaches: int, scored: int) -> str:
    at_most = bdtr(breaches, scored, 1 - LEVEL) if breaches else 0.0
    return "red" if at_most >= _RED else "yellow" if at_most >= _YELLOW else "green"


def summary(outcomes: str) -> dict[str, Any]:
    breaches, scored = outcomes.count("1"), len(outcomes)
    found = zone(breaches, scored)
    # A few outcomes can show that a VaR is wrong, but never that it is right.
    is_early = scored < FEWEST and (found != "red" or breaches < 2)
    return {
        "status": "too_early" if is_early else _STATUS[found],
        "zone": None if is_early else found,
        "scored": scored,
        "breaches": breaches,
    }

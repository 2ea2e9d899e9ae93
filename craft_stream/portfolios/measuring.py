"""One portfolio's entry in a message. It is made even if the portfolio cannot be measured."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from craft_stream.errors import InputError
from craft_stream.market.instruments import Instruments
from craft_stream.model.forecast import Forecast, paths_of, quotes_of
from craft_stream.protocol.positions import Limit, Portfolio, check_known
from craft_stream.risk.portfolio import PortfolioRisk, portfolio_risk
from craft_stream.risk.valuation import Quotes, Valuation

Entry = dict[str, Any]

_NAMES_SHOWN = 10


class Measured(NamedTuple):
    entry: Entry
    valuation: Valuation | None
    """None if it cannot be measured."""


def measure(
    forecast: Forecast,
    portfolio: Portfolio,
    instruments: Instruments,
    more_horizons: Collection[int] = (),
) -> Measured:
    """The levels and horizons of its limits are measured beside its own."""
    quotes = quotes_of(forecast)
    own_horizons = portfolio.horizons or forecast.horizons
    limits = [(limit, limit.horizon or own_horizons[0]) for limit in portfolio.limits]
    horizons = tuple(sorted({*own_horizons, *more_horizons, *(at for _, at in limits)}))
    levels = tuple(sorted({*portfolio.levels, *(limit.confidence for limit, _ in limits)}))
    held = portfolio.positions
    missing = [symbol for symbol, size in held.items() if size and not has_price(quotes, symbol)]
    symbols = sorted(held, key=lambda symbol: quotes.columns.get(symbol, len(quotes.symbols)))
    entry: Entry = {
        "symbols": symbols,
        portfolio.kind: [held[symbol] for symbol in symbols],
        "currency": portfolio.currency,
        "horizons": horizons,
        "missing": missing,
    }
    valuation = None
    try:
        if missing:
            raise InputError(f"there is no forecast of {_listed(missing)}")
        check_known("horizon", horizons, forecast.horizons)
        valuation = portfolio.valuation(quotes, instruments)
        risk = portfolio_risk(paths_of(forecast), valuation, horizons, levels, forecast.levels)
        entry |= _figures(risk, [quotes.columns.get(symbol) for symbol in symbols])
        entry |= _condition(risk, valuation, portfolio.max_stale_bars)
    except InputError as error:
        valuation = None
        entry |= {"var": {}, "es": {}, "status": "unmeasurable", "reason": str(error)}
    entry["limits"] = [_use_of(limit, horizon, entry) for limit, horizon in limits]
    return Measured(entry, valuation)


def has_price(quotes: Quotes, symbol: str) -> bool:
    return symbol in quotes.columns and bool(np.isfinite(quotes.last[quotes.columns[symbol]]))


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def _figures(risk: PortfolioRisk, columns: list[int | None]) -> Entry:
    """Figures by symbol are cut down to ``columns``. None is a position of zero off the panel."""
    if not np.isfinite(risk.es).all():
        raise InputError("its risk is not a finite number")
    is_known = np.array([column is not None for column in columns], dtype=bool)
    picks = np.array([column or 0 for column in columns], dtype=np.int64)
    figures = risk.message()
    figures["contributions"] = {
        level: np.where(is_known, shares.take(picks, axis=1), 0.0)
        for level, shares in figures["contributions"].items()
    }
    return figures | {"exposures": np.where(is_known, risk.exposures[picks], 0.0)}


def _condition(risk: PortfolioRisk, valuation: Valuation, max_stale_bars: int) -> Entry:
    """How far its own prices can be trusted."""
    oldest = max(risk.stale.values(), default=0)
    held = {valuation.quotes.symbols[column] for column in valuation.held}
    reason = ""
    if oldest > max_stale_bars:
        overdue = [symbol for symbol, bars in risk.stale.items() if bars > max_stale_bars]
        span = f"{'up to ' if len(overdue) > 1 else ''}{oldest:,} bar{'s' if oldest > 1 else ''}"
        reason = f"no price of {_listed(overdue)} for {span}"
    # One flat price may be a peg. All of them flat is more likely a feed that has frozen.
    elif held and held <= set(risk.flat) - risk.stale.keys():
        reason = f"the price of {_listed(sorted(held))} has stopped changing"
    return {
        "status": "stale" if reason else "ok",
        "reason": reason,
        "stale_bars": oldest,
        "stale": risk.stale,
        "flat": risk.flat,
        "warnings": risk.warnings,
    }


def _use_of(limit: Limit, horizon: int, entry: Entry) -> Entry:
    """A stale figure is shown, but it proves nothing either way."""
    value = None
    if figures := entry[limit.measure]:
        value = float(figures[repr(limit.confidence)][entry["horizons"].index(horizon)])
    if value is None or entry["status"] != "ok":
        state = "unmeasurable"
    else:
        state = "breached" if value > limit.amount else "within"
    return {
        "measure": limit.measure,
        "level": limit.confidence,
        "horizon": horizon,
        "limit": limit.amount,
        "value": value,
        "use": None if value is None else value / limit.amount,
        "state": state,
    }

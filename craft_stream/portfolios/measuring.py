"""Portfolios' entries in a message. One is made even if its portfolio cannot be measured."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from craft_stream.errors import InputError
from craft_stream.market.instruments import Instruments
from craft_stream.model.forecast import Forecast, paths_of, quotes_of
from craft_stream.protocol.positions import Limit, Portfolio, check_known
from craft_stream.risk.portfolio import Holding, PortfolioRisk, portfolio_risk, portfolio_risks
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
    return measure_all(forecast, {"": portfolio}, instruments, more_horizons)[""]


def measure_all(
    forecast: Forecast,
    portfolios: Mapping[str, Portfolio],
    instruments: Instruments,
    more_horizons: Collection[int] = (),
) -> dict[str, Measured]:
    """In one pass over the paths. The levels and horizons of limits are measured too."""
    quotes = quotes_of(forecast)
    entries: dict[str, Entry] = {}
    holdings: dict[str, Holding] = {}
    for name, portfolio in portfolios.items():
        entry = entries[name] = _positions(forecast, portfolio, more_horizons)
        with _noting_failure(entry):
            if entry["missing"]:
                raise InputError(f"there is no forecast of {_listed(entry['missing'])}")
            check_known("horizon", entry["horizons"], forecast.horizons)
            levels = sorted({*portfolio.levels, *(limit.confidence for limit in portfolio.limits)})
            valuation = portfolio.valuation(quotes, instruments)
            holdings[name] = Holding(valuation, entry["horizons"], tuple(levels))

    # One that converts currencies gains nothing from company, and may fail on some path.
    paths = paths_of(forecast)
    linear = {name: one for name, one in holdings.items() if one.valuation.is_linear}
    together = portfolio_risks(paths, list(linear.values()), forecast.levels)
    risks = dict(zip(linear, together, strict=True))
    valuations: dict[str, Valuation] = {}
    for name, holding in holdings.items():
        with _noting_failure(entry := entries[name]):
            risk = risks.get(name) or portfolio_risk(paths, *holding, forecast.levels)
            entry |= _figures(risk, list(map(quotes.columns.get, entry["symbols"])))
            entry |= _condition(risk, holding.valuation, portfolios[name].max_stale_bars)
            valuations[name] = holding.valuation

    for name, entry in entries.items():
        limits = _limits_with_horizons(forecast, portfolios[name])
        entry["limits"] = [_use_of(limit, horizon, entry) for limit, horizon in limits]
    return {name: Measured(entry, valuations.get(name)) for name, entry in entries.items()}


def _limits_with_horizons(forecast: Forecast, portfolio: Portfolio) -> list[tuple[Limit, int]]:
    first = (portfolio.horizons or forecast.horizons)[0]
    return [(limit, limit.horizon or first) for limit in portfolio.limits]


def _positions(forecast: Forecast, portfolio: Portfolio, more_horizons: Collection[int]) -> Entry:
    """The part of an entry that needs no paths."""
    quotes, held = quotes_of(forecast), portfolio.positions
    of_limits = (horizon for _, horizon in _limits_with_horizons(forecast, portfolio))
    horizons = {*(portfolio.horizons or forecast.horizons), *more_horizons, *of_limits}
    off_panel = len(quotes.symbols)
    symbols = sorted(held, key=lambda symbol: quotes.columns.get(symbol, off_panel))
    return {
        "symbols": symbols,
        portfolio.kind: [held[symbol] for symbol in symbols],
        "currency": portfolio.currency,
        "horizons": tuple(sorted(horizons)),
        "missing": [name for name, size in held.items() if size and not has_price(quotes, name)],
    }


@contextmanager
def _noting_failure(entry: Entry) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        entry |= {"var": {}, "es": {}, "status": "unmeasurable", "reason": str(error)}


def has_price(quotes: Quotes, symbol: str) -> bool:
    return symbol in quotes.columns and math.isfinite(quotes.last[quotes.columns[symbol]])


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
    held = {valuation.quotes.symbols[column] for column in valuation.held.tolist()}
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

"""Encoding a forecast for Redis, files and the wire."""

from typing import TYPE_CHECKING, Any

import orjson

from craft_stream.clock import SYSTEM_CLOCK, Clock
from craft_stream.protocol.freshness import make_freshness
from craft_stream.protocol.messages import Source
from craft_stream.protocol.portfolios import EQUAL, Portfolio, PortfolioSettings

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast


def _as_list(value: Any) -> Any:
    """Arrays that orjson cannot take as they are, such as slices."""
    return value.tolist()


def encode(message: Any) -> bytes:
    """Compact JSON. orjson writes NaN and Infinity as null, so neither is ever sent."""
    return orjson.dumps(message, default=_as_list, option=orjson.OPT_SERIALIZE_NUMPY)


def measure(forecast: "Forecast", portfolio: Portfolio) -> dict[str, Any]:
    """A portfolio's entry under ``portfolios``: its positions, and their risk."""
    risk = forecast.portfolio(
        weights=portfolio.weights,
        quantities=portfolio.quantities,
        levels=portfolio.levels,
        horizons=portfolio.horizons or None,
    ).message()
    held = portfolio.positions
    columns = [column for column, symbol in enumerate(forecast.symbols) if symbol in held]
    symbols = [forecast.symbols[column] for column in columns]
    return {
        "symbols": symbols,
        portfolio.kind: [held[symbol] for symbol in symbols],
        **risk,
        "contributions": {
            level: shares.take(columns, axis=1) for level, shares in risk["contributions"].items()
        },
    }


def has_portfolios(payload: bytes, portfolios: PortfolioSettings | None) -> bool:
    """Whether an encoded forecast has just these named portfolios, as they are now defined."""
    message = orjson.loads(payload)
    wanted = portfolios.portfolios if portfolios else {}
    found = {name: risk for name, risk in message["portfolios"].items() if name != EQUAL}

    def is_same(risk: dict[str, Any], portfolio: Portfolio) -> bool:
        amounts = risk.get(portfolio.kind, ())
        return (
            dict(zip(risk["symbols"], amounts, strict=False)) == portfolio.positions
            and risk["horizons"] == list(portfolio.horizons or message["horizons"])
            and tuple(map(float, risk["var"])) == portfolio.levels
        )

    return found.keys() == wanted.keys() and all(
        is_same(found[name], portfolio) for name, portfolio in wanted.items()
    )


def encode_forecast(
    forecast: "Forecast",
    panel: str,
    portfolios: PortfolioSettings | None = None,
    *,
    source: Source = "replay",
    bar_size: int | None = None,
    grace: int = 0,
    clock: Clock = SYSTEM_CLOCK,
) -> bytes:
    """The forecast message. Its last key, ``freshness``, holds all that differs between runs."""
    message = forecast.message()
    message = {"type": message["type"], "schema": message["schema"], "panel": panel, **message}
    if portfolios and portfolios.portfolios:
        named = {name: measure(forecast, held) for name, held in portfolios.portfolios.items()}
        message["portfolios"] = message["portfolios"] | named
    message["freshness"] = make_freshness(source, forecast.time, bar_size, grace, clock.now())
    return encode(message)

"""Encoding a forecast for Redis, files and the wire, and saying whether it is still fresh."""

from typing import TYPE_CHECKING, Any

import orjson

from craft_stream.clock import SYSTEM_CLOCK, Clock
from craft_stream.market.times import SECOND, format_time
from craft_stream.protocol.messages import Source
from craft_stream.protocol.portfolios import EQUAL, Portfolio, PortfolioSettings

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast

_FRESHNESS = b',"freshness":'
_SLACK = 5 * SECOND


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
    held = portfolio.weights or portfolio.quantities or {}
    columns = [column for column, symbol in enumerate(forecast.symbols) if symbol in held]
    symbols = [forecast.symbols[column] for column in columns]
    return {
        "symbols": symbols,
        "quantities" if portfolio.weights is None else "weights": [held[s] for s in symbols],
        **risk,
        "contributions": {
            level: shares.take(columns, axis=1) for level, shares in risk["contributions"].items()
        },
    }


def measures_these(payload: bytes, portfolios: PortfolioSettings | None) -> bool:
    """Whether an encoded forecast has just these named portfolios, as they are now defined."""
    message, wanted = orjson.loads(payload), portfolios.portfolios if portfolios else {}
    found = {name: risk for name, risk in message["portfolios"].items() if name != EQUAL}

    def is_same(risk: dict[str, Any], held: Portfolio) -> bool:
        positions = held.weights or held.quantities or {}
        amounts = risk.get("quantities" if held.weights is None else "weights", ())
        return (
            dict(zip(risk["symbols"], amounts, strict=False)) == positions
            and risk["horizons"] == list(held.horizons or message["horizons"])
            and tuple(map(float, risk["var"])) == held.levels
        )

    return found.keys() == wanted.keys() and all(is_same(found[n], wanted[n]) for n in wanted)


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
    now = clock.now()
    expires = None
    if source == "live" and bar_size:
        # Counted from the bar's end, so that catching up on old ticks yields nothing fresh.
        next_due = min(forecast.time, now) + bar_size + grace
        expires = format_time(next_due + _SLACK + bar_size // 20)
    message["freshness"] = {
        "source": source,
        "published_at": format_time(now),
        "expires_at": expires,
    }
    return encode(message)


def without_freshness(payload: bytes) -> bytes:
    """An encoded forecast as any run on the same bars gives it."""
    return payload[: payload.rindex(_FRESHNESS)] + b"}"


def freshness_of(payload: bytes) -> dict[str, Any]:
    """The ``freshness`` of an encoded forecast, without parsing the rest."""
    return orjson.loads(payload[payload.rindex(_FRESHNESS) + len(_FRESHNESS) : -1])


def with_verdict(payload: bytes, fresh: bool) -> bytes:
    """Add ``freshness.fresh``, which holds only at the moment of sending and so is not stored."""
    return payload[:-2] + (b',"fresh":true}}' if fresh else b',"fresh":false}}')

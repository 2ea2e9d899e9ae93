"""Streaming joint forecasts of market risk. Only the names in ``__all__`` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from craft_stream.client.asynchronous import AsyncClient
    from craft_stream.client.blocking import Client
    from craft_stream.client.connect import GatewayError
    from craft_stream.errors import InputError
    from craft_stream.evaluation.backtest import backtest
    from craft_stream.evaluation.result import BacktestResult
    from craft_stream.files.history import read_history
    from craft_stream.market.feed import Candle, Feed
    from craft_stream.market.ticks import Quote, Trade
    from craft_stream.model.forecast import Forecast
    from craft_stream.protocol.messages import ForecastMessage
    from craft_stream.python_api.forecaster import Forecaster

__all__ = [
    "AsyncClient",
    "BacktestResult",
    "Candle",
    "Client",
    "Feed",
    "Forecast",
    "ForecastMessage",
    "Forecaster",
    "GatewayError",
    "InputError",
    "Quote",
    "Trade",
    "backtest",
    "read_history",
]

# Loaded on first use, so that `--help` and the websocket client never wait for numba.
_HOMES = {
    "AsyncClient": "client.asynchronous",
    "BacktestResult": "evaluation.result",
    "Candle": "market.feed",
    "Client": "client.blocking",
    "Feed": "market.feed",
    "Forecast": "model.forecast",
    "ForecastMessage": "protocol.messages",
    "Forecaster": "python_api.forecaster",
    "GatewayError": "client.connect",
    "InputError": "errors",
    "Quote": "market.ticks",
    "Trade": "market.ticks",
    "backtest": "evaluation.backtest",
    "read_history": "files.history",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'craft_stream' has no attribute {name!r}")
    return getattr(import_module(f"craft_stream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

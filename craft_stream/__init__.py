"""Streaming joint forecasts of market risk. Only the names in ``__all__`` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from craft_stream.errors import InputError
    from craft_stream.model.forecast import Forecast
    from craft_stream.model.forecaster import Forecaster

__all__ = [
    "Forecast",
    "Forecaster",
    "InputError",
]

# Loaded on first use, so that `--help` and the websocket client never wait for numba.
_HOMES = {
    "Forecast": "model.forecast",
    "Forecaster": "model.forecaster",
    "InputError": "errors",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'craft_stream' has no attribute {name!r}")
    return getattr(import_module(f"craft_stream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

"""The settings of live feeds."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import Field

from craft_stream.files.settings import ReadSettings
from craft_stream.settings import CommaSeparated, ConfigOnly, Duration, Settings


class FeedSettings(Settings):
    title: ClassVar[str] = "Feed"

    feed: str | None = Field(
        None, description="binance, coinbase, kraken, alpaca, redis, or your own as module:Class."
    )
    feed_url: str | None = Field(
        None, repr=False, description="The feed's websocket URL; for redis, its Redis URL."
    )
    rest_url: str | None = Field(
        None, repr=False, description="Where the venue's candles and past trades are."
    )
    stream: str = Field(
        "ticks",
        min_length=1,
        description="The redis feed's stream key; put {symbol} in it for one stream per symbol.",
    )
    feed_timeout: Duration = Field(
        "30s",  # type: ignore[assignment]
        gt=0,
        description="Reconnect when an open market's feed has been silent this long.",
    )
    history_file: Annotated[tuple[Path, ...], CommaSeparated] = Field(
        (), description="Files to warm a new panel up from, before the venue's candles."
    )
    record: Path | None = Field(
        None, description="Save the input here for replay; {panel} stands for the panel's name."
    )


class LiveInputSettings(ReadSettings):
    """The settings of bars, and of the history file. A feed has no size or symbols of its own."""

    bar: Duration | None = Field(None, description="Bar size, such as 10s, 1m or 1d. Required.")
    symbols: Annotated[tuple[str, ...], CommaSeparated] = Field(
        (), description="The panel's symbols, as in BTC-USD,ETH-USD. Required."
    )


class RunSettings(Settings):
    title: ClassVar[str] = "Feed"

    serve: bool = Field(True, description="Serve forecasts and the dashboard from this process.")
    panels: Annotated[dict[str, dict[str, Any]], ConfigOnly] = Field(
        default_factory=dict,
        repr=False,
        description="One [panels.NAME] table per panel; its keys override the top-level ones.",
    )

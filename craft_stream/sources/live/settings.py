"""The settings of live feeds."""

from typing import Annotated, Any, ClassVar

from pydantic import Field

from craft_stream.files.settings import ReadSettings
from craft_stream.settings import CommaSeparated, ConfigOnly, Duration, Settings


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

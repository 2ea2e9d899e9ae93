"""The settings that name a panel's events and corporate actions."""

from pathlib import Path
from typing import ClassVar

from pydantic import Field

from craft_stream.settings import Settings


class ScheduleSettings(Settings):
    """They are inputs, as prices are, so changing them never rebuilds a model."""

    title: ClassVar[str] = "Events and corporate actions"

    events: Path | None = Field(
        None, description="File of scheduled events: time, name, symbols and perhaps importance."
    )
    actions: Path | None = Field(
        None,
        description="File of splits and dividends, for unadjusted prices: time, symbol, split, "
        "dividend.",
    )

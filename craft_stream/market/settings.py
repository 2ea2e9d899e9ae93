"""The settings that turn ticks into bars."""

from typing import ClassVar

from pydantic import Field

from craft_stream.settings import Duration, Settings


class BarSettings(Settings):
    title: ClassVar[str] = "Bars"

    grace: Duration = Field(
        "1s",  # type: ignore[assignment]
        description="How long after its end a bar waits for late ticks.",
    )
    max_silence: Duration = Field(
        "30m",  # type: ignore[assignment]
        description="A longer silence in every symbol means the market is shut: it makes no bars.",
    )
    bad_print: float = Field(
        0.005,
        ge=0,
        description="Smallest relative jump that a later trade must confirm; 0 trusts every trade.",
    )
    calendar: str | None = Field(
        None, description="Trading hours, as an exchange code such as XNYS."
    )

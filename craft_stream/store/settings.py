"""Where state is kept."""

import re
from pathlib import Path
from typing import Annotated, ClassVar, Self

from pydantic import AfterValidator, Field, model_validator

from craft_stream.settings import Settings

DEFAULT_STATE_DIR = Path(".craft-stream")
KEPT_FORECAST_BYTES = 256 * 10**6

_PANEL_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def check_panel_name(name: str) -> str:
    """Names go into Redis keys, URLs and metric labels as they are, so they are kept plain."""
    if not _PANEL_NAME.fullmatch(name):
        raise ValueError(
            "a panel name is 1 to 64 letters, digits, '.', '_' or '-', and starts with "
            "a letter or digit"
        )
    return name


PanelName = Annotated[str, AfterValidator(check_panel_name)]


class StoreSettings(Settings):
    title: ClassVar[str] = "State"

    redis: str | None = Field(
        None,
        repr=False,
        description="A redis://, rediss:// or unix:// URL of Redis 7+, Valkey or a cluster node.",
    )
    state_dir: Path | None = Field(
        None,
        description="Folder for the built-in server, used without --redis. "
        f"Default: {DEFAULT_STATE_DIR}, but temporary for replay and demo.",
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.redis is not None and self.state_dir is not None:
            raise ValueError("give --redis or --state-dir, not both: state is kept in one place")
        return self

    @property
    def names_a_place(self) -> bool:
        return self.redis is not None or self.state_dir is not None


class PanelSettings(Settings):
    title: ClassVar[str] = "State"

    panel: PanelName = Field("default", description="The panel's name.")
    keep_forecasts: int = Field(
        1000,
        ge=1,
        le=1_000_000,
        description="Forecasts kept in Redis for clients that resume. Unless it is given, they "
        f"also take at most {KEPT_FORECAST_BYTES // 10**6} MB.",
    )

    @property
    def keep_bytes(self) -> int | None:
        """A number of forecasts that the user asked for is kept whatever their size."""
        return None if "keep_forecasts" in self.model_fields_set else KEPT_FORECAST_BYTES

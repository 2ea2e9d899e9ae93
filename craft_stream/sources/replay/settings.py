"""How fast a replay goes, and what it writes."""

from pathlib import Path
from typing import ClassVar, Self

from pydantic import Field, model_validator

from craft_stream.settings import Settings


class ReplaySettings(Settings):
    title: ClassVar[str] = "Replay"

    out: Path | None = Field(
        None, description="Write the forecasts here: JSON Lines, a .parquet file, or - for stdout."
    )
    scenarios_out: Path | None = Field(
        None, description="Write every forecast's joint scenarios to this .parquet file."
    )
    scenarios: int = Field(
        100, ge=1, le=100_000, description="Scenarios per forecast, for --scenarios-out."
    )
    speed: float | None = Field(
        None, gt=0, description="Play at this multiple of market time. Default: full speed."
    )
    serve: bool = Field(False, description="Serve the forecasts and the dashboard while playing.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.scenarios_out and self.scenarios_out.suffix.lower() != ".parquet":
            raise ValueError("--scenarios-out must name a .parquet file")
        if "scenarios" in self.model_fields_set and not self.scenarios_out:
            raise ValueError("--scenarios needs --scenarios-out")
        if self.out and self.out.suffix.lower() in (".csv", ".tsv", ".xlsx", ".gz", ".zip"):
            raise ValueError("--out writes .jsonl or .parquet files only")
        if self.out and self.scenarios_out and self.out.resolve() == self.scenarios_out.resolve():
            raise ValueError("--out and --scenarios-out name the same file")
        return self

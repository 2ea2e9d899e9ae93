"""What a worker keeps outside Redis."""

from pathlib import Path
from typing import ClassVar

from pydantic import Field

from craft_stream.settings import Settings


class ArchiveSettings(Settings):
    title: ClassVar[str] = "State"

    archive: Path | None = Field(
        None, description="Keep every forecast in this folder, in a file per panel and day."
    )

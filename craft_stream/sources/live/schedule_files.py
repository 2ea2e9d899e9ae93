"""A live panel's files of events and actions, which may change while it runs."""

from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from craft_stream.files.schedules.schedule import Schedule, read_schedule
from craft_stream.files.settings import ReadSettings
from craft_stream.model.settings import ModelSettings
from craft_stream.sources.live.file_changes import Stamps, next_change, stamps_of


@dataclass
class ScheduleFiles:
    events: Path | None
    actions: Path | None
    reading: ReadSettings
    model: ModelSettings
    schedule: Schedule = field(default_factory=Schedule)
    """As last read without an error."""
    _stamps: Stamps = (None, None)

    def read(self) -> None:
        paths = self.events, self.actions
        self._stamps = stamps_of(paths)
        if any(paths):
            reading = self.reading.model_copy(update={"symbols": ()})
            self.schedule = _read(*paths, reading, self.model, self._stamps)

    async def wait_for_change(self) -> None:
        await next_change((self.events, self.actions), self._stamps)


@lru_cache(maxsize=8)
def _read(
    events: Path | None,
    actions: Path | None,
    reading: ReadSettings,
    model: ModelSettings,
    _: Stamps,
) -> Schedule:
    """Panels that share their files read each version once."""
    return read_schedule(events, actions, reading, model)

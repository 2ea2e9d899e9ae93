"""The finished trials on disk, so that an interrupted search resumes."""

import hashlib
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from craft_stream.errors import InputError
from craft_stream.evaluation.output_paths import writing
from craft_stream.evaluation.settings import TuneSettings
from craft_stream.evaluation.study.plan import Plan
from craft_stream.model.engine import MODEL_VERSION


class Attempt(BaseModel):
    """One trial, as it is saved."""

    settings: dict[str, int | float]
    scores: list[float]
    """The running score after each fold that it reached."""
    finished: bool


class _Contents(BaseModel):
    format: Literal[1]
    fingerprint: str
    attempts: list[Attempt]


def fingerprint(plan: Plan, tuning: TuneSettings, trading_calendar: str | None) -> str:
    """Of all that decides a trial's score. The number of trials does not."""
    digest = hashlib.sha256(f"{MODEL_VERSION} {tuning.objective} {tuning.holdout}".encode())
    digest.update(plan.model.model_dump_json().encode())
    events = plan.calendars.events
    digest.update(repr((trading_calendar, events and events.events)).encode())
    for array in (plan.panel.times, plan.panel.closes, plan.origins):
        digest.update(array.tobytes())
    return digest.hexdigest()


class TrialLog:
    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path = path
        self._contents = _Contents(format=1, fingerprint=fingerprint, attempts=[])
        if not path.exists():
            return
        remedy = "delete it to start afresh, or choose another --out"
        try:
            self._contents = _Contents.model_validate_json(path.read_bytes())
        except (ValidationError, OSError):
            raise InputError(f"{path} is damaged or from a newer release; {remedy}") from None
        if self._contents.fingerprint != fingerprint:
            raise InputError(f"{path} is of a search with other data or settings; {remedy}")

    @property
    def attempts(self) -> list[Attempt]:
        return self._contents.attempts

    def extend(self, attempts: list[Attempt]) -> None:
        self.attempts.extend(attempts)
        draft = self.path.with_name(self.path.name + ".tmp")
        with writing(self.path):
            draft.write_text(self._contents.model_dump_json())
            draft.replace(self.path)

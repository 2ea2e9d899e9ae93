"""What Redis records about a panel: what it is, and how far it has got."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import orjson
from pydantic import TypeAdapter, ValidationError

from craft_stream.errors import InputError
from craft_stream.model.settings import ModelSettings

FORMAT_VERSION = 2
"""Of everything in Redis. Every earlier format still opens."""

# The stored names. Renaming an attribute of ``Definition`` must not change them.
_DEFINITION_FIELDS = (
    *("symbols", "bar_size", "timed", "source", "settings", "fingerprint", "model_version"),
    *("epoch", "rebuilt_at", "outputs_changed_at"),
)


def damaged(panel: str, cause: object) -> InputError:
    return InputError(
        f"the stored state of panel {panel!r} is damaged: {cause}. It was left untouched; "
        "restore it from a backup, or start afresh under another --panel name"
    )


def newer(panel: str) -> InputError:
    return InputError(
        f"panel {panel!r} was stored by a newer release of craft-stream. It was left untouched; "
        "upgrade, or use another --panel name"
    )


def _chosen(settings: ModelSettings) -> dict[str, Any]:
    """The settings that differ from their defaults, so that adding a setting changes nothing."""
    defaults = type(settings).parse({"preset": settings.preset}).model_dump(mode="json")
    values = settings.model_dump(mode="json")
    if settings.horizons == tuple(range(1, settings.window + 1)):
        values["horizons"] = []
    chosen = {key: value for key, value in values.items() if value != defaults[key]}
    return chosen | {"preset": settings.preset}


def fingerprint(settings: ModelSettings) -> str:
    text = orjson.dumps(_chosen(settings), option=orjson.OPT_SORT_KEYS)
    return hashlib.sha256(text).hexdigest()[:16]


@dataclass(frozen=True)
class Definition:
    """What a panel is."""

    symbols: tuple[str, ...]
    bar_size: int | None
    timed: bool
    source: str
    settings: dict[str, Any]
    fingerprint: str
    model_version: int
    epoch: str
    """Random, and new whenever ``seq`` starts again from 1."""
    rebuilt_at: int = 0
    """Forecasts up to this ``seq`` came from an earlier model or earlier settings."""
    outputs_changed_at: int = 0
    """Forecasts up to this ``seq`` had other quantile levels, or another seed."""

    @property
    def is_open(self) -> bool:
        """Whether its symbols may change."""
        return self.settings.get("universe") == "open"

    def model_settings(self) -> ModelSettings:
        known = self.settings.keys() & ModelSettings.model_fields.keys()
        return ModelSettings.parse({key: self.settings[key] for key in known})

    def changed_settings(self, settings: ModelSettings) -> list[str]:
        """The names of the settings that ``settings`` gives another value."""
        try:
            stored = _chosen(self.model_settings())
        except InputError:  # a value that this release no longer takes
            stored = self.settings
        chosen = _chosen(settings)
        return sorted(key for key in stored | chosen if stored.get(key) != chosen.get(key))

    def encode(self) -> bytes:
        return orjson.dumps({name: getattr(self, name) for name in _DEFINITION_FIELDS})


@dataclass(frozen=True)
class Position:
    """The newest bar: how many came before, its time, and the source's own place."""

    bars: int = 0
    seq: int = 0
    time: int | None = None
    cursor: bytes | None = None

    def encode(self) -> list[Any]:
        """Fields and values for HSET; the empty string stands for None."""
        time = b"" if self.time is None else self.time
        return ["bars", self.bars, "seq", self.seq, "time", time, "cursor", self.cursor or b""]


@dataclass(frozen=True)
class Meta:
    definition: Definition
    position: Position


_DEFINITION = TypeAdapter(Definition)


def decode_meta(panel: str, stored: Mapping[bytes, bytes]) -> Meta | None:
    """The panel's ``meta`` hash; None if there is none. Damaged or newer state is refused."""
    if not stored:
        return None
    try:
        version = int(stored[b"format"])
        if version <= FORMAT_VERSION:
            time = int(stored[b"time"]) if stored[b"time"] else None
            position = Position(
                int(stored[b"bars"]), int(stored[b"seq"]), time, stored[b"cursor"] or None
            )
            int(stored[b"fence"])
            return Meta(_DEFINITION.validate_json(stored[b"definition"]), position)
    except KeyError as error:
        raise damaged(panel, f"its meta hash has no {error.args[0].decode()}") from None
    except (ValueError, ValidationError):
        raise damaged(panel, "its meta hash cannot be read") from None
    raise newer(panel)

"""When a worker's config file may change the stored portfolios.

An edited file must take effect on a restart, and a stale one must not. Both only differ from
what is stored, so they are told apart by when the file was saved, by whether it says anything
new, and by how the worker came to own the panel.
"""

import hashlib
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import orjson
from pydantic import BaseModel

from craft_stream.portfolios.editing import Changes
from craft_stream.portfolios.stored import INSTRUMENTS, PortfolioSet, StoredVersion
from craft_stream.protocol import limits
from craft_stream.protocol.positions import PortfolioSettings

_KEPT_DIGESTS = 16


class Arrival(Enum):
    """How a worker came to own the panel."""

    REPLAY = auto()
    START = auto()
    """Nobody owned it when this worker started."""
    HANDOVER = auto()
    """It stood by for an owner that then let go, as in a rolling restart."""
    FAILOVER = auto()


def _stated_fields(model: BaseModel) -> dict[str, Any]:
    """A field at its default is left out, so that a new field changes no digest."""
    return model.model_dump(mode="json", exclude_defaults=True)


def _digest(content: Any) -> str:
    text = orjson.dumps(content, default=_stated_fields, option=orjson.OPT_SORT_KEYS)
    return hashlib.sha256(text).hexdigest()[:16]


@dataclass(frozen=True)
class Seed:
    """What a worker's config says of one panel."""

    settings: PortfolioSettings
    saved_at: int | None
    """Of the file. None if the settings come from none."""
    arrival: Arrival

    def changes(self, current: PortfolioSet, now: int) -> Changes:
        changes: Changes = {}
        for name, content in self._contents(current).items():
            stored = current.get(name)
            is_same = content == stored.content
            seen = stored.seen_in_files
            if content and _digest(content) not in seen:
                seen = (*seen, _digest(content))[-_KEPT_DIGESTS:]
            is_full = len(current.with_changes(changes).portfolios) >= limits.STORED_PORTFOLIOS
            if is_full and name != INSTRUMENTS and not stored.portfolio:
                continue
            if not is_same and self._may_replace(current, name, content):
                fields = {"instruments" if name == INSTRUMENTS else "portfolio": content}
                changes[name] = stored.followed_by(
                    "config", now, file_saved_at=self.saved_at, seen_in_files=seen, **fields
                )
            elif (
                stored.version
                and seen != stored.seen_in_files
                and (is_same or self._is_older_than(stored.changed_at))
            ):
                # Noted, so that it is not taken for an edit when the file is next saved.
                changes[name] = stored.model_copy(update={"seen_in_files": seen})
        return changes

    def overruled(self, current: PortfolioSet) -> list[str]:
        """The names for which the file says one thing, and Redis another."""
        return [
            name
            for name, content in self._contents(current).items()
            if content != current.get(name).content
            and (content or current.get(name).changed_by == "config")
        ]

    def _contents(self, current: PortfolioSet) -> dict[str, Any]:
        """The file's content for each name that it or Redis knows. None where it has none.

        The stored names come first, so that a removal makes room for a new one.
        """
        given = {**self.settings.portfolios, INSTRUMENTS: self.settings.instruments or None}
        return {name: given.get(name) for name in [*sorted(current.versions), *sorted(given)]}

    def _may_replace(self, current: PortfolioSet, name: str, content: Any) -> bool:
        if not current.versions:
            return True
        # That a name is absent is as recent as the last file that changed anything.
        from_files = (one for one in current.versions.values() if one.changed_by == "config")
        last_file = max(from_files, key=lambda one: one.changed_at, default=StoredVersion())
        stored = current.versions.get(name, last_file)
        if self.arrival is Arrival.FAILOVER:
            return False
        if stored.changed_by == "config" and self.arrival is Arrival.REPLAY:
            return True
        if stored.changed_by == "config" and self.arrival is Arrival.START:
            return self.saved_at is None or self.saved_at >= (stored.file_saved_at or 0)
        is_new = bool(content) and _digest(content) not in stored.seen_in_files
        return is_new and not self._is_older_than(stored.changed_at)

    def _is_older_than(self, change: int) -> bool:
        return self.saved_at is None or self.saved_at <= change

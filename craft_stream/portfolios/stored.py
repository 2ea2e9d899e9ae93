"""The portfolios of a panel as Redis holds them. Field names here are the stored format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from craft_stream.market.instruments import Instrument, Instruments
from craft_stream.protocol.positions import Portfolio
from craft_stream.store.meta import damaged
from craft_stream.store.portfolio_hash import PortfolioFields, new_revision

INSTRUMENTS = "#instruments"
"""The panel's instruments are kept beside its portfolios, under a name that none can have."""
MOST_NAMES = 256
"""Removed portfolios included. They are remembered so that an old file cannot bring them back."""

Author = Literal["config", "client", "split"]


class StoredVersion(BaseModel):
    """The newest version under one name. With no content, it is a removal."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    from_seq: int | None = None
    """The first forecast that measures it. It must come first; Redis fills it in if it is None."""
    version: int = 0
    changed_at: int = 0
    changed_by: Author = "config"
    portfolio: Portfolio | None = None
    instruments: dict[str, Instrument] | None = None
    file_saved_at: int | None = None
    """Of the config file that it came from."""
    stated_at: int | None = None
    """For a split's version: when the positions that it adjusts were given."""
    seen_in_files: tuple[str, ...] = ()
    """Digests of what config files have lately said of this name."""
    writes: dict[str, int] = {}
    """The versions that the last few writes made, by ``write_id``, so that none is made twice."""

    @property
    def content(self) -> Portfolio | dict[str, Instrument] | None:
        return self.portfolio or self.instruments

    def followed_by(self, author: Author, now: int, **fields: Any) -> Self:
        """The next version, not yet placed at a forecast."""
        own = "from_seq", "portfolio", "instruments", "file_saved_at", "stated_at"
        blank = dict.fromkeys(own)
        stamp = {"version": self.version + 1, "changed_at": now, "changed_by": author}
        return self.model_copy(update=blank | stamp | fields)

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


def decode_version(panel: str, name: str, data: bytes) -> StoredVersion:
    try:
        return StoredVersion.model_validate_json(data)
    except ValidationError:
        raise damaged(panel, f"its portfolio {name!r} cannot be read") from None


@dataclass(frozen=True, eq=False)
class PortfolioSet:
    """All that is stored at one revision."""

    revision: str = ""
    versions: Mapping[str, StoredVersion] = field(default_factory=dict)

    @classmethod
    def decode(cls, panel: str, fields: PortfolioFields) -> Self:
        versions = {name: decode_version(panel, name, data) for name, data in fields.values.items()}
        return cls(fields.revision, versions)

    def get(self, name: str) -> StoredVersion:
        """Version 0, with no content, if the name was never used."""
        return self.versions.get(name) or StoredVersion()

    @cached_property
    def portfolios(self) -> dict[str, Portfolio]:
        """Those that exist, in order of name."""
        return {name: held for name in sorted(self.versions) if (held := self.get(name).portfolio)}

    @property
    def instruments(self) -> Instruments:
        return self.get(INSTRUMENTS).instruments or {}

    def with_changes(self, changes: Mapping[str, StoredVersion]) -> "PortfolioSet":
        return PortfolioSet(new_revision(), {**self.versions, **changes}) if changes else self

    @property
    def instruments_version(self) -> int:
        return self.get(INSTRUMENTS).version

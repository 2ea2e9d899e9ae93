"""The portfolios at each forecast so far, for a replay that makes its forecasts again.

A client's change takes effect where it did. The config's holds from the start, and replaces all
that came before it, since an edited file asks for the whole replay with other positions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Self

from craft_stream.portfolios.editing import Changes, read_set
from craft_stream.portfolios.stored import PortfolioSet, StoredVersion, decode_version
from craft_stream.store.portfolio_hash import PortfolioHash


@dataclass(frozen=True)
class Timeline:
    versions: dict[str, Sequence[StoredVersion]]
    """By name, oldest first, from the config's last on."""

    @classmethod
    async def read(cls, stored: PortfolioHash) -> Self:
        current = await read_set(stored)
        logged = [
            (name, decode_version(stored.panel, name, data))
            for name, data in await stored.changes()
        ]
        versions: dict[str, Sequence[StoredVersion]] = {}
        for name, one in (*logged, *current.versions.items()):
            earlier = () if one.changed_by == "config" else versions.get(name, ())
            if not earlier or earlier[-1].version < one.version:
                versions[name] = (*earlier, one)
        return cls(versions)

    @property
    def is_complete(self) -> bool:
        """False once changes have been trimmed from the log."""
        return all(
            (own[0].changed_by == "config" or own[0].version == 1)
            and own[-1].version - own[0].version == len(own) - 1
            for own in self.versions.values()
        )

    @property
    def config_changed_at(self) -> int:
        """Forecasts up to this ``seq`` were made under another config."""
        firsts = (own[0] for own in self.versions.values())
        return max(((v.from_seq or 1) - 1 for v in firsts if v.changed_by == "config"), default=0)

    def by_forecast(self) -> Iterator[PortfolioSet]:
        """The set at ``seq`` 1, 2, 3 and so on."""
        due: dict[int | None, Changes] = {}
        for name, own in self.versions.items():
            for one in own:
                due.setdefault(1 if one.changed_by == "config" else one.from_seq, {})[name] = one
        portfolios = PortfolioSet()
        for seq in count(1):
            portfolios = portfolios.with_changes(due.get(seq, {}))
            yield portfolios

"""Changing the stored portfolios: for a client, for a split, and after Redis has lost writes."""

import asyncio
from collections.abc import Callable, Mapping

from craft_stream.errors import InputError
from craft_stream.portfolios.stored import MOST_NAMES, PortfolioSet, StoredVersion
from craft_stream.protocol import limits
from craft_stream.protocol.positions import Portfolio
from craft_stream.store.connection import RedisAway
from craft_stream.store.portfolio_hash import PortfolioHash

Changes = dict[str, StoredVersion]

_KEPT_WRITES = 16
_RETRY_SECONDS = 0.02
_MOST_TRIES = 400  # longer than a dead owner's lease can hold writers back


class VersionConflict(InputError):
    """The writer had not seen the newest version."""

    def __init__(self, name: str, stored: int, expected: int) -> None:
        found = f"is at version {stored}" if stored else "does not exist"
        wanted = f"version {expected}" if expected else "a new portfolio"
        super().__init__(f"portfolio {name!r} {found}, but this change is for {wanted}")
        self.version = stored


async def read_set(stored: PortfolioHash) -> PortfolioSet:
    return PortfolioSet.decode(stored.panel, await stored.read())


async def edit(
    stored: PortfolioHash, decide: Callable[[PortfolioSet], Changes], *, is_owner: bool = False
) -> PortfolioSet:
    """Store what ``decide`` makes of the newest set, and return the set that results."""
    for _ in range(_MOST_TRIES):
        current = await read_set(stored)
        if not (changes := decide(current)):
            return current
        values = {name: version.encode() for name, version in changes.items()}
        values |= dict.fromkeys(_to_forget(current.with_changes(changes)), b"")
        if await stored.write(current.revision, values, is_owner=is_owner):
            return await read_set(stored)
        await asyncio.sleep(_RETRY_SECONDS)
    raise RedisAway("the portfolios are too busy to be changed")


def _to_forget(portfolios: PortfolioSet) -> list[str]:
    removed = [name for name, version in portfolios.versions.items() if not version.content]
    removed.sort(key=lambda name: portfolios.get(name).changed_at)
    return removed[: max(len(portfolios.versions) - MOST_NAMES, 0)]


def client_change(
    current: PortfolioSet,
    name: str,
    portfolio: Portfolio | None,
    expected_version: int,
    write_id: str,
    now: int,
) -> Changes:
    """Replace a portfolio, or remove it. To a writer, one that was removed is at version 0."""
    before = current.get(name)
    if write_id in before.writes:
        return {}
    if expected_version != (version := before.version if before.portfolio else 0):
        raise VersionConflict(name, version, expected_version)
    if portfolio and not before.portfolio and len(current.portfolios) >= limits.STORED_PORTFOLIOS:
        raise InputError(f"a panel may have {limits.STORED_PORTFOLIOS} stored portfolios")
    writes = dict([*before.writes.items(), (write_id, before.version + 1)][-_KEPT_WRITES:])
    return {name: before.followed_by("client", now, portfolio=portfolio, writes=writes)}


def split_changes(
    current: PortfolioSet, splits: Mapping[str, float], from_seq: int, now: int
) -> Changes:
    """``splits`` are new shares per old one. Weights need no change."""
    changes = {}
    for name, portfolio in current.portfolios.items():
        held = portfolio.quantities or {}
        if adjusted := {s: held[s] * ratio for s, ratio in splits.items() if held.get(s)}:
            changed = portfolio.model_copy(update={"quantities": held | adjusted})
            fields = {"portfolio": changed, "from_seq": from_seq}
            changes[name] = current.get(name).followed_by("split", now, **fields)
    return changes


def lost_changes(current: PortfolioSet, known: PortfolioSet) -> Changes:
    """What Redis once confirmed, as ``known`` shows, and no longer has.

    A change made since, on the older state, stands. It gets a version that was never used.
    """
    changes = {}
    for name, ours in known.versions.items():
        found = current.get(name)
        is_forgotten = not (found.version or ours.content) and len(current.versions) >= MOST_NAMES
        if found.version > ours.version or found.changed_at == ours.changed_at or is_forgotten:
            continue
        is_later = found.changed_at > ours.changed_at
        renumbered = {"version": ours.version + 1, "from_seq": None}
        changes[name] = found.model_copy(update=renumbered) if is_later else ours
    return changes

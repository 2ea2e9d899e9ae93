"""A panel's record as its owner holds it, and the Redis commands that bring Redis level."""

import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from craft_stream.market.bars import Bar
from craft_stream.model.engine import CountChanges
from craft_stream.store.journal import SnapshotId, encode_bar, journal_length, snapshots_to_keep
from craft_stream.store.keys import PanelKeys
from craft_stream.store.lease import Command
from craft_stream.store.meta import FORMAT_VERSION, Meta, Position
from craft_stream.store.recovery import Recovered, Stored

_FIELDS_A_COMMAND = 1000  # Lua unpacks at most 8,000 values
_RESEND_SECONDS = 5.0
"""Confirmed forecasts are held this long, to outlast what an AOF synced each second can lose."""
_RESEND_BYTES = 8 * 2**20


@dataclass(frozen=True, slots=True)
class Entry:
    """What one bar adds to the record."""

    position: Position
    bar: bytes
    forecast: bytes | None
    counts: dict[str, int]
    """The new values of the counts that changed, or with ``replaces_counts`` of all."""
    replaces_counts: bool
    made_at: float


def _in_pieces(items: Sequence[object]) -> Iterator[Sequence[object]]:
    size = 2 * _FIELDS_A_COMMAND
    return (items[start : start + size] for start in range(0, len(items), size))


class Ledger:
    """Holds enough to write the whole panel again, should Redis come back empty or behind."""

    def __init__(
        self, keys: PanelKeys, stored: Stored, recovered: Recovered, keep_forecasts: int
    ) -> None:
        self.engine = recovered.engine
        self.definition = recovered.meta.definition
        self.position = recovered.meta.position
        self.pending: deque[Entry] = deque()
        """Entries that Redis has not confirmed."""
        self.snapshots = list(stored.snapshots)
        self._keys = keys
        self._keep_forecasts = keep_forecasts
        self._journal_length = journal_length(self.definition.model_settings())
        self._journal = deque(stored.journal, self._journal_length)
        self._counts = dict(self.engine.counts())
        self._confirmed: deque[Entry] = deque()
        self._confirmed_bytes = 0

    @property
    def confirmed_bars(self) -> int:
        return self.position.bars - len(self.pending)

    def add(
        self, bar: Bar, changes: CountChanges, forecast: bytes | None, cursor: bytes | None
    ) -> None:
        """Record the step that the engine has just taken."""
        if changes.replace:
            counts = dict(changes.counts)
            self._counts = dict(counts)
        else:
            counts = {key: self._counts.get(key, 0) + by for key, by in changes.counts.items()}
            self._counts |= counts
        self.position = Position(self.position.bars + 1, self.engine.seq, bar.time, cursor or None)
        self._journal.append(data := encode_bar(bar))
        entry = Entry(self.position, data, forecast, counts, changes.replace, time.monotonic())
        self.pending.append(entry)

    def confirm(self, bars: int) -> list[Entry]:
        """Note that Redis holds the first ``bars`` bars. Returns the entries that this settles."""
        settled = [self.pending.popleft() for _ in range(bars - self.confirmed_bars)]
        self._confirmed.extend(settled)
        self._confirmed_bytes += sum(len(entry.forecast or b"") for entry in settled)
        while len(self._confirmed) > 1 and (
            self._confirmed[-1].made_at - self._confirmed[0].made_at > _RESEND_SECONDS
            or self._confirmed_bytes > _RESEND_BYTES
        ):
            self._confirmed_bytes -= len(self._confirmed.popleft().forecast or b"")
        return settled

    def commit_commands(self, count: int) -> list[Command]:
        """For the first ``count`` pending entries."""
        entries = list(islice(self.pending, count))
        counts: dict[str, int] = {}
        for entry in entries:
            counts = dict(entry.counts) if entry.replaces_counts else counts | entry.counts
        return [
            # First, since this is the one that fails if another program has added to the stream.
            *self._forecast_commands(entries),
            *self._bar_commands((entry.position.bars, entry.bar) for entry in entries),
            *self._count_commands(counts, any(entry.replaces_counts for entry in entries)),
            ("HSET", self._keys.meta, *entries[-1].position.encode()),
        ]

    def take_snapshot(self) -> tuple[SnapshotId, bytes]:
        return SnapshotId(self.position.bars, self.position.seq), self.engine.snapshot()

    def snapshot_commands(self, which: SnapshotId, data: bytes) -> list[Command]:
        kept = snapshots_to_keep(self.snapshots, which)
        outdated = [one for one in self.snapshots if one not in kept]
        drops = [("HDEL", self._keys.snapshots, str(one)) for one in outdated]
        return [*drops, ("HSET", self._keys.snapshots, str(which), data)]

    def confirm_snapshot(self, which: SnapshotId) -> None:
        self.snapshots = snapshots_to_keep(self.snapshots, which)

    def adopt_commands(self, fence: int, new_model: bool) -> list[Command]:
        """Sign the panel as ours. With ``new_model``, what was derived from the bars is too."""
        commands = self._count_commands(self._counts, replace=True)
        if new_model:
            commands.append(("DEL", self._keys.snapshots))
            self.snapshots = []
        if new_model and self.position.bars:
            which, data = self.take_snapshot()
            commands += self.snapshot_commands(which, data)
            self.confirm_snapshot(which)
        header = ("format", FORMAT_VERSION, "fence", fence, "definition", self.definition.encode())
        return [*commands, ("HSET", self._keys.meta, *header, *self.position.encode())]

    def restore_commands(self, fence: int, found: Meta | None) -> list[Command]:
        """Write the whole panel over ``found``, up to the last pending entry."""
        commands: list[Command] = []
        # The forecast stream is continued if it can be, since consumer groups hang on it.
        is_ours = found and found.definition.epoch == self.definition.epoch
        if found and is_ours and found.position.seq <= self.position.seq:
            after = found.position.seq
        else:
            after = 0
            commands.append(("DEL", self._keys.forecasts))
        held = (*self._confirmed, *self.pending)
        commands += self._forecast_commands(one for one in held if one.position.seq > after)
        commands.append(("DEL", self._keys.bars))
        commands += self._bar_commands(
            enumerate(self._journal, self.position.bars - len(self._journal) + 1)
        )
        return commands + self.adopt_commands(fence, new_model=True)

    def _bar_commands(self, bars: Iterable[tuple[int, bytes]]) -> list[Command]:
        start = ("XADD", self._keys.bars, "MAXLEN", self._journal_length)
        return [(*start, f"{number}-0", "bar", data) for number, data in bars]

    def _forecast_commands(self, entries: Iterable[Entry]) -> list[Command]:
        start = ("XADD", self._keys.forecasts, "MAXLEN", self._keep_forecasts)
        return [
            (*start, f"{entry.position.seq}-0", "json", entry.forecast)
            for entry in entries
            if entry.forecast
        ]

    def _count_commands(self, counts: Mapping[str, int], replace: bool) -> list[Command]:
        key = self._keys.counts
        pairs = [part for field, count in counts.items() if count for part in (field, count)]
        emptied = [] if replace else [field for field, count in counts.items() if not count]
        return [
            *([("DEL", key)] if replace else []),
            *(("HSET", key, *piece) for piece in _in_pieces(pairs)),
            *(("HDEL", key, *piece) for piece in _in_pieces(emptied)),
        ]

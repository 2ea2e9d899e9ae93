"""A panel's record as its owner holds it, and the commands that bring Redis up to date."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from craft_stream.market.bars import Bar
from craft_stream.model.engine import CountChanges
from craft_stream.model.forecast import Forecast
from craft_stream.store.journal import SnapshotId, encode_bar, journal_length, snapshots_to_keep
from craft_stream.store.keys import PanelKeys
from craft_stream.store.lease import Command
from craft_stream.store.meta import FORMAT_VERSION, Meta, Position

_FIELDS_PER_COMMAND = 1000  # Lua unpacks at most 8,000 values
_RESEND_SECONDS = 5.0
"""Confirmed forecasts are held this long, to outlast what an AOF synced each second can lose."""
_RESEND_BYTES = 8 * 2**20


class EncodedForecast(NamedTuple):
    forecast: Forecast
    payload: bytes
    """Its JSON message."""


class Snapshot(NamedTuple):
    id: SnapshotId
    data: bytes


@dataclass(frozen=True, slots=True)
class PendingBar:
    """What one bar adds to the record."""

    position: Position
    bar: bytes
    encoded: EncodedForecast | None
    counts: dict[str, int]
    """The new values of the counts that changed, or with ``replaces_counts`` of all."""
    replaces_counts: bool
    received_at: float
    """When the panel was given the bar, by the monotonic clock."""


class _ConfirmedForecast(NamedTuple):
    """Only the message is kept, since a ``Forecast`` holds on to all its paths."""

    seq: int
    payload: bytes
    received_at: float


def _in_pieces(items: Sequence[object]) -> Iterator[Sequence[object]]:
    size = 2 * _FIELDS_PER_COMMAND  # even, so that no field is parted from its value
    return (items[start : start + size] for start in range(0, len(items), size))


class WriteBuffer:
    """Holds enough to write the whole panel again, should Redis come back empty or behind."""

    def __init__(
        self,
        keys: PanelKeys,
        meta: Meta,
        *,
        journal: Iterable[bytes],
        snapshots: Iterable[SnapshotId],
        counts: Mapping[str, int],
        keep_forecasts: int,
    ) -> None:
        self.definition = meta.definition
        self.position = meta.position
        """Of the newest bar, confirmed or not."""
        self.pending: deque[PendingBar] = deque()
        """The bars that Redis has not confirmed."""
        self.snapshots = list(snapshots)
        self._keys = keys
        self._keep_forecasts = keep_forecasts
        self._journal_length = journal_length(self.definition.model_settings())
        self._journal = deque(journal, self._journal_length)
        self._counts = dict(counts)
        self._confirmed: deque[_ConfirmedForecast] = deque()
        self._confirmed_bytes = 0

    @property
    def confirmed_bars(self) -> int:
        return self.position.bars - len(self.pending)

    def add(
        self,
        bar: Bar,
        encoded: EncodedForecast | None,
        changes: CountChanges,
        cursor: bytes | None,
        received_at: float,
    ) -> None:
        """Record a bar, with what the engine made of it."""
        if changes.replace:
            counts = dict(changes.counts)
            self._counts = dict(counts)
        else:
            counts = {key: self._counts.get(key, 0) + by for key, by in changes.counts.items()}
            self._counts |= counts
        seq = encoded.forecast.seq if encoded else self.position.seq
        self.position = Position(self.position.bars + 1, seq, bar.time, cursor or None)
        data = encode_bar(bar)
        self._journal.append(data)
        self.pending.append(
            PendingBar(self.position, data, encoded, counts, changes.replace, received_at)
        )

    def confirm(self, bars: int) -> list[PendingBar]:
        """Note that Redis holds the first ``bars`` bars. Returns those that were pending."""
        confirmed = [self.pending.popleft() for _ in range(bars - self.confirmed_bars)]
        for bar in confirmed:
            if bar.encoded:
                self._hold_for_resend(bar.position.seq, bar.encoded.payload, bar.received_at)
        return confirmed

    def confirm_snapshot(self, which: SnapshotId) -> None:
        self.snapshots = snapshots_to_keep(self.snapshots, which)

    def bar_commands(self, count: int) -> list[Command]:
        """Commit the first ``count`` pending bars."""
        bars = list(islice(self.pending, count))
        if not bars:
            return []
        counts: dict[str, int] = {}
        for bar in bars:
            counts = dict(bar.counts) if bar.replaces_counts else counts | bar.counts
        return [
            # First, since this is the one that fails if another program has added to the stream.
            *self._forecast_commands(_forecasts_of(bars)),
            *self._journal_commands((bar.position.bars, bar.bar) for bar in bars),
            *self._count_commands(counts, any(bar.replaces_counts for bar in bars)),
            ("HSET", self._keys.meta, *bars[-1].position.encode()),
        ]

    def snapshot_commands(self, snapshot: Snapshot) -> list[Command]:
        """Add a snapshot, and drop those that it makes needless."""
        key = self._keys.snapshots
        kept = snapshots_to_keep(self.snapshots, snapshot.id)
        drops = [("HDEL", key, str(old)) for old in self.snapshots if old not in kept]
        return [*drops, ("HSET", key, str(snapshot.id), snapshot.data)]

    def adopt_commands(self, fence: int, replacement: Snapshot | None) -> list[Command]:
        """Sign the panel as ours. With a ``replacement``, it becomes the only snapshot."""
        commands = self._count_commands(self._counts, replace=True)
        if replacement:
            commands.append(("DEL", self._keys.snapshots))
            self.snapshots = []
            if replacement.id.bars:
                commands += self.snapshot_commands(replacement)
                self.confirm_snapshot(replacement.id)
        header = ("format", FORMAT_VERSION, "fence", fence, "definition", self.definition.encode())
        return [*commands, ("HSET", self._keys.meta, *header, *self.position.encode())]

    def restore_commands(self, fence: int, found: Meta | None, snapshot: Snapshot) -> list[Command]:
        """Write the whole panel over ``found``, up to the last pending bar."""
        commands: list[Command] = []
        # The forecast stream is continued if it can be, since consumer groups hang on it.
        is_ours = found and found.definition.epoch == self.definition.epoch
        if found and is_ours and found.position.seq <= self.position.seq:
            stored_seq = found.position.seq
        else:
            stored_seq = 0
            commands.append(("DEL", self._keys.forecasts))
        held = [(one.seq, one.payload) for one in self._confirmed] + _forecasts_of(self.pending)
        commands += self._forecast_commands(
            (seq, payload) for seq, payload in held if seq > stored_seq
        )
        commands.append(("DEL", self._keys.bars))
        first_number = self.position.bars - len(self._journal) + 1
        commands += self._journal_commands(enumerate(self._journal, first_number))
        return commands + self.adopt_commands(fence, snapshot)

    def _hold_for_resend(self, seq: int, payload: bytes, received_at: float) -> None:
        held = self._confirmed
        held.append(_ConfirmedForecast(seq, payload, received_at))
        self._confirmed_bytes += len(payload)
        while len(held) > 1 and (
            received_at - held[0].received_at > _RESEND_SECONDS
            or self._confirmed_bytes > _RESEND_BYTES
        ):
            self._confirmed_bytes -= len(held.popleft().payload)

    def _journal_commands(self, bars: Iterable[tuple[int, bytes]]) -> list[Command]:
        start = ("XADD", self._keys.bars, "MAXLEN", self._journal_length)
        return [(*start, f"{number}-0", "bar", data) for number, data in bars]

    def _forecast_commands(self, forecasts: Iterable[tuple[int, bytes]]) -> list[Command]:
        start = ("XADD", self._keys.forecasts, "MAXLEN", self._keep_forecasts)
        return [(*start, f"{seq}-0", "json", payload) for seq, payload in forecasts]

    def _count_commands(self, counts: Mapping[str, int], replace: bool) -> list[Command]:
        """Zeros are left out of the hash."""
        key = self._keys.counts
        pairs = [part for field, count in counts.items() if count for part in (field, count)]
        writes: list[Command] = [("HSET", key, *piece) for piece in _in_pieces(pairs)]
        if replace:
            return [("DEL", key), *writes]
        emptied = [field for field, count in counts.items() if not count]
        return [*writes, *(("HDEL", key, *piece) for piece in _in_pieces(emptied))]


def _forecasts_of(bars: Iterable[PendingBar]) -> list[tuple[int, bytes]]:
    """The ``seq`` and message of each bar that has a forecast."""
    return [(bar.position.seq, bar.encoded.payload) for bar in bars if bar.encoded]

"""A panel's record as its owner holds it, and the commands that bring Redis up to date."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, islice
from typing import NamedTuple

from craft_stream.market.bars import Bar
from craft_stream.model.engine import CountChanges
from craft_stream.model.forecast import Forecast
from craft_stream.store.journal import SnapshotId, encode_bar, journal_length, snapshots_to_keep
from craft_stream.store.keys import PanelKeys
from craft_stream.store.lease import Command
from craft_stream.store.meta import FORMAT_VERSION, Definition, Meta, Position
from craft_stream.store.portfolio_hash import PortfolioFields, change_commands
from craft_stream.store.settings import KEPT_FORECAST_BYTES

KEPT_LIMIT_EVENTS = 10_000
_KEPT_SNAPSHOT_BYTES = 256 * 10**6
"""Older snapshots are dropped to stay within this. They serve only questions about past paths."""
_FIELDS_PER_COMMAND = 1000  # Lua unpacks at most 8,000 values
_RESEND_SECONDS = 5.0
"""Confirmed forecasts are held this long, to outlast what an AOF synced each second can lose."""
_RESEND_BYTES = 8 * 2**20


class EncodedForecast(NamedTuple):
    forecast: Forecast
    payload: bytes
    """Its JSON message."""
    limit_events: Sequence[bytes] = ()


@dataclass(frozen=True, slots=True)
class BarOutput:
    """The part of a bar's record that is made again if the portfolios change before its commit."""

    encoded: EncodedForecast | None = None
    monitor: Mapping[str, bytes] = field(default_factory=dict)
    """The fields of the monitor's state that changed."""
    changes: PortfolioFields | None = None
    """To the stored portfolios, if the bar itself brings any."""


class Snapshot(NamedTuple):
    id: SnapshotId
    data: bytes


@dataclass(frozen=True, slots=True)
class PendingBar:
    """What one bar adds to the record."""

    position: Position
    bar: bytes
    output: BarOutput
    counts: dict[str, int]
    """The new values of the counts that changed, or with ``replaces_counts`` of all."""
    replaces_counts: bool
    received_at: float
    """When the panel was given the bar, by the monotonic clock."""
    definition: Definition | None = None
    """The panel's new one, if the bar changes its symbols."""

    @property
    def size(self) -> int:
        """Its bytes, apart from the small fields."""
        encoded = self.output.encoded
        return len(self.bar) + (len(encoded.payload) if encoded else 0)


class _ForecastRecord(NamedTuple):
    """Only the message is kept, since a ``Forecast`` holds on to all its paths."""

    seq: int
    payload: bytes
    limit_events: Sequence[bytes]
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
        monitor: Mapping[str, bytes],
        revision: str,
        keep_bytes: int | None = KEPT_FORECAST_BYTES,
    ) -> None:
        self.definition = meta.definition
        self.position = meta.position
        """Of the newest bar, confirmed or not."""
        self.pending: deque[PendingBar] = deque()
        """The bars that Redis has not confirmed."""
        self.pending_bytes = 0
        self.snapshots = list(snapshots)
        self.revision = revision
        """Of the stored portfolios that the first pending bar starts from."""
        self.keep_forecasts = keep_forecasts
        self._keep_bytes = keep_bytes
        self._keys = keys
        self._monitor = dict(monitor)
        """As of the last confirmed bar."""
        self._journal_length = journal_length(self.definition.model_settings())
        self._journal = deque(journal, self._journal_length)
        self._counts = dict(counts)
        self._confirmed: deque[_ForecastRecord] = deque()
        self._confirmed_bytes = 0

    @property
    def confirmed_bars(self) -> int:
        return self.position.bars - len(self.pending)

    @property
    def journal(self) -> Sequence[bytes]:
        """The newest bars, confirmed or not."""
        return self._journal

    def add(
        self,
        bar: Bar,
        output: BarOutput,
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
        seq = output.encoded.forecast.seq if output.encoded else self.position.seq
        self.position = Position(self.position.bars + 1, seq, bar.time, cursor or None)
        data = encode_bar(bar)
        self._journal.append(data)
        pending = PendingBar(self.position, data, output, counts, changes.replace, received_at)
        if change := bar.inputs.change:
            self.definition = replace(self.definition, symbols=change.after)
            pending = replace(pending, definition=self.definition)
        self.pending.append(pending)
        self.pending_bytes += pending.size

    def replace_output(self, index: int, output: BarOutput) -> None:
        before = self.pending[index]
        self.pending[index] = replace(before, output=output)
        self.pending_bytes += self.pending[index].size - before.size

    def bars_within(self, most_bars: int, most_bytes: int) -> int:
        """How many of the oldest pending bars fit. The first always does."""
        totals = accumulate(bar.size for bar in islice(self.pending, most_bars))
        return sum(not place or total <= most_bytes for place, total in enumerate(totals))

    def confirm(self, bars: int) -> list[PendingBar]:
        """Note that Redis holds the first ``bars`` bars. Returns those that were pending."""
        confirmed = [self.pending.popleft() for _ in range(bars - self.confirmed_bars)]
        for bar in confirmed:
            self.pending_bytes -= bar.size
            self._monitor |= bar.output.monitor
            if bar.output.changes:
                self.revision = bar.output.changes.revision
        for forecast in _forecasts_of(confirmed):
            self._hold_for_resend(forecast)
        return confirmed

    def confirm_snapshot(self, snapshot: Snapshot) -> None:
        self.snapshots = self._snapshots_with(snapshot)

    def bar_commands(self, count: int) -> list[Command]:
        """Commit the first ``count`` pending bars."""
        bars = list(islice(self.pending, count))
        if not bars:
            return []
        counts: dict[str, int] = {}
        for bar in bars:
            counts = dict(bar.counts) if bar.replaces_counts else counts | bar.counts
        meta = bars[-1].position.encode()
        if definitions := [bar.definition for bar in bars if bar.definition]:
            meta += ["definition", definitions[-1].encode()]
        return [
            # First, since this is the one that fails if another program has added to the stream.
            *self._forecast_commands(_forecasts_of(bars)),
            *self._journal_commands((bar.position.bars, bar.bar) for bar in bars),
            *self._count_commands(counts, any(bar.replaces_counts for bar in bars)),
            *self._portfolio_commands(bars, {}),
            ("HSET", self._keys.meta, *meta),
        ]

    def snapshot_commands(self, snapshot: Snapshot) -> list[Command]:
        """Add a snapshot, and drop those that it makes needless."""
        key = self._keys.snapshots
        kept = self._snapshots_with(snapshot)
        drops = [("HDEL", key, str(old)) for old in self.snapshots if old not in kept]
        return [*drops, ("HSET", key, str(snapshot.id), snapshot.data)]

    def adopt_commands(self, fence: int, replacement: Snapshot | None) -> list[Command]:
        """Sign the panel as ours. With a ``replacement``, it becomes the only snapshot."""
        commands = self._count_commands(self._counts, replace=True)
        if not self.position.bars:  # left by an earlier panel of this name, if they are there
            commands.append(("DEL", self._keys.limits, self._keys.monitor))
        if replacement:
            commands.append(("DEL", self._keys.snapshots))
            self.snapshots = []
            if replacement.id.bars:
                commands += self.snapshot_commands(replacement)
                self.confirm_snapshot(replacement)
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
            commands.append(("DEL", self._keys.forecasts, self._keys.limits))
        held = [*self._confirmed, *_forecasts_of(self.pending)]
        commands += self._forecast_commands(one for one in held if one.seq > stored_seq)
        commands += self._portfolio_commands(self.pending, self._monitor)
        commands.append(("DEL", self._keys.bars))
        first_number = self.position.bars - len(self._journal) + 1
        commands += self._journal_commands(enumerate(self._journal, first_number))
        return commands + self.adopt_commands(fence, snapshot)

    def _snapshots_with(self, new: Snapshot) -> list[SnapshotId]:
        most = max(_KEPT_SNAPSHOT_BYTES // len(new.data), 1)
        return snapshots_to_keep(self.snapshots, new.id)[-most:]

    def _stream_length(self, payload: bytes) -> int:
        """Two at least, so that a reader that is one forecast behind misses none."""
        if self._keep_bytes is None:
            return self.keep_forecasts
        return min(self.keep_forecasts, max(self._keep_bytes // len(payload), 2))

    def _hold_for_resend(self, forecast: _ForecastRecord) -> None:
        held = self._confirmed
        held.append(forecast)
        self._confirmed_bytes += len(forecast.payload)
        while len(held) > 1 and (
            forecast.received_at - held[0].received_at > _RESEND_SECONDS
            or self._confirmed_bytes > _RESEND_BYTES
        ):
            self._confirmed_bytes -= len(held.popleft().payload)

    def _journal_commands(self, bars: Iterable[tuple[int, bytes]]) -> list[Command]:
        start = ("XADD", self._keys.bars, "MAXLEN", self._journal_length)
        return [(*start, f"{number}-0", "bar", data) for number, data in bars]

    def _forecast_commands(self, forecasts: Iterable[_ForecastRecord]) -> list[Command]:
        add_forecast = ("XADD", self._keys.forecasts, "MAXLEN")
        add_event = ("XADD", self._keys.limits, "MAXLEN", KEPT_LIMIT_EVENTS)
        commands: list[Command] = []
        for seq, payload, events, _ in forecasts:
            commands.append(
                (*add_forecast, self._stream_length(payload), f"{seq}-0", "json", payload)
            )
            commands += [(*add_event, f"{seq}-{n}", "json", one) for n, one in enumerate(events)]
        return commands

    def _portfolio_commands(
        self, bars: Iterable[PendingBar], monitor: Mapping[str, bytes]
    ) -> list[Command]:
        """The bars' changes to the portfolios, and to the ``monitor`` fields given."""
        commands: list[Command] = []
        for bar in bars:
            monitor = {**monitor, **bar.output.monitor}
            if bar.output.changes:
                commands += change_commands(self._keys, bar.output.changes)
        if pairs := [part for pair in monitor.items() for part in pair]:
            commands.append(("HSET", self._keys.monitor, *pairs))
        return commands

    def _count_commands(self, counts: Mapping[str, int], replace: bool) -> list[Command]:
        """Zeros are left out of the hash."""
        key = self._keys.counts
        pairs = [part for field, count in counts.items() if count for part in (field, count)]
        writes: list[Command] = [("HSET", key, *piece) for piece in _in_pieces(pairs)]
        if replace:
            return [("DEL", key), *writes]
        emptied = [field for field, count in counts.items() if not count]
        return [*writes, *(("HDEL", key, *piece) for piece in _in_pieces(emptied))]


def _forecasts_of(bars: Iterable[PendingBar]) -> list[_ForecastRecord]:
    return [
        _ForecastRecord(bar.position.seq, made.payload, made.limit_events, bar.received_at)
        for bar in bars
        if (made := bar.output.encoded)
    ]

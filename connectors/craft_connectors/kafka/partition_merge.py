"""Putting the ticks of a topic's partitions into one order of time."""

import heapq
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice, pairwise
from statistics import median_low
from typing import NamedTuple

from craft_stream.market.ticks import Rejected, Trade
from craft_stream.market.times import SECOND
from craft_stream.market.watermark import NEVER

_RECENT_TICKS = 9


class OffsetTick(NamedTuple):
    offset: int
    tick: Trade | Rejected


@dataclass(slots=True)
class Partition:
    offset: int
    """Of the next record to be given out."""
    read_at: float
    """When a record last came, on the monotonic clock."""
    has_backlog: bool = True
    """The broker has records that are not here yet."""
    waiting: deque[OffsetTick] = field(default_factory=deque)
    given_until: int = NEVER
    """The time that the last record given out was sorted by."""
    recent_times: deque[int] = field(default_factory=lambda: deque(maxlen=_RECENT_TICKS))
    was_behind: bool = False
    """Its last tick was older than the other partitions' by more than the grace."""

    @property
    def next_time(self) -> int:
        """The next tick's stamp, kept between its neighbours' in case it is wrong."""
        tick, *following = (record.tick for record in islice(self.waiting, 3))
        if not isinstance(tick, Trade):
            return self.given_until
        times = (other.time for other in following if isinstance(other, Trade))
        later = next((time for time in times if time >= self.given_until), tick.time)
        return max(self.given_until, min(tick.time, later))


class PartitionMerge:
    """Gives a tick out once no partition is likely to bring an older one.

    A partition with a backlog is always waited for. One that is read to its end is waited for up
    to ``wait`` from its last record, unless it is both thin and punctual: then silence is normal.
    """

    def __init__(self, offsets: dict[str, int], wait: int, grace: int, now: float) -> None:
        self.partitions = {name: Partition(offset, now) for name, offset in offsets.items()}
        self._wait = wait / SECOND
        self._grace = grace

    @property
    def position(self) -> dict[str, str]:
        return {name: str(partition.offset) for name, partition in self.partitions.items()}

    def add(self, batches: dict[str, list[OffsetTick]], now: float) -> None:
        for name, records in batches.items():
            partition = self.partitions[name]
            partition.waiting += records
            partition.read_at = now
            partition.recent_times += _times(records[-_RECENT_TICKS:])
        newest = max(
            p.recent_times[-1] if p.recent_times else NEVER for p in self.partitions.values()
        )
        for name in batches:
            times = self.partitions[name].recent_times
            self.partitions[name].was_behind = bool(times) and times[-1] < newest - self._grace

    def take(self, now: float) -> list[Trade | Rejected]:
        ticks = []
        partitions = list(self.partitions.values())
        heads = [(p.next_time, i) for i, p in enumerate(partitions) if p.waiting]
        heapq.heapify(heads)
        limit = self.waits_at(now)
        while heads and (limit is None or heads[0][0] <= limit):
            time, i = heapq.heappop(heads)
            partition = partitions[i]
            offset, tick = partition.waiting.popleft()
            partition.offset = offset + 1
            partition.given_until = time
            ticks.append(tick)
            if partition.waiting:
                heapq.heappush(heads, (partition.next_time, i))
            elif self._is_awaited(partition, now):
                limit = time if limit is None else min(limit, time)
        return ticks

    def waits_at(self, now: float) -> int | None:
        """The time past which no tick is given out for now; None if nothing is waited for."""
        awaited = (
            p for p in self.partitions.values() if not p.waiting and self._is_awaited(p, now)
        )
        return min((partition.given_until for partition in awaited), default=None)

    def _is_awaited(self, partition: Partition, now: float) -> bool:
        if partition.has_backlog:
            return True
        if len(self.partitions) == 1 or now - partition.read_at >= self._wait:
            return False
        intervals = [later - earlier for earlier, later in pairwise(partition.recent_times)]
        is_thin = bool(intervals) and median_low(intervals) > self._grace
        return partition.was_behind or not is_thin


def _times(records: Iterable[OffsetTick]) -> list[int]:
    return [record.tick.time for record in records if isinstance(record.tick, Trade)]

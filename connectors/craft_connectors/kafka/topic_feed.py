"""``--feed kafka``: JSON ticks from every partition of one topic."""

import asyncio
import re
from collections import deque
from collections.abc import AsyncGenerator, Iterable, Mapping, Sequence
from difflib import get_close_matches
from statistics import median_low
from typing import Any

import orjson

from craft_connectors.kafka.brokers import (
    FETCH_MILLISECONDS,
    Consumer,
    consumer_options,
    open_consumer,
)
from craft_connectors.kafka.partition_merge import OffsetTick, Partition, PartitionMerge
from craft_connectors.tick_fields import read_tick
from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.market.feed import LogFeed, LogPage, TryAgainError
from craft_stream.market.settings import FeedSettings
from craft_stream.market.ticks import Rejected, Trade
from craft_stream.market.times import MILLISECOND, MINUTE

_PAGE = 2000
"""Also the most that waits in memory for one partition, give or take a page."""
_LEADS = 15
_LOOK_AGAIN_SECONDS = 1.0
_ANSWER_SECONDS = 5.0
_TOPIC = re.compile(r"[\w.-]{1,249}", re.ASCII)


class KafkaFeed(LogFeed):
    def configure(self, settings: FeedSettings, grace: int, redis: str | None) -> None:
        self._options = consumer_options(settings)
        self._topic = settings.stream
        self._wait = settings.kafka_wait
        self._grace = grace
        if not _TOPIC.fullmatch(self._topic):
            raise InputError("--stream: a Kafka topic is named with letters, digits and . _ - only")

    async def read(
        self, symbols: Sequence[str], position: Mapping[str, str], clock: Clock
    ) -> AsyncGenerator[LogPage, None]:
        async with open_consumer(self._options) as consumer:
            while self._topic not in (topics := await consumer.topics()):
                closest = get_close_matches(self._topic, topics, n=5, cutoff=0)
                others = f"; the brokers have {', '.join(map(repr, closest))}" if closest else ""
                problem = f"there is no topic {self._topic!r} that this user may read{others}"
                yield LogPage([], [], dict(position), idle=True, problem=problem)
                await asyncio.sleep(_LOOK_AGAIN_SECONDS)
            reader = _TopicReader(consumer, self._topic, clock)
            await reader.seek(position, self._wait, self._grace)
            while True:
                yield await reader.next_page()


class _TopicReader:
    def __init__(self, consumer: Consumer, topic: str, clock: Clock) -> None:
        self._consumer = consumer
        self._topic = topic
        self._clock = clock
        self._partitions: dict[str, Any] = {}
        self._ends: dict[Any, int] = {}
        self._is_catching_up = False
        self._has_lost = False
        self._is_empty = False
        self._stamp_leads: deque[int] = deque(maxlen=_LEADS)
        """How far recent ticks' stamps are ahead of their records' own times."""
        self._clock_leads: deque[int] = deque(maxlen=_LEADS)
        """And ahead of the local clock when they were given out."""

    async def seek(self, position: Mapping[str, str], wait: int, grace: int) -> None:
        from aiokafka import TopicPartition

        consumer = self._consumer
        consumer.subscribe([self._topic])
        async with asyncio.timeout(_ANSWER_SECONDS):
            while not consumer.assignment():
                await asyncio.sleep(0.01)
        numbers = sorted(partition.partition for partition in consumer.assignment())
        self._partitions = {f"{self._topic}/{n}": TopicPartition(self._topic, n) for n in numbers}
        firsts = await consumer.beginning_offsets(list(self._partitions.values()))
        offsets = {
            name: int(position.get(name, firsts[tp])) for name, tp in self._partitions.items()
        }
        for name, partition in self._partitions.items():
            consumer.seek(partition, offsets[name])
        self._merge = PartitionMerge(offsets, wait, grace, self._clock.monotonic())

    async def next_page(self) -> LogPage:
        read_from = self._clock.now()
        await self._fetch()
        now = self._clock.monotonic()
        ticks = self._merge.take(now)
        trades = [tick for tick in ticks if isinstance(tick, Trade)]
        self._clock_leads += (trade.time - self._clock.now() for trade in trades[-_LEADS:])
        # A producer that writes old ticks at its own pace has no clock to go by.
        lead = median_low(self._clock_leads) if self._clock_leads else MINUTE
        idle = self._merge.waits_at(now) is None
        has_lost, self._has_lost = self._has_lost, False
        return LogPage(
            trades=trades,
            rejected=[tick for tick in ticks if isinstance(tick, Rejected)],
            position=self._merge.position,
            lost=has_lost,
            now=read_from + lead if idle and abs(lead) < MINUTE else None,
            idle=idle,
            lead=median_low(self._stamp_leads or [0]),
            problem=f"the topic {self._topic!r} is empty" if self._is_empty else "",
        )

    async def _fetch(self) -> None:
        from aiokafka.errors import OffsetOutOfRangeError

        consumer = self._consumer
        states = self._merge.partitions
        if consumer.assignment() != set(self._partitions.values()):
            raise TryAgainError(f"the partitions of {self._topic!r} have changed")
        # aiokafka hides an outage, so the broker's word is needed that a partition is idle.
        if not self._is_catching_up:
            async with asyncio.timeout(_ANSWER_SECONDS):
                self._ends = await consumer.end_offsets(list(self._partitions.values()))
        wanted = [tp for name, tp in self._partitions.items() if len(states[name].waiting) < _PAGE]
        try:
            fetched = await consumer.getmany(
                *wanted, timeout_ms=FETCH_MILLISECONDS, max_records=_PAGE
            )
        except OffsetOutOfRangeError as error:
            await self._start_again(error.args[0])
            return
        batches = {}
        for name, partition in self._partitions.items():
            if messages := fetched.get(partition):
                batches[name] = [OffsetTick(m.offset, self._tick(m)) for m in messages]
            offset = await consumer.position(partition)
            # Some brokers are exact about a partition's end only in their answer to a fetch.
            fetched_end = consumer.last_stable_offset(partition)
            end = max(self._ends[partition], fetched_end or 0)
            states[name].has_backlog = offset < end
            if offset > end and fetched_end is not None:
                await self._start_again([partition])
        self._is_empty = not any(self._ends.values()) and not batches
        self._is_catching_up = bool(batches) and any(s.has_backlog for s in states.values())
        self._merge.add(batches, self._clock.monotonic())

    async def _start_again(self, partitions: Iterable[Any]) -> None:
        """Retention has passed their offsets, or the topic was made anew."""
        for partition, first in (await self._consumer.beginning_offsets(list(partitions))).items():
            self._consumer.seek(partition, first)
            name = f"{self._topic}/{partition.partition}"
            self._merge.partitions[name] = Partition(first, self._clock.monotonic())
        self._has_lost = True

    def _tick(self, message: Any) -> Trade | Rejected:
        try:
            fields = orjson.loads(message.value or b"")
        except orjson.JSONDecodeError:
            fields = None
        if not isinstance(fields, dict):
            return Rejected(f"a message is not a JSON object: {(message.value or b'')[:60]!r}")
        written_at = (message.timestamp or 0) * MILLISECOND
        tick = read_tick(fields, (message.key or b"").decode(errors="replace"), written_at)
        if isinstance(tick, Trade):
            self._stamp_leads.append(tick.time - written_at)
        return tick

"""A panel fed from a log of ticks, such as a Redis Stream or a Kafka topic."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import aclosing

from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.market.bars import Bar
from craft_stream.market.feed import LogFeed, LogPage, TryAgainError
from craft_stream.market.ticks import Ticks
from craft_stream.market.times import SECOND
from craft_stream.market.watermark import MAX_LEAD, NEVER
from craft_stream.sources.live.bar_publisher import BarPublisher
from craft_stream.sources.live.cursor import (
    Checkpoint,
    Cursor,
    LogPosition,
)
from craft_stream.sources.live.feed_status import FeedStatus
from craft_stream.sources.live.input_problems import InputProblems
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.retries import new_backoff
from craft_stream.sources.live.venues.venue_clock import NOTICEABLE_SKEW

logger = logging.getLogger(__name__)


class LogSource:
    """The position in the log commits with each bar, so no tick is skipped or counted twice."""

    def __init__(
        self,
        plan: PanelPlan,
        feed: LogFeed,
        cursor: Cursor,
        publisher: BarPublisher,
        status: FeedStatus,
        clock: Clock,
    ) -> None:
        self._plan = plan
        self._feed = feed
        self._publisher = publisher
        self._status = status
        self._clock = clock
        self._builder = cursor.builder
        self._position = cursor.position.offsets if isinstance(cursor.position, LogPosition) else {}
        self._last_trade = self._builder.watermark
        self._is_joined = bool(self._position)
        """Whether a bar has been made from the log, as opposed to the history file."""
        self._remark = ""
        self._feed_problem = ""
        self._problems = InputProblems(plan, publisher)
        self._counters: Counter[str] = Counter()
        publisher.include_counters(self._counters)
        publisher.include_counters(self._builder.counters)

    async def run(self) -> None:
        if not self._is_joined:
            self._builder.skip_to(NEVER, follows=False)
        backoff = new_backoff()
        has_read = False
        while True:
            try:
                pages = self._feed.read(self._plan.venue_symbols, self._position, self._clock)
                async with aclosing(pages):
                    while page := await self._next_page(pages, has_read):
                        await self._take(page)
                        has_read = True
                        backoff.reset()
            except TryAgainError as error:
                delay = backoff.next_delay()
                logger.warning("%s: %s. Reconnecting in %.1f s.", self._plan.name, error, delay)
                self._counters["reconnect"] += 1
                await self._status.report(self._clock.now(), down=str(error))
                await asyncio.sleep(delay)

    @staticmethod
    async def _next_page(pages: AsyncIterator[LogPage], has_read: bool) -> LogPage:
        try:
            return await anext(pages)
        except InputError as error:
            # Settings that have worked are no mistake: a server may come back before its users do.
            if has_read:
                raise TryAgainError(str(error)) from None
            raise

    async def _take(self, page: LogPage) -> None:
        self._note_problems(page)
        bars = self._build(page)
        self._position = page.position
        # By the local clock, old ticks with stamps that run ahead would pass for new ones.
        now = page.now or self._clock.now() + max(page.lead, 0)
        if bars:
            checkpoint = Checkpoint(self._builder.state(), LogPosition(offsets=page.position))
            await self._publisher.publish(bars, now, checkpoint)
        await self._status.report(
            now,
            # Entries that wait to be read are no silence.
            last_trade=self._last_trade if page.idle else NEVER,
            remarks=[page.problem, *self._problems.summary(), self._skew(page)],
        )

    def _note_problems(self, page: LogPage) -> None:
        if page.problem and page.problem != self._feed_problem:
            logger.warning("%s: %s.", self._plan.name, page.problem)
        self._feed_problem = page.problem
        self._problems.see(page.trades)
        for rejected in page.rejected:
            if rejected.symbol is None or rejected.symbol in self._plan.venue_symbols:
                self._counters[rejected.cause] += 1
                self._problems.reject(rejected)
            else:
                self._counters["unknown_symbol"] += 1

    def _build(self, page: LogPage) -> list[Bar]:
        builder = self._builder
        if self._is_another_log(page) or page.lost:
            builder.skip_to(builder.closed_until, follows=False)
            self._publisher.mark_gap()
        previous = builder.closed_until
        bars = builder.add(self._publisher.record_trades(page.trades, None))
        if page.idle and page.now is not None:
            bars += builder.advance(page.now)
        elif page.idle and builder.watermark != NEVER:
            # No more witnesses are coming for now, so a modest step ahead is believed.
            step = max(2 * self._plan.bar_size, MAX_LEAD)
            bars += builder.add(Ticks.empty(), builder.watermark + step)
        if page.trades:
            self._last_trade = builder.watermark
        if bars and not self._is_joined:
            self._is_joined = True
            if previous != NEVER and bars[0].time > self._plan.grid.end_of(previous):
                self._publisher.mark_gap()
        return bars

    def _is_another_log(self, page: LogPage) -> bool:
        if self._position.keys() <= page.position.keys():
            return False
        if self._plan.spec.is_open and self._position.keys() & page.position.keys():
            return False  # a symbol has left, and its own stream with it
        logger.warning(
            "%s: its bars so far came from %s, and now come from %s. For another market, use "
            "another --panel name.",
            self._plan.name,
            ", ".join(self._position),
            ", ".join(page.position),
        )
        return True

    def _skew(self, page: LogPage) -> str:
        """Empty unless the producer's clock is noticeably off. Logs when it starts to be."""
        if abs(page.lead) < NOTICEABLE_SKEW / 2:
            self._remark = ""
        elif abs(page.lead) > NOTICEABLE_SKEW and page.idle and not self._remark:
            way = "after" if page.lead > 0 else "before"
            self._remark = f"ticks are stamped {way} they are written"
            seconds = f"{abs(page.lead) / SECOND:,.0f}"
            logger.warning("%s: %s, by %s s.", self._plan.name, self._remark, seconds)
        return self._remark

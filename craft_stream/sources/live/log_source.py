"""A panel fed from a log of ticks, such as a Redis Stream."""

import asyncio
import logging
import time
from contextlib import aclosing

from craft_stream.market.feed import LogFeed, Page, TryAgainError
from craft_stream.market.ticks import Ticks
from craft_stream.market.times import SECOND
from craft_stream.market.watermark import MAX_LEAD, NEVER
from craft_stream.sources.live.bar_publisher import Outlet
from craft_stream.sources.live.config import PanelPlan
from craft_stream.sources.live.network import new_backoff
from craft_stream.sources.live.venue_clock import NOTICEABLE_SKEW

log = logging.getLogger(__name__)


class LogSource:
    """The position in the log commits with each bar, so no tick is skipped or counted twice."""

    def __init__(self, plan: PanelPlan, feed: LogFeed, outlet: Outlet) -> None:
        self._plan = plan
        self._feed = feed
        self._outlet = outlet
        self._position: dict[str, str] = outlet.place.get("position", {})
        self._heard = outlet.builder.watermark
        self._is_joined = bool(self._position)
        self._remark = ""

    async def run(self) -> None:
        await self._outlet.warm_up_from_files()
        if not self._is_joined:
            self._outlet.builder.skip_to(NEVER, follows=False)
        stream, backoff = self._plan.options.feed.stream, new_backoff()
        while True:
            try:
                pages = self._feed.read(stream, self._plan.venue_symbols, self._position)
                async with aclosing(pages):
                    async for page in pages:
                        await self._take(page)
                        backoff.reset()
            except TryAgainError as error:
                delay = backoff.next_delay()
                log.warning("%s: %s. Reconnecting in %.1f s.", self._plan.spec.name, error, delay)
                self._outlet.counters["reconnect"] += 1
                await self._outlet.report(time.time_ns(), NEVER, str(error))
                await asyncio.sleep(delay)

    async def _take(self, page: Page) -> None:
        outlet, builder = self._outlet, self._outlet.builder
        outlet.counters["bad_frame"] += page.bad_entries
        if self._is_another_log(page) or page.lost:
            builder.skip_to(builder.closed_until, follows=False)
            outlet.mark_gap()
        previous = builder.closed_until
        bars = outlet.add(page.trades, None)
        if page.idle and page.now is not None:
            bars += builder.advance(page.now)
        elif page.idle and builder.watermark != NEVER:
            # No more witnesses are coming for now, so a modest step ahead is believed.
            step = max(2 * builder.bar_size, MAX_LEAD)
            bars += builder.add(Ticks.empty(), builder.watermark + step)
        if page.trades:
            self._heard = builder.watermark
        if bars and not self._is_joined:
            self._is_joined = True
            if previous != NEVER and bars[0].time > builder.end_of(previous):
                outlet.mark_gap()
        self._position = page.position
        # By the local clock, old ticks with stamps that run ahead would pass for new ones.
        now = page.now or time.time_ns() + max(page.lead, 0)
        await outlet.publish(bars, now, {"position": page.position})
        # Entries that wait to be read are no silence.
        await outlet.report(now, self._heard if page.idle else NEVER, None, self._skew(page))

    def _is_another_log(self, page: Page) -> bool:
        if not self._position or self._position.keys() == page.position.keys():
            return False
        log.warning(
            "%s: its bars so far came from %s, and now come from %s. For another market, use "
            "another --panel name.",
            self._plan.spec.name,
            ", ".join(self._position),
            ", ".join(page.position),
        )
        return True

    def _skew(self, page: Page) -> str:
        """Empty unless the producer's clock is noticeably off. Logs when it starts to be."""
        if abs(page.lead) < NOTICEABLE_SKEW / 2:
            self._remark = ""
        elif abs(page.lead) > NOTICEABLE_SKEW and page.idle and not self._remark:
            way = "after" if page.lead > 0 else "before"
            self._remark = f"ticks are stamped {way} they are written"
            seconds = f"{abs(page.lead) / SECOND:,.0f}"
            log.warning("%s: %s, by %s s.", self._plan.spec.name, self._remark, seconds)
        return self._remark

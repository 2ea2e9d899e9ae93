"""History that a venue could not give when it was needed."""

import asyncio
from dataclasses import replace

from craft_stream.clock import Clock
from craft_stream.market.bars import Bar
from craft_stream.market.feed import TryAgainError
from craft_stream.sources.live.retries import new_backoff
from craft_stream.sources.live.venues.backfill import Backfill, PastBars
from craft_stream.sources.live.venues.venue_clock import VenueClock

LEAST_WAIT_SECONDS = 30.0


class LateHistory:
    """Keeps asking for the bars in (after, until], and holds the stream's bars back meanwhile.

    The model learns in order of time, so one newer bar would shut the history out for good.
    Holding bars costs nothing until there are enough of them for a forecast.
    """

    def __init__(
        self,
        backfill: Backfill,
        after: int,
        until: int,
        cause: str,
        clock: Clock,
        venue_clock: VenueClock,
    ) -> None:
        self.after = after
        self.until = until
        self.cause = cause
        self.held: list[Bar] = []
        self._clock = clock
        self._started_at = clock.monotonic()
        self.has_gap = False
        """Input was lost after the last bar held."""
        self.fetching = asyncio.create_task(self._fetch(backfill, venue_clock))

    def hold(self, bars: list[Bar]) -> None:
        for bar in bars:
            self.held.append(replace(bar, after_gap=True) if self.has_gap else bar)
            self.has_gap = False

    def delays_a_forecast(self, bars_until_forecast: int) -> bool:
        has_waited = self._clock.monotonic() - self._started_at >= LEAST_WAIT_SECONDS
        return has_waited and len(self.held) >= max(bars_until_forecast, 1)

    async def _fetch(self, backfill: Backfill, venue_clock: VenueClock) -> PastBars | None:
        backoff = new_backoff()
        while True:
            await asyncio.sleep(backoff.next_delay())
            self.until = min(self.until, venue_clock.now())
            try:
                return await backfill.bars(self.after, self.until)
            except TryAgainError as error:
                self.cause = str(error)

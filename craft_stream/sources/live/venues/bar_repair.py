"""Putting right, from a venue's candles, what a bar lacks."""

import logging
from dataclasses import replace

import numpy as np

from craft_stream.market.bars import Bar
from craft_stream.market.feed import TryAgainError
from craft_stream.market.times import format_time
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.backfill import Backfill

logger = logging.getLogger(__name__)


class BarRepair:
    def __init__(self, plan: PanelPlan, backfill: Backfill) -> None:
        self._plan = plan
        self._backfill = backfill
        self._looked_up: set[str] = set()

    async def from_candle(self, bar: Bar) -> Bar:
        """The venue's candle in place of a bar that lacks trades; failing that, only its close."""
        try:
            past = await self._backfill.bars(bar.time - self._plan.bar_size, bar.time)
        except TryAgainError as error:
            logger.warning("%s: going on without a candle: %s.", self._plan.name, error)
            past = None
        if past and past.bars and (candle := past.bars[-1]).time == bar.time:
            agrees = np.isnan(bar.close) | (bar.close == candle.close)
            if agrees.all() or not self._plan.feed.candle_lag:
                close = np.where(np.isnan(candle.close), bar.close, candle.close)
                return replace(candle, close=close, after_gap=False)
        return Bar(bar.time, bar.close)

    async def with_last_prices(
        self, bars: list[Bar], unpriced: list[str], *, are_candles: bool
    ) -> list[Bar]:
        """Give the first bar the last price of each symbol that stopped trading before it.

        A fixed universe waits for every symbol's first price, so a delisted one would hold it up.
        """
        if self._plan.spec.is_open:
            return bars
        for symbol in sorted(set(unpriced) - self._looked_up):
            column = self._plan.venue_symbols.index(symbol)
            if not all(np.isnan(bar.close[column]) for bar in bars):
                continue
            self._looked_up.add(symbol)
            if not (found := await self._backfill.last_price(symbol, bars[-1].time)):
                continue
            price, until = found
            # A long candle that runs past the first bar may hold a later price. Not so if the
            # short candles show that nothing has traded since.
            if until <= bars[0].time or are_candles:
                close = bars[0].close.copy()
                close[column] = price
                bars = [replace(bars[0], close=close), *bars[1:]]
                logger.warning(
                    "%s: %s has not traded since %s or earlier, and may be delisted. It keeps its "
                    "last price, %s, and is flagged stale.",
                    self._plan.name,
                    symbol,
                    format_time(min(until, bars[0].time)),
                    price,
                )
        return bars

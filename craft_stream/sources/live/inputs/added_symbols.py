"""The past prices of symbols that join a live panel."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from math import isnan

from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.market.bars import PastPrices
from craft_stream.market.feed import TryAgainError, UnknownSymbolError
from craft_stream.market.watermark import NEVER
from craft_stream.sources.live.inputs.history_file import open_history_file
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.backfill import Backfill
from craft_stream.sources.live.venues.delistings import Delistings
from craft_stream.sources.live.venues.venue import Venue

logger = logging.getLogger(__name__)


async def fetch_pasts(
    plan: PanelPlan,
    venue: Venue,
    clock: Clock,
    symbols: Sequence[str],
    until: int,
    has_actions: bool,
) -> tuple[dict[str, PastPrices], set[str]]:
    """From the venue's candles, or else from ``--history-file``; and which come adjusted.

    A symbol with no past joins all the same, and is forecast once it has traded for a while.
    """
    pasts: dict[str, PastPrices] = {}
    for symbol in symbols:
        spelt = plan.venue_symbols[plan.spec.symbols.index(symbol)]
        alone = replace(plan, venue_symbols=(spelt,))
        backfill = Backfill(alone, venue, Delistings(alone, list), clock, lambda: has_actions)
        try:
            with suppress(UnknownSymbolError):
                if past := await backfill.bars(NEVER, until):
                    closes = ((bar.time, float(bar.close[0])) for bar in past.bars)
                    pasts[symbol] = [close for close in closes if not isnan(close[1])]
        except TryAgainError as error:
            logger.warning("%s: going on without candles of %s: %s.", plan.name, symbol, error)
    lacking = [symbol for symbol in symbols if not pasts.get(symbol)]
    if lacking and plan.options.feed.history_file and not plan.options.read.has_returns:
        try:
            read, adjusted = await asyncio.to_thread(_from_file, plan, lacking, until)
            return pasts | read, adjusted
        except InputError as error:
            logger.warning("%s: going on without the history file: %s.", plan.name, error)
    return pasts, set()


def _from_file(
    plan: PanelPlan, symbols: Sequence[str], until: int
) -> tuple[dict[str, PastPrices], set[str]]:
    """Only ``--actions`` says that a file's prices are as traded."""
    history = open_history_file(plan)
    present = {symbol for symbol in symbols if symbol in history.symbols}
    adjusted = present & history.report.adjusted if plan.schedule_files.actions else present
    return history.past_prices(sorted(present), until, plan.library_bars), adjusted

"""Warming a new panel up from ``--history-file``."""

import logging
from collections import deque

from craft_stream.errors import InputError
from craft_stream.files.history import open_history
from craft_stream.market.bars import Bar
from craft_stream.sources.live.panel_plans import PanelPlan

logger = logging.getLogger(__name__)


def read_history_file(plan: PanelPlan, after: int, until: int) -> list[Bar]:
    """The newest bars that end in (after, until], enough to fill the library."""
    options = plan.options
    history = open_history(options.feed.history_file, options.read, options.model.returns)
    if not history.timed:
        raise InputError("--history-file has no times, so it cannot be joined to a feed")
    bars = deque(history.bars(), plan.library_bars + 1)
    for warning in history.warnings:
        logger.warning("%s: %s", plan.name, warning)
    # Ticks stop somewhere inside their last bar. So may a download; candles then replace it.
    if bars and (history.from_ticks or plan.candle_size):
        bars.pop()
    return [bar for bar in bars if after < bar.time <= until]

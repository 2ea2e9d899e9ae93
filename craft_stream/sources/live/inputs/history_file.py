"""A live panel's past from ``--history-file``."""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.history import History, open_history
from craft_stream.files.layout.symbols import loose_key
from craft_stream.files.rows.records import MEASURES
from craft_stream.files.schedules.for_history import calendars_for
from craft_stream.market.bars import Bar
from craft_stream.model.calendars import Calendars
from craft_stream.sources.live.panel_plans import PanelPlan

logger = logging.getLogger(__name__)


def open_history_file(plan: PanelPlan) -> History:
    """In an open universe, the file may lack some of the symbols."""
    try:
        history = _open(plan, plan.spec.symbols)
    except InputError:
        held = set(map(loose_key, _open(plan, ()).symbols)) if plan.spec.is_open else set()
        if not (present := [name for name in plan.spec.symbols if loose_key(name) in held]):
            raise
        history = _open(plan, present)
    if not history.timed:
        raise InputError("--history-file has no times, so it cannot be joined to a feed")
    return history


def read_history_file(plan: PanelPlan, after: int, until: int) -> tuple[list[Bar], Calendars]:
    """The newest bars that end in (after, until], enough to fill the library, and their calendars.

    Those leave out the venue's actions, since the file may allow for them already.
    """
    history = open_history_file(plan)
    bars = deque(history.bars(), plan.library_bars + 1)
    calendars, warnings = calendars_for(history, plan.schedule_files.schedule, plan.options.model)
    for warning in warnings:
        logger.warning("%s: %s", plan.name, warning)
    # Ticks stop somewhere inside their last bar. So may a download; candles then replace it.
    if bars and (history.from_ticks or plan.candle_size):
        bars.pop()
    kept = [bar for bar in bars if after < bar.time <= until]
    if len(history.symbols) < len(plan.spec.symbols):
        places = {symbol: column for column, symbol in enumerate(history.symbols)}
        columns = [places.get(symbol, -1) for symbol in plan.spec.symbols]
        kept = [_widened(bar, columns) for bar in kept]
    return kept, calendars


def _open(plan: PanelPlan, symbols: Sequence[str]) -> History:
    options = plan.options
    reading = options.read.model_copy(update={"symbols": tuple(symbols)})
    return open_history(options.feed.history_file, reading, options.model.returns)


def _widened(bar: Bar, columns: list[int]) -> Bar:
    """A column of -1 is filled with NaN."""
    arrays = {name: own for name in MEASURES if (own := getattr(bar, name)) is not None}
    wide: dict[str, Any] = {name: np.append(own, np.nan)[columns] for name, own in arrays.items()}
    return replace(bar, **wide)

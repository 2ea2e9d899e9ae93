"""Reading scheduled events."""

import re
from typing import Any

from craft_stream.files.schedules.named_rows import Columns, NamedRow, read_named_rows
from craft_stream.files.settings import ReadSettings
from craft_stream.files.size_limits import MAX_SYMBOLS
from craft_stream.market.events import Event
from craft_stream.market.times import DAY

_COLUMNS = Columns(
    "events",
    {
        **dict.fromkeys(("name", "event", "eventname", "title"), "name"),
        **dict.fromkeys(("symbols", "symbol", "tickers", "ticker", "currency"), "symbols"),
        **dict.fromkeys(("importance", "impact"), "importance"),
    },
    ({"name"}, {"symbols"}),
    "time,name,symbols",
)
_LONGEST_LIST = 20 * MAX_SYMBOLS  # characters


def read_events(source: Any, settings: ReadSettings) -> list[Event]:
    """A date is given as that day in UTC, and symbols as they are written."""
    return [_event(row) for row in read_named_rows(source, _COLUMNS, settings)]


def _event(row: NamedRow) -> Event:
    if not (name := row.text("name")):
        raise row.refusal("the event has no name")
    listed = row.text("symbols", _LONGEST_LIST)
    symbols = tuple(filter(None, re.split("[ ,;]", listed)))
    end = row.time + DAY if row.is_date else row.time
    return Event(row.time, end, name, symbols, row.text("importance").lower())

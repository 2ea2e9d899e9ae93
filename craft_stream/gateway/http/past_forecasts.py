"""Finding one of the forecasts that Redis keeps, by its ``seq`` or by a time."""

import re
from datetime import date, datetime

from craft_stream.errors import InputError
from craft_stream.gateway.panel_health import CommittedForecast
from craft_stream.gateway.refusal import Refusal
from craft_stream.market.times import from_datetime
from craft_stream.protocol.encoding import seq_and_time
from craft_stream.store.reader import Reader


async def by_seq(reader: Reader, panel: str, seq: int) -> CommittedForecast:
    found = await reader.forecasts(panel, seq - 1, 1)
    if not found:
        raise Refusal("not_found", f"there is no forecast {seq} yet", seq=seq)
    if found[0][0] != seq:
        raise Refusal("not_found", f"forecast {seq} is no longer kept", seq=seq)
    return CommittedForecast(*found[0])


async def by_time(
    reader: Reader, panel: str, text: str, newest: int, timed: bool
) -> CommittedForecast:
    """The forecast of the last bar that had ended by then."""
    moment = _parse(text, timed)
    best = None
    low, high = 1, newest
    while low <= high:
        middle = (low + high) // 2
        found = await reader.forecasts(panel, middle - 1, 1)  # a later one, if that is not kept
        if found and _parse(seq_and_time(found[0][1])[1], timed) <= moment:
            best = CommittedForecast(*found[0])
            low = best.seq + 1
        else:
            high = middle - 1
    # If its successor was lost, that one might be the forecast that was in force.
    if best is None or (
        best.seq < newest
        and _parse(seq_and_time(best.payload)[1], timed) < moment
        and [seq for seq, _ in await reader.forecasts(panel, best.seq, 1)] != [best.seq + 1]
    ):
        raise Refusal("not_found", "no forecast from that time is kept")
    return best


def _parse(text: str, timed: bool) -> int:
    try:
        if not timed:
            return int(text)
        # In a query, the + of an offset arrives as a space.
        text = re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text)
        return from_datetime((date if len(text) <= 10 else datetime).fromisoformat(text))
    except (ValueError, OverflowError):
        form = "ISO 8601 text, such as 2026-01-05T14:30:00Z" if timed else "a step number"
        raise InputError(f"time: give {form}") from None

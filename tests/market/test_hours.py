from datetime import datetime

import numpy as np
import pytest

from craft_stream.errors import InputError
from craft_stream.market.builder import BarBuilder
from craft_stream.market.hours import TradingHours, bar_ends
from craft_stream.market.settings import BarSettings
from craft_stream.market.ticks import Ticks
from craft_stream.market.times import DAY, HOUR, MINUTE, WEEK, format_time, from_datetime


def utc(text):
    return from_datetime(datetime.fromisoformat(text))


def bars_round_the_clock(calendar, start, days, bar):
    times = np.arange(utc(start), utc(start) + days * DAY, 10 * MINUTE)
    builder = BarBuilder(1, bar, BarSettings(calendar=calendar))
    bars = builder.add(Ticks.of(times, 0 * times, np.ones(len(times)))) + builder.finish()
    return [format_time(bar.time)[5:16] for bar in bars], builder.counters["outside_hours"]


def test_a_holiday_a_half_day_and_a_weekend():
    ends, outside = bars_round_the_clock("XNYS", "2025-11-26", 6, DAY)
    assert ends == ["11-26T21:00", "11-28T18:00", "12-01T21:00"]
    assert outside == 6 * 144 - 39 - 21 - 39


def test_the_close_moves_when_the_clocks_change():
    assert bars_round_the_clock("xnys", "2025-03-07", 4, DAY)[0] == ["03-07T21:00", "03-10T20:00"]


def test_the_last_bar_of_a_session_ends_at_its_close():
    ends, _ = bars_round_the_clock("XNYS", "2025-11-26", 1, 4 * HOUR)
    assert ends == ["11-26T16:00", "11-26T20:00", "11-26T21:00"]


def test_a_lunch_break_makes_no_bars():
    ends, _ = bars_round_the_clock("XHKG", "2025-06-02", 1, HOUR)
    assert [end[6:8] for end in ends] == ["02", "03", "04", "06", "07", "08"]


def test_a_session_across_midnight_is_one_daily_bar():
    ends, _ = bars_round_the_clock("XASX", "2025-02-03T12:00", 2, DAY)
    assert ends == ["02-04T05:00", "02-05T05:00"]


def test_a_week_starts_on_monday_and_ends_at_its_last_close():
    assert format_time(bar_ends(utc("2025-11-26"), WEEK)) == "2025-12-01T00:00:00Z"
    assert bars_round_the_clock("XNYS", "2025-11-24", 7, WEEK)[0] == ["11-28T18:00"]


def test_an_unknown_calendar_gets_a_suggestion():
    with pytest.raises(InputError, match="unknown exchange 'XNYSE'; did you mean"):
        TradingHours("XNYSE")

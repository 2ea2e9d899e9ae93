import numpy as np
import pandas as pd
import pytest

from craft_stream.market.times import DAY, HOUR
from craft_stream.model.volatility.closures import ClosureSchedule
from craft_stream.model.volatility.seasonality import Seasonality
from tests.support.markets import START


def session_ends(zone, first, last):
    days = pd.bdate_range(first, last)
    return pd.DatetimeIndex(
        [day + pd.Timedelta(hours=h) for day in days for h in range(10, 17)]
    ).tz_localize(zone)


def next_factors(times, sizes):
    """The factor expected of each bar, one bar before it."""
    seasons, random, expected = Seasonality(2), np.random.default_rng(0), [1.0]
    for time, size in zip(times, sizes, strict=True):
        inputs = np.full((5, 2), np.nan)
        inputs[0] = size * np.abs(random.normal(size=2))
        seasons.update(int(time), inputs, False)
        expected.append(seasons.foresee(1)[0][0, 0])
    return np.array(expected[:-1])


@pytest.mark.parametrize(
    ("zone", "monday"),
    [
        ("America/New_York", "2026-03-09"),
        ("Europe/London", "2026-03-30"),
        ("Asia/Tokyo", "2026-03-09"),
    ],
)
def test_the_opening_bar_is_foreseen_on_the_day_after_a_clock_change(zone, monday):
    ends = session_ends(zone, "2025-06-02", pd.Timestamp(monday) + pd.Timedelta(days=1))
    factors = next_factors(ends.as_unit("ns").asi8, np.where(ends.hour == 10, 3.0, 1.0))
    tuesday = factors[-7:]
    assert tuesday[0] / tuesday[1:].mean() == pytest.approx(3, rel=0.3)
    assert tuesday[1:].max() < 1.5 * tuesday[1:].min()


def test_quiet_weekends_are_learnt():
    hours = np.arange(1, 24 * 7 * 20 + 1)
    weekend = (hours - 1) // 24 % 7 >= 5
    factors = next_factors(START + hours * HOUR, np.where(weekend, 0.4, 1.0))[-168:]
    assert factors[weekend[-168:]].mean() / factors[~weekend[-168:]].mean() < 0.6


def test_the_timetable_foresees_nights_and_weekends_and_shrugs_off_a_holiday():
    ends = session_ends("UTC", "2026-01-05", "2026-02-06")
    times = ends[ends.date != pd.Timestamp("2026-01-23").date()].as_unit("ns").asi8.tolist()
    timetable, wrong = ClosureSchedule(), []
    for i, time in enumerate(times[:-1]):
        timetable.update(time, closed=i > 0 and time - times[i - 1] > HOUR)
        if timetable.upcoming(time, HOUR, 1)[0] != times[i + 1]:
            wrong.append((time - START) // DAY)
    assert wrong == [0, 4, 17]  # the first night, the first weekend, and the holiday


def test_a_trading_calendar_foresees_a_half_day():
    ends = session_ends("UTC", "2026-01-05", "2026-02-06")[:-3].as_unit("ns").asi8.tolist()
    seasons, random = Seasonality(1), np.random.default_rng(0)
    for before, time in zip([0, *ends], ends, strict=False):
        size = (3 if time - before > HOUR else 1) * abs(random.normal())
        seasons.update(time, np.array([[size], *[[np.nan]] * 4]), False)
    monday = ends[-1] + 3 * DAY - 3 * HOUR
    (by_habit, _), (by_calendar, found) = seasons.foresee(3), seasons.foresee(3, [monday])
    assert found.tolist() == [monday, monday + HOUR, monday + 2 * HOUR]
    assert by_calendar[0, 0] > 2 * by_habit[0, 0]

"""Stamps that would put a close before it was known, and rows that are no bars."""

import json

import pandas as pd
import pytest

from craft_stream.files.history import read_history
from tests.support.histories import panel, refusal, walks, write

SPRING = pd.bdate_range("2024-02-19", "2024-04-19", name="Date")
WINTER = pd.bdate_range("2024-01-08", "2024-02-09", name="Date")


def in_utc(dates, zone, hours=0):
    local = (dates + pd.Timedelta(hours=hours)).tz_localize(zone)
    return walks("A", index=local.tz_convert("UTC"))


@pytest.mark.parametrize(
    "zone",
    [
        *("Europe/London", "Europe/Paris", "Europe/Moscow", "Asia/Kolkata", "Asia/Shanghai"),
        *("Asia/Tokyo", "Australia/Sydney", "Pacific/Auckland", "America/New_York", "US/Central"),
    ],
)
def test_local_midnights_in_utc_are_dates(tmp_path, zone):
    frame = in_utc(SPRING, zone)
    epochs = frame.set_axis(frame.index.as_unit("ms").asi8).rename_axis("t")
    for source in (frame, frame[::-1], write(tmp_path, epochs.to_csv())):
        assert panel(source) == panel(walks("A", index=SPRING))
    assert panel(frame, stamp="close")[1].startswith(f"{frame.index[0]:%Y-%m-%dT%H:%M}")


@pytest.mark.parametrize(
    "frame",
    [
        in_utc(WINTER, "America/New_York"),
        in_utc(pd.date_range("2024-03-01", "2024-04-19"), "Europe/Berlin"),
        in_utc(SPRING, "America/New_York", 9.5),
    ],
    ids=["no clock change", "seven days", "the open"],
)
def test_what_may_be_the_start_of_a_day_is_warned_of(frame):
    assert "--stamp open" in read_history(frame).warnings[0]
    moved = read_history(frame, stamp="open")
    assert not moved.warnings
    assert next(iter(moved)).time == (frame.index[0] + pd.Timedelta(days=1)).value


@pytest.mark.parametrize("dates", [SPRING, WINTER], ids=["spring", "winter"])
@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        *(("America/New_York", 16), ("America/New_York", 17), ("Europe/London", 16)),
        *(("Asia/Tokyo", 15), ("Asia/Shanghai", 15), ("Europe/Berlin", 24)),
    ],
)
def test_true_close_times_stay(dates, zone, hours):
    frame = in_utc(dates, zone, hours)
    history = read_history(frame)
    assert [bar.time for bar in history] == frame.index.as_unit("ns").asi8.tolist()
    assert not history.warnings


ROWS = "2024-07-01 12:00,10.5\n2024-07-01 13:00,10.6\n"


@pytest.mark.parametrize(
    ("text", "hour"),
    [
        (f"# timezone=America/New_York\ntime,A\n{ROWS}", 16),
        (f"Time Zone,(GMT-05:00) Eastern Time\n\ntime,A\n{ROWS}", 16),
        (f"All times are in Central European Time\ntime,A\n{ROWS}", 10),
        (f"Prices (UTC+8)\ntime,A\n{ROWS}", 4),
        (f"time,A\nJST,JPY\n{ROWS}", 3),
        (f"Time (New York),A\n{ROWS}", 16),
        (f"Time MSK,A\n{ROWS}", 9),
        ("time,close,tz\n" + ROWS.replace("\n", ",Asia/Tokyo\n"), 3),
        (f"Exported at 10:00 Europe/Paris\ntime,A\n{ROWS}", 12),
        (f"EUR/USD in Japan\ntime,A\n{ROWS}", 12),
    ],
)
def test_a_zone_stated_in_the_file(tmp_path, text, hour):
    assert panel(write(tmp_path, text))[1] == f"2024-07-01T{hour:02}:00:00Z,10.5"


def test_a_zone_in_metadata_gives_way_to_the_flag(tmp_path):
    values = [{"datetime": f"2024-07-01 {hour}:00:00", "close": 10.5} for hour in (12, 13)]
    meta = {"symbol": "AAA", "exchange_timezone": "America/New_York"}
    path = write(tmp_path, json.dumps({"meta": meta, "values": values}))
    assert panel(path)[:2] == ["time,AAA", "2024-07-01T16:00:00Z,10.5"]
    assert panel(path, timezone="UTC")[1] == "2024-07-01T12:00:00Z,10.5"


@pytest.mark.parametrize("top", ["Time zone: IST\ntime,A", "Time (CST),A"])
def test_an_unclear_stated_zone_needs_the_flag(tmp_path, top):
    path = write(tmp_path, f"{top}\n{ROWS}")
    assert "--timezone" in refusal(path)
    assert panel(path, timezone="UTC+8")[1] == "2024-07-01T04:00:00Z,10.5"


def lines_at(freq, pattern, count=30, columns=1):
    dates = pd.date_range(
        end="2024-02-02 15:00" if "h" in freq else "2024-02-02", periods=count, freq=freq
    )
    return [f"{date:{pattern}}" + f",{10 + n % 7 / 10}" * columns for n, date in enumerate(dates)]


CANDLES = "date,open,high,low,close"
LIVE_ROWS = {
    "dates": (CANDLES, lines_at("B", "%F", columns=4), "2024-02-02 16:00:01-05:00"),
    "another zone": (CANDLES, lines_at("B", "%F", columns=4), "2024-02-03 02:30:01+05:30"),
    "a long file": (CANDLES, lines_at("B", "%F", 1500, 4), "2024-02-02 16:00:00-05:00"),
    "zoned midnights": ("date,close", lines_at("B", "%F 00:00-05:00"), "2024-02-02 20:00-05:00"),
    "a price at UTC midnight": (
        "date,price",
        lines_at("D", "%F 00:00 UTC"),
        "2024-02-02 13:27:09 UTC",
    ),
    "closes": ("date,A", lines_at("B", "%F 21:00Z"), "2024-02-02 21:15Z"),
    "hours": (CANDLES, lines_at("h", "%F %R", columns=4), "2024-02-02 15:23:11"),
    "hours, on the minute": (CANDLES, lines_at("h", "%F %R", columns=4), "2024-02-02 15:30"),
    "weeks": (CANDLES, lines_at("W-MON", "%F", columns=4), "2024-02-02"),
    "months": (CANDLES, lines_at("MS", "%F", columns=4), "2024-02-16"),
}


@pytest.mark.parametrize("kind", LIVE_ROWS)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_live_row_adds_no_bar(tmp_path, kind, direction):
    header, lines, stamp = LIVE_ROWS[kind]
    clean = read_history(write(tmp_path, "\n".join([header, *lines])))
    lines = [*lines, stamp + ",10.55" * header.count(",")]
    history = read_history(write(tmp_path, "\n".join([header, *lines[::direction]])))
    assert panel(history) == panel(clean)
    assert (history.counters, clean.counters) == ({"live_row": 1}, {})


def test_each_symbol_has_its_live_row_and_a_new_day_is_kept(tmp_path):
    rows = [f"{symbol},{line}" for symbol in "AB" for line in lines_at("B", "%F")]
    rows += ["A,2024-02-02 16:00:01-05:00,11", "B,2024-02-05 19:59:00-05:00,12"]
    path = write(tmp_path, "\n".join(["symbol,date,close", *rows]))
    assert panel(path)[-2:] == ["2024-02-02,10.1,10.1", "2024-02-05,,12.0"]
    assert panel(path, symbols="A")[-1] == "2024-02-02,10.1"


def test_a_short_last_bar_of_each_day_is_no_live_row():
    hours = ["14:30", "15:30", "16:30", "17:30", "18:00"]
    index = pd.to_datetime([f"2024-01-{day} {hour}" for day in (16, 17, 18) for hour in hours])
    assert len(read_history(walks("A", index=index))) == 15

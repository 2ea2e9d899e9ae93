"""What a stamp means."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from craft_stream.files.cells.stamps import NAIVE, read_stamps
from craft_stream.files.history import read_history
from tests.support.histories import panel, refusal, write


def times(source, **settings):
    return [line.split(",")[0] for line in panel(source, **settings)[1:]]


def closes_at(stamps, header="time,A"):
    return header + "".join(f"\n{stamp},{10 + n / 100}" for n, stamp in enumerate(stamps))


def candles_at(stamps):
    return "date,open,high,low,close" + "".join(f"\n{stamp},10,11,9,10" for stamp in stamps)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-02-29T13:05:07.123456789Z", "2024-02-29 13:05:07.123456789"),
        ("2024-02-29 13:05:07+05:30", "2024-02-29 07:35:07"),
        ("2024-02-29 13:05-05:00", "2024-02-29 18:05"),
        ("2024-02-29_13-05-07", "2024-02-29 13:05:07"),
        ("2024.02.29D13:05:07.5", "2024-02-29 13:05:07.5"),
        ("29.02.2024 13:05:07.000 GMT-0400", "2024-02-29 17:05:07"),
        ("Thu, 29 Feb 2024 13:05:07 EST", "2024-02-29 18:05:07"),
        ("Feb 3rd, 2024 12:05 AM", "2024-02-03 00:05"),
        ("3. März 2024", "2024-03-03"),
        ("3 août 99", "1999-08-03"),
        ("2020-03-13 08-PM", "2020-03-13 20:00"),
        ("2024/2/3 24:00", "2024-02-04"),
        ("2024-02", "2024-02-29"),
    ],
)
def test_spellings(text, expected):
    [local], [offset], [valid] = read_stamps([text], "dmy")
    assert valid
    assert local - (0 if offset == NAIVE else offset) == pd.Timestamp(expected).value


def test_impossible_stamps_are_invalid():
    texts = ["2023-02-29", "2024-13-01", "2024-01-00", "2024-01-01 25:00", "9999-01-01", "", "x"]
    assert not read_stamps(texts, "dmy").valid.any()


def test_zones_agree_with_pandas(tmp_path):
    rng = np.random.default_rng(1)
    utc = pd.to_datetime(np.unique(rng.integers(1e9, 1.7e9, 500)), unit="s", utc=True)
    for zone in ("America/New_York", "Australia/Lord_Howe"):
        local = utc.tz_convert(zone).tz_localize(None)
        clear = local.tz_localize(zone, ambiguous="NaT").notna()
        history = read_history(write(tmp_path, closes_at(local[clear])), timezone=zone)
        assert [bar.time for bar in history] == utc[clear].as_unit("ns").asi8.tolist()


def test_a_date_closes_at_the_end_of_its_day(tmp_path):
    [bar, _] = read_history(write(tmp_path, closes_at(["2024-01-02", "2024-01-03"])))
    assert bar.time == pd.Timestamp("2024-01-03").value


def test_midnight_in_utc_is_a_close_time(tmp_path):
    stamps = ["2024-01-02T00:00:00Z", "2024-01-03T00:00:00Z"]
    assert times(write(tmp_path, closes_at(stamps))) == stamps


def test_ambiguous_dates_need_a_flag(tmp_path):
    path = write(tmp_path, closes_at(["01/02/2024", "02/02/2024"]))
    assert "--date-order" in refusal(path)
    assert times(path, date_order="dmy") == ["2024-02-01", "2024-02-02"]
    assert times(path, date_order="mdy") == ["2024-01-02", "2024-02-02"]


def test_a_late_row_or_another_file_settles_the_order(tmp_path):
    stamps = [datetime(2024, 2, 1) + timedelta(minutes=5 * n) for n in range(3500)]
    path = write(tmp_path, closes_at(f"{stamp:%d/%m/%Y %H:%M}" for stamp in stamps))
    assert times(path)[0] == "2024-02-01T00:00:00Z"
    days = [write(tmp_path, closes_at([f"02/{day}/2024"]), f"{day}.csv") for day in (12, 13)]
    assert times(days) == ["2024-02-12", "2024-02-13"]


FALL_BACK = [f"2023-11-05 {hour}:00" for hour in ("00", "01", "01", "02")]


@pytest.mark.parametrize("direction", [1, -1])
def test_order_settles_a_repeated_hour(tmp_path, direction):
    header, *rows = closes_at(FALL_BACK).split("\n")
    path = write(tmp_path, "\n".join([header, *rows[::direction]]))
    assert "--timezone" in refusal(path)
    expected = [f"2023-11-05T0{4 + n}:00:00Z,{10 + n / 100}" for n in range(4)]
    assert panel(path, timezone="America/New_York")[1:] == expected


def test_an_hour_seen_once_needs_a_flag(tmp_path):
    path = write(tmp_path, closes_at(FALL_BACK[:2]))
    assert "line 3" in (message := refusal(path, timezone="US/Eastern"))
    assert "--repeated-hour" in message
    assert times(path, timezone="US/Eastern", repeated_hour="first")[1][11:13] == "05"
    assert times(path, timezone="US/Eastern", repeated_hour="second")[1][11:13] == "06"


def test_ticks_of_a_repeated_hour_are_not_shuffled(tmp_path):
    stamps = [f"2023-11-05 01:{minute}:07" for minute in ("10", "50", "05", "55")]
    path = write(tmp_path, closes_at(stamps, "time,price"))
    assert "--timezone" in refusal(path)
    assert panel(path, timezone="America/New_York", bar="1h")[1:] == [
        "2023-11-05T06:00:00Z,10.01",
        "2023-11-05T07:00:00Z,10.03",
    ]


def test_a_skipped_hour_is_a_bad_row(tmp_path):
    path = write(tmp_path, closes_at(["2024-03-10 01:30", "2024-03-10 02:30"]))
    assert "line 3" in refusal(path, timezone="America/New_York")


def test_the_header_may_state_the_zone(tmp_path):
    path = write(tmp_path, closes_at(["2024-07-01 12:00", "2024-07-01 13:00"], "Time (EET),A"))
    assert times(path)[0] == "2024-07-01T09:00:00Z"


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        (["2024-01-01", "2024-01-08", "2024-01-15"], ["2024-01-07", "2024-01-14", "2024-01-21"]),
        (["2024-01-05", "2024-01-12", "2024-01-19"], ["2024-01-05", "2024-01-12", "2024-01-19"]),
        (["2024-01-01", "2024-02-01", "2024-03-01"], ["2024-01-31", "2024-02-29", "2024-03-31"]),
        (["2024-01-31", "2024-02-29", "2024-03-28"], ["2024-01-31", "2024-02-29", "2024-03-28"]),
    ],
)
def test_weekly_and_monthly_candles_are_not_known_early(tmp_path, stamps, expected):
    assert times(write(tmp_path, candles_at(stamps))) == expected


def test_stamp_overrides_the_convention(tmp_path):
    stamps = ["2024-01-02T10:00:00Z", "2024-01-02T10:05:00Z"]
    assert times(write(tmp_path, candles_at(stamps)), stamp="close") == stamps
    assert times(write(tmp_path, closes_at(stamps)), stamp="open")[0] == stamps[1]


def test_rounded_epochs_give_way_to_a_date_column_or_are_refused(tmp_path):
    rows = [(f"{1705415400000 + n * 60000:.5E}", f"2024-01-16 14:{30 + n}") for n in range(20)]
    assert "rounded" in refusal(write(tmp_path, closes_at([unix for unix, _ in rows])))
    path = write(tmp_path, closes_at(map(",".join, rows), "unix,date,A"))
    assert times(path)[-1] == "2024-01-16T14:49:00Z"


@pytest.mark.parametrize("text", ["step,A\n1,5.5\n2,6.5", "A\n5.5\n6.5", ",A\n1,5.5\n2,6.5"])
def test_a_file_with_no_times_counts_steps(tmp_path, text):
    history = read_history(path := write(tmp_path, text))
    assert (history.timed, history.bar_size) == (False, None)
    assert panel(history) == ["time,A", "1,5.5", "2,6.5"]
    assert "no times" in refusal(path, bar="1h")


@pytest.mark.parametrize("ticker", ["IT", "NI", "NIT", "T", "N"])
def test_a_first_column_of_whole_prices_is_not_taken_for_row_numbers(tmp_path, ticker):
    path = write(tmp_path, f"{ticker},B\n410,20\n412,21\n409,22")
    assert panel(path) == [f"time,{ticker},B", "1,410.0,20.0", "2,412.0,21.0", "3,409.0,22.0"]


@pytest.mark.parametrize("letter", "nitNIT")
def test_a_letter_may_name_the_row_numbers(tmp_path, letter):
    assert panel(write(tmp_path, f"{letter},B\n7,20\n8,21")) == ["time,B", "7,20.0", "8,21.0"]


@pytest.mark.parametrize("header", ["time,A", "when,A"])
def test_unreadable_times_never_pass_for_no_times(tmp_path, header):
    assert "is not a time" in refusal(write(tmp_path, closes_at(["2024W01", "2024W02"], header)))

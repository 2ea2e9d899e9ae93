"""Merging, resampling and market sense."""

import numpy as np
import pandas as pd
import pytest

from craft_stream.files.history import read_history
from craft_stream.market.times import HOUR
from craft_stream.python_api.forecaster import Forecaster
from craft_stream.samples import sample_path
from tests.support.histories import panel, refusal, write


def candles(index, seed=0):
    rng = np.random.default_rng(seed)
    close = (100 * np.exp(rng.normal(0, 0.002, len(index)).cumsum())).round(3)
    columns = {"open": close, "high": close + 0.5, "low": close - 0.25, "close": close}
    return pd.DataFrame(columns | {"volume": rng.integers(1, 99, len(index))}, index.rename("time"))


def column(history, name):
    return np.array([getattr(bar, name) for bar in history])


def test_files_merge_by_symbol_and_day(tmp_path):
    for symbol, day, price in (("BTC-USD", 3, 2), ("BTC-USD", 2, 1), ("ETH-USD", 3, 7)):
        write(tmp_path, f"date,close\n2024-01-0{day},{price}", f"{symbol}-1d-2024-01-0{day}.csv")
    write(tmp_path, "date,close\n2024-01-04,9", "SOL/2024/01.csv")
    write(tmp_path, "abc", "BTC-USD.zip.CHECKSUM")
    assert panel(tmp_path) == [
        "time,BTC-USD,ETH-USD,SOL",
        *("2024-01-02,1.0,,", "2024-01-03,2.0,7.0,", "2024-01-04,,,9.0"),
    ]


def test_files_that_differ_beyond_their_dates_stay_apart(tmp_path):
    names = ("BTC_spot", "BTC_futures", "stock_1", "stock_2")
    paths = [write(tmp_path, "date,close\n2024-01-02,1", f"{name}.csv") for name in names]
    assert read_history(paths).symbols == names


def test_symbols_picks_and_orders(tmp_path):
    path = write(tmp_path, "date,A,EUR/USD,C\n2024-01-02,1,2,-3\n2024-01-03,4,5,oops\n")
    assert panel(path, symbols="eurusd,a")[:2] == ["time,EUR/USD,A", "2024-01-02,2.0,1.0"]
    assert "'Z'" in (message := refusal(path, symbols="A,Z"))
    assert "EUR/USD" in message


def test_resampling_agrees_with_pandas(tmp_path):
    minutes = pd.date_range("2024-01-02 00:07", periods=30_000, freq="min")
    frame = candles(minutes[np.random.default_rng(1).random(len(minutes)) < 0.4])
    history = read_history(frame, bar="1h")
    frame["variance"] = frame.close.diff() ** 2
    rules = {"close": "last", "high": "max", "low": "min", "volume": "sum", "variance": "sum"}
    expected = frame.resample("1h", label="right").agg(rules).dropna()
    assert column(history, "time").tolist() == expected.index.as_unit("ns").asi8.tolist()
    for name in rules:
        np.testing.assert_allclose(column(history, name)[:, 0], expected[name], rtol=1e-9)
    assert "shorter" in refusal(frame, bar="10s")


def test_mixed_bar_sizes_become_the_longest():
    hourly = candles(pd.date_range("2024-01-02", periods=72, freq="h"))
    daily = candles(pd.date_range("2024-01-02", periods=3), seed=1)
    history = read_history({"H": hourly, "D": daily})
    assert history.symbols == ("H", "D")
    assert column(history, "close").T.tolist() == [[*hourly.close[23::24]], [*daily.close]]
    assert "1h and 1d" in history.warnings[0]


def test_calendar_drops_closed_hours_and_ends_a_half_day_early():
    frame = candles(pd.date_range("2023-11-22", "2023-11-25", freq="30min", inclusive="left"))
    history = read_history(frame, calendar="XNYS")
    assert (len(history), history.counters["outside_hours"]) == (13 + 7, 144 - 20)
    assert panel(frame, calendar="XNYS", bar="1d")[1:] == [
        f"2023-11-22T21:00:00Z,{frame.close['2023-11-22 20:30']}",
        f"2023-11-24T18:00:00Z,{frame.close['2023-11-24 17:30']}",
    ]


def test_adjusted_closes_scale_the_range(tmp_path):
    path = write(tmp_path, "Date,Open,High,Low,Close,Adj Close,Volume\n2024-01-02,9,12,8,10,5,7")
    [bar] = read_history(path)
    assert [*bar.close, *bar.high, *bar.low, *bar.volume] == [5, 6, 4, 7]


def test_a_volume_file_is_found_once(tmp_path):
    path = write(tmp_path, "time,A,B\n2024-01-02,1,2\n2024-01-03,3,4", "p.csv")
    other = write(tmp_path, "time,B,A\n2024-01-02,0,10\n2024-01-03,,30", "p.volume.csv")
    for source in (path, [other, path], tmp_path, str(tmp_path / "*.csv")):
        history = read_history(source)
        assert column(history, "close").tolist() == [[1, 2], [3, 4]]
        np.testing.assert_array_equal(column(history, "volume"), [[10, 0], [30, np.nan]])


def test_a_split_is_warned_of_and_a_crash_is_not():
    closes = candles(pd.date_range("2020-01-01", periods=200))[["close"]]
    after = np.arange(200) >= 120
    split = read_history(closes.mul(np.where(after, 1 / 4, 1), axis=0))
    assert "2020-04-30" in split.warnings[0] and "4-for-1" in split.warnings[0]
    crash = read_history(closes.mul(np.where(after, 0.8, 1), axis=0))
    assert not crash.warnings
    assert [jump.time for jump in crash.quality.jumps()] == [pd.Timestamp("2020-05-01").value]


def test_late_early_and_empty_symbols_are_named():
    close = candles(pd.date_range("2020-01-01", periods=100)).close
    history = read_history(
        pd.DataFrame({"A": close, "L": close[50:], "E": close[:50], "N": np.nan})
    )
    assert history.symbols == ("A", "L", "E")
    text = "\n".join(history.warnings)
    assert all(part in text for part in ("late: L (2020-02-20)", "early: E (2020-02-19)", ": N"))


def test_prices_that_cross_zero_point_to_differences(tmp_path):
    path = write(tmp_path, "date,WTI\n2020-04-17,18.3\n2020-04-20,(36.98)\n2020-04-21,0")
    assert "line 3" in (message := refusal(path)) and "--returns difference" in message
    assert column(read_history(path, returns="difference"), "close")[:, 0].tolist()[1] == -36.98
    assert read_history(path, skip_bad_rows=True).counters["invalid_price"] == 2


def test_duplicates(tmp_path):
    rows = "date,A\n2024-01-02,1\n2024-01-03,2\n2024-01-02,1\n"
    assert read_history(write(tmp_path, rows)).counters == {"duplicate": 1}
    path = write(tmp_path, rows + "2024-01-03,3")
    assert all(part in refusal(path) for part in ("line 5", "line 3", "--duplicates"))
    assert panel(path, duplicates="first")[2] == "2024-01-03,2.0"
    assert panel(path, duplicates="last")[2] == "2024-01-03,3.0"


def test_a_workbook_with_a_sheet_a_symbol(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Prices"]}).to_excel(book, sheet_name="Notes", index=False)
        for seed, name in enumerate(("AAA", "BBB")):
            candles(pd.date_range("2024-01-02", periods=5), seed).to_excel(book, sheet_name=name)
    assert read_history(path).symbols == ("AAA", "BBB")
    assert panel(path, sheet="bbb")[1].split(",")[1] == panel(path)[1].split(",")[2]
    assert "'AAA'" in refusal(path, sheet="nope")


@pytest.mark.parametrize("swap", [False, True])
def test_frames_with_two_levels_and_a_zone(tmp_path, swap):
    index = pd.date_range("2024-03-09", periods=60, freq="h", tz="America/New_York")
    frame = pd.concat({"A": candles(index), "B": candles(index, 1)}, axis=1)
    expected = frame.xs("close", axis=1, level=1).to_numpy()
    frame = frame.swaplevel(axis=1) if swap else frame
    frame.to_parquet(tmp_path / "x.parquet")
    for source in (frame, tmp_path / "x.parquet"):
        history = read_history(source)
        assert history.symbols == ("A", "B")
        np.testing.assert_array_equal(column(history, "close"), expected)
        np.testing.assert_array_equal(column(history, "time"), index.as_unit("ns").asi8 + HOUR)


def test_bars_repeat_and_feed_a_forecaster():
    history = read_history(sample_path("paper_panel.csv"))
    assert read_history(history) is history
    np.testing.assert_array_equal(column(history, "close"), column(history, "close"))
    assert history.progress == 1
    forecaster = Forecaster(history.symbols, warmup=200)
    for bar in history:
        forecaster.learn_one(bar)
    assert forecaster.forecast().last.tolist() == bar.close.tolist()

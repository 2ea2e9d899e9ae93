"""Tick files, raw frames and recordings."""

import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from craft_stream.files.assemble.spool import Spool
from craft_stream.files.formats.csv import DelimitedTable
from craft_stream.files.history import read_history
from craft_stream.files.rows.records import TICK
from craft_stream.market.bars import Bar
from craft_stream.market.recording import Recorder
from craft_stream.market.ticks import Ticks
from craft_stream.market.times import MINUTE, SECOND
from tests.support.histories import panel, refusal, write

START = 1_705_415_400 * SECOND


def tape(count, seed=0):
    rng = np.random.default_rng(seed)
    symbols = rng.integers(0, 3, count)
    walk = np.exp(rng.normal(0, 1e-5, count).cumsum())
    return pd.DataFrame(
        {
            "time": START // 10**6 + rng.integers(0, 60, count).cumsum(),
            "symbol": np.array(["A", "B", "C"])[symbols],
            "price": ((symbols + 1) * 50 * walk).round(4),
            "size": rng.integers(1, 500, count),
        }
    )


def saved(frame, path, **options):
    frame.to_csv(path, index=False, **options)
    return path


def test_real_ticks_agree_with_pandas(shared):
    path = shared / "data/ticks/us_trades_20131007.csv.gz"
    trades = pd.read_csv(path, parse_dates=["time"])
    ends = (trades.time.dt.floor("10s") + pd.Timedelta("10s")).dt.as_unit("ns").astype("int64")
    expected = trades.groupby([ends, "symbol"]).price.last().unstack()
    for bad_print in (0, 0.005):
        history = read_history(path, bar="10s", bad_print=bad_print)
        closes = pd.DataFrame.from_dict({bar.time: bar.close for bar in history}, orient="index")
        differing = closes.fillna(0).to_numpy() != expected.reindex(closes.index).fillna(0)
        assert history.ticks == len(trades) and set(expected.index) <= set(closes.index)
        assert differing.sum().sum() <= history.counters.get("bad_print", 0) <= bad_print * 1e5


def test_order_and_speed_of_reading_change_no_bar(tmp_path, monkeypatch):
    frame = tape(45_000)  # more than one run of text
    expected = panel(path := saved(frame, tmp_path / "a.csv"), bar="10s")
    by_symbol = frame.sort_values("symbol", kind="stable")
    assert panel(saved(by_symbol, tmp_path / "b.csv"), bar="10s") == expected
    assert (
        panel(saved(frame[::-1], tmp_path / "c.csv", sep=";", decimal=","), bar="10s") == expected
    )
    stamps = pd.to_datetime(frame.time, unit="ms").dt.strftime("%b %-d %Y %-H:%M:%S.%f")
    assert panel(saved(frame.assign(time=stamps), tmp_path / "d.csv"), bar="10s") == expected
    monkeypatch.setattr(DelimitedTable, "_bulk_block", lambda *_: None)
    assert panel(path, bar="10s") == expected


def iso_lines(count, zone, style):
    frame = tape(count)
    times = pd.to_datetime(frame.time, unit="ms", utc=True).dt.tz_convert(zone)
    stamps = np.datetime_as_string(times.dt.tz_localize(None).to_numpy(), "ms")
    return frame.assign(time=np.char.add(stamps, style)).to_csv(index=False).splitlines()


@pytest.mark.parametrize(
    ("zone", "style"), [("UTC", "Z"), ("Asia/Kolkata", "+05:30"), ("America/New_York", "")]
)
def test_iso_stamps_in_bulk_give_the_bars_of_their_epochs(tmp_path, zone, style):
    expected = panel(saved(tape(10_000), tmp_path / "epochs.csv"), bar="10s")
    lines = iso_lines(10_000, zone, style)
    given = {} if style else {"timezone": zone}
    assert panel(write(tmp_path, "\n".join(lines)), bar="10s", **given) == expected
    lines[9000] = lines[9000].rpartition(",")[0] + ",NA"
    assert panel(write(tmp_path, "\n".join(lines)), bar="10s", **given) == expected


@pytest.mark.parametrize("stamp", ["2924-01-16T14:34:00.000Z", "2024-02-30T14:34:00.000Z", ""])
def test_a_bad_iso_stamp_in_bulk_has_its_line(tmp_path, stamp):
    lines = iso_lines(10_000, "UTC", "Z")
    lines[9000] = f"{stamp},A,50,1"
    assert "line 9001:" in refusal(write(tmp_path, "\n".join(lines)))


@pytest.mark.parametrize("row", ["17054154OO000,A,1,1", "1705415400000,,1,1", "1705415400000,A"])
def test_a_bad_row_deep_in_a_file_has_its_line(tmp_path, row):
    lines = tape(45_000).to_csv(index=False).splitlines()
    lines[44_000] = row
    path = write(tmp_path, "\n".join(lines))
    assert "line 44001:" in refusal(path)
    history = read_history(path, skip_bad_rows=True)
    assert (history.ticks, history.counters["bad_row"]) == (44_999, 1)


def test_faulty_ticks_are_counted_and_change_no_close(tmp_path):
    frame = tape(4000).rename_axis("id").reset_index()
    clean = read_history(saved(frame, tmp_path / "clean.csv"), bar="10s")
    wrong = frame.iloc[[500] * 6].assign(id=range(9000, 9006))
    wrong["price"] = [0, -1, np.inf, np.nan, 50, 50]
    wrong["time"] += np.array([0, 0, 0, 0, 10**12, -(10**11)])
    dirty = pd.concat([frame[:1000], wrong, frame[990:2000], frame[2010:], frame[2000:2010]])
    history = read_history(saved(dirty, tmp_path / "dirty.csv"), bar="10s")
    assert panel(history) == panel(clean)
    assert history.counters.pop("out_of_order") >= 3
    assert history.counters == {"invalid_price": 4, "far_future": 1, "late": 1, "duplicate": 10}


def test_an_unknown_column_that_separates_prices_is_the_symbol():
    frame = tape(500).rename(columns={"symbol": "thing"}).assign(side=["buy", "sell"] * 250)
    assert read_history(frame).symbols == ("A", "B", "C")
    assert read_history(frame[frame.thing == "A"]).symbols == ("price",)


def test_ticks_merge_with_bars(tmp_path):
    bars = write(tmp_path, "time,X\n2024-01-16T14:31:00Z,5\n2024-01-16T14:32:00Z,6", "x.csv")
    ticks = saved(tape(3000), tmp_path / "ticks.csv")
    expected = [line.split(",") for line in panel(ticks)]
    merged = [line.split(",") for line in panel([bars, ticks])]
    assert [row[:1] + row[2:] for row in merged] == expected
    assert [row[1] for row in merged] == ["X", "5.0", "6.0"]


def test_the_spool_sorts_like_numpy():
    rng = np.random.default_rng(2)
    records = np.zeros(200_000, TICK)
    records["time"], records["id"] = rng.integers(0, 9000, len(records)), range(len(records))
    spool = Spool(TICK)
    for rank, batch in enumerate(np.array_split(records, 13)):
        spool.add(batch, (0, rank))
    windows = list(spool.windows())
    assert len(windows) > 2
    assert (np.concatenate(windows)["id"] == records["time"].argsort(kind="stable")).all()


def test_memory_is_flat_over_ten_times_the_ticks(tmp_path):
    header, day = tape(200_000).to_csv(index=False).split("\n", 1)  # fills the read-ahead
    days = [f"\n{day.rstrip()}".replace("\n1705", f"\n17{n:02}") for n in range(10)]
    paths = [write(tmp_path, header + "".join(days[:n]), f"{n}.csv") for n in (1, 10)]
    read_history(paths[0])
    peaks = []
    for path in paths:
        tracemalloc.start()
        ticks = read_history(path, bar="1m").ticks
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert ticks == 2_000_000
    assert peaks[1] - peaks[0] < ticks * 2


def test_reading_loads_no_library_that_it_does_not_need(tmp_path):
    frame = tape(12_000)
    frame.assign(time=pd.to_datetime(frame.time, unit="ms")).to_parquet(tmp_path / "x.parquet")
    wide = write(tmp_path, "date,A\n2024-01-02,1", "wide.csv")
    script = (
        "import sys; from craft_stream.files.history import read_history\n"
        "for path in sys.argv[1:]:\n"
        "    read_history(path); print(*sorted({'pandas', 'pyarrow'} & set(sys.modules)))"
    )
    paths = [wide, saved(frame, tmp_path / "x.csv"), tmp_path / "x.parquet"]
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["", "pyarrow", "pyarrow"], done.stderr


@pytest.mark.parametrize(
    ("format", "name", "ticks"),
    [
        ("binance", "binance_trade_2026", 225),
        ("coinbase", "coinbase_matches_2026", 259),
        ("kraken", "kraken_v2_trade_2026", 13),
    ],
)
def test_raw_frames(shared, format, name, ticks):
    path = shared / f"feeds/{name}.jsonl"
    assert read_history(path, format=format, bar="1s").ticks == ticks
    assert "no trades" in refusal(path, format="alpaca")
    assert panel(path) == panel(path, format=format)


def test_alpaca_frames_honour_cancels_and_count_bad_frames(tmp_path):
    trade = {"T": "t", "S": "AAPL", "x": "V", "s": 1, "c": ["@"], "z": "C"}
    frames = [
        [trade | {"i": n, "p": 100 + n / 100, "t": f"2024-01-16T14:30:0{n}Z"}] for n in (1, 2)
    ]
    frames.append([frames[1][0] | {"T": "x", "a": "C"}])
    path = write(tmp_path, "\n".join([*map(json.dumps, frames), "{oops"]))
    history = read_history(path, format="alpaca", symbols="aapl")
    assert panel(history) == ["time,AAPL", "2024-01-16T14:31:00Z,100.01"]
    assert history.counters["bad_frame"] == 1


def test_a_recording_gives_the_live_bars_or_others(tmp_path):
    recorder = Recorder(path := tmp_path / "run.jsonl", ["B", "A"], MINUTE, None)
    for n in range(4):
        recorder.ticks(Ticks.of([START + n * MINUTE] * 2, [0, 1], [20 + n / 50, 10], [1, 1]))
        close = np.array([20 + n / 50, np.nan if n == 1 else 10])
        recorder.bar(Bar(START + (n + 1) * MINUTE, close, np.ones(2), after_gap=n == 2))
    recorder.close()
    history = read_history(path)
    assert (history.symbols, history.ticks) == (("B", "A"), 8)
    assert [bar.after_gap for bar in history] == [False, False, True, False]
    assert np.isnan(list(history)[1].close[1])
    assert panel(path, bar="2m", symbols="B")[1:] == [
        *("2024-01-16T14:32:00Z,20.02", "2024-01-16T14:34:00Z,20.06")
    ]
    assert panel(path, bar="30s")[1] == "2024-01-16T14:30:30Z,20.0,10.0"

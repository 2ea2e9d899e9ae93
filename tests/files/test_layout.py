"""Names that could mislead."""

import numpy as np
import pandas as pd
import pytest

from craft_stream.files.history import read_history
from tests.support.histories import panel, refusal, walks, write


@pytest.mark.parametrize(
    "names",
    [
        *("PX SPY", "COIN SPY", "SPY TS DT DAY BAR", "BID MID A B C", "T V S", "NAV IDX ID"),
        *("Fund Index", "Index", "SPX SPX_Vol Vol"),
        "O H L C V A B D E F G I J K LOW OPEN MAX",
    ],
)
def test_tickers_that_are_also_column_names_stay_symbols(tmp_path, names):
    walks(names.split()).to_csv(path := tmp_path / "x.csv")
    assert read_history(path).symbols == tuple(names.split())


def test_volumes_in_a_wide_table_are_not_symbols():
    for names, volumes in (("A,Volume", [7]), ("A,B,B Volume", [np.nan, 7])):
        frame = walks(names.split(","))
        frame.iloc[:, -1] = 7
        history = read_history(frame)
        assert (history.symbols, history.warnings) == (tuple(frame.columns[:-1]), [])
        np.testing.assert_array_equal(next(iter(history)).volume, volumes)


def test_ids_and_parts_of_dates_in_a_wide_table_are_left_out_with_a_warning():
    frame = walks(["A", "B"]).assign(id=range(1, 61), Year=2024, Volume=7)
    history = read_history(frame)
    assert history.symbols == ("A", "B")
    assert history.warnings[0].endswith("not prices: 'id', 'Year', 'Volume'")


def test_a_date_in_three_columns_is_not_taken_for_steps(tmp_path):
    path = write(tmp_path, "Year,Month,Day,A\n2024,1,31,1.5\n2024,2,1,1.6")
    assert "join them into one date" in refusal(path)


def test_a_conflict_points_to_an_unrecognised_symbol_column(tmp_path):
    path = write(tmp_path, "Date,Fund,NAV,Units\n2024-01-02,X,1.5,9\n2024-01-02,Y,2.5,8")
    assert "--columns" in refusal(path)
    assert read_history(path, columns="time,symbol,close,_").symbols == ("X", "Y")


def test_symbols_that_happen_to_keep_a_candles_order_stay_symbols():
    frame = walks(list("WXYZ"), seed=3)
    frame["X"], frame["Y"] = frame.max(axis=1) + 1, frame.min(axis=1) - 1
    assert read_history(frame).symbols == tuple("WXYZ")


def test_candles_in_an_unknown_language_are_known_by_their_values():
    close = walks(["x"])["x"]
    columns = {"avaus": close.shift().bfill(), "ylin": close + 4, "alin": close - 4, "loppu": close}
    history = read_history(pd.DataFrame(columns))
    assert [bar.close.item() for bar in history] == close.tolist()
    assert "'loppu' is the close" in history.warnings[0]


def test_a_first_row_whose_symbol_is_a_time_word_is_data(tmp_path):
    rows = "".join(f"\n170541540{n},TS,20.5,1" for n in range(5))
    assert read_history(write(tmp_path, "time,symbol,price,size" + rows)).ticks == 5


def test_a_file_may_be_named_after_a_ticker_that_is_a_word(tmp_path):
    assert panel(write(tmp_path, "date,close\n2024-01-02,1", "SPOT_daily.csv"))[0] == "time,SPOT"


def test_an_unclear_zone_needs_a_flag(tmp_path):
    path = write(tmp_path, "time,A\n2024-01-02 10:00 IST,1")
    assert "--timezone" in refusal(path)
    assert panel(path, timezone="Asia/Kolkata")[1] == "2024-01-02T04:30:00Z,1.0"


def test_overlapping_tick_files_are_warned_of(tmp_path):
    text = "time,symbol,price,size\n1705415401,A,20.5,1\n1705415409,A,20.5,1"
    assert "overlap" in read_history([write(tmp_path, text, name) for name in "ab"]).warnings[0]

"""What was chosen must behave like a price, and a header must fit its rows."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather, ipc

from craft_stream.files.history import read_history
from tests.support.histories import closes, panel, refusal, walks, write


def trades(count=200, seed=0):
    rng = np.random.default_rng(seed)
    price = (25 * np.exp(rng.normal(0, 1e-4, count).cumsum())).round(4)
    size = rng.integers(1, 500, count)
    return pd.DataFrame(
        {
            "time": 1_709_560_800_000 + rng.exponential(4000, count).astype(int).cumsum(),
            "id": 5_000_000 + rng.integers(1, 4, count).cumsum(),
            "side": rng.choice(["buy", "sell"], count),
            "nothing": "",
            "price": price,
            "size": size,
            "cost": price * size,
        }
    )


TRADES = trades()
BARS = closes(TRADES[["time", "price", "size"]])


@pytest.mark.parametrize(
    "columns",
    [
        *("time id price", "time id price size", "time id price size side"),
        *("time id nothing side price size cost", "time price size id", "time price size cost"),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_ids_are_not_prices(tmp_path, columns, direction):
    text = TRADES[columns.split()][::direction].to_csv(index=False, header=False)
    history = read_history(write(tmp_path, text))
    np.testing.assert_array_equal(closes(history), BARS)
    assert f"price in column {columns.split().index('price') + 1}" in history.guess


@pytest.mark.parametrize("columns", ["time size price", "time id size price", "time id size"])
def test_a_doubtful_order_is_never_read_in_silence(tmp_path, columns):
    path = write(tmp_path, TRADES[columns.split()].to_csv(index=False, header=False))
    try:
        message = read_history(path).warnings[0]
    except ValueError as error:
        message = str(error)
    assert "--columns" in message


@pytest.mark.parametrize(("column", "likeness"), [("id", "like ids"), ("size", "like volumes")])
def test_a_column_wrongly_named_as_the_price_is_warned_of(column, likeness):
    frame = pd.DataFrame({"time": TRADES.time, "price": TRADES[column]})
    assert likeness in read_history(frame).warnings[0]
    assert not any("like" in line for line in read_history(frame, values="prices").warnings)


WIDE = walks(["AAA", "BBB"])


@pytest.mark.parametrize(
    "index",
    [WIDE.index.strftime("%Y%m%d"), WIDE.index.as_unit("s").asi8, range(1, 61), range(1950, 2010)],
    ids=["compact", "epoch", "rows", "years"],
)
@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_header_with_no_name_for_the_index(tmp_path, index, delimiter):
    text = WIDE.set_axis(index).to_csv(index_label=False, sep=delimiter)
    history = read_history(write(tmp_path, text))
    assert history.symbols == ("AAA", "BBB") and "one name short" in history.guess
    np.testing.assert_array_equal(closes(history), WIDE)


def test_a_short_header_with_trailing_commas_or_a_bad_first_row(tmp_path):
    text = WIDE.set_axis(WIDE.index.strftime("%Y%m%d")).to_csv(index_label=False)
    assert panel(write(tmp_path, text.replace("\n", ",\n"))) == panel(WIDE)
    assert "line 2" in refusal(write(tmp_path, text.replace("20240101,", "20240101,about ")))


def test_row_numbers_before_a_named_date(tmp_path):
    frame = WIDE.reset_index().assign(Date=WIDE.index.strftime("%Y%m%d"))
    np.testing.assert_array_equal(closes(write(tmp_path, frame.to_csv(index_label=False))), WIDE)


def candles():
    close = WIDE.AAA
    volume = np.random.default_rng(1).integers(1000, 90_000, len(close))
    return pd.DataFrame({"O": close, "H": close + 1, "L": close - 1, "C": close, "V": volume})


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("Date,AAA", WIDE.to_csv(header=False)),
        ("Date,Close", WIDE.AAA.to_csv(header=False, float_format="%.2f").replace(".", ",")),
        ("Date,High,Low,Close,Volume", candles().to_csv(header=False)),
        ("Date,Open,High,Low,Close,Adj Close,Volume", candles().to_csv(header=False)),
        (
            "time,price,size",
            TRADES[["time", "id", "price", "size"]].to_csv(header=False, index=False),
        ),
    ],
    ids=["a symbol", "decimal commas", "the open", "a name too many", "the id"],
)
def test_a_header_that_does_not_fit_is_refused(tmp_path, header, rows):
    message = refusal(write(tmp_path, f"{header}\n{rows}"), skip_bad_rows=True)
    assert "the header has" in message and "--columns" in message


@pytest.mark.parametrize(
    "header", ["Date,Open,High,Low,Close", "Date,Open,High,Low,Close,Volume,OI"]
)
def test_a_header_of_another_length_whose_names_fit_is_read(tmp_path, header):
    history = read_history(write(tmp_path, f"{header}\n{candles().to_csv(header=False)}"))
    np.testing.assert_array_equal(closes(history).ravel(), WIDE.AAA)
    assert "close in column 5" in history.guess


def test_candles_named_in_the_wrong_order_are_warned_of(tmp_path):
    rows = candles()[list("OCHL")].to_csv(header=False)
    [warning] = read_history(write(tmp_path, f"Date,Open,High,Low,Close\n{rows}")).warnings
    assert "outside the low and the high" in warning


def test_a_layout_that_the_header_settles_is_no_guess():
    assert read_history(WIDE).guess is None and read_history(TRADES).guess is None


@pytest.mark.parametrize(
    "columns",
    [
        {"VALUE": "price", "VOLUME": "size"},
        {"side": "side", "amount": "size", "rate": "price"},
        {"Kurz": "price", "Qty": "size", "Turnover": "cost"},
        {"Value": "price"},
        {"Close": "price", "Volume": "size"},
        {"Open": "price", "High": "price", "Low": "price", "Close": "price"},
    ],
    ids=",".join,
)
def test_ticks_named_like_bars(tmp_path, columns):
    frame = TRADES[["time"]].assign(**{name: TRADES[own] for name, own in columns.items()})
    history = read_history(write(tmp_path, frame.to_csv(index=False)))
    assert (history.symbols, history.ticks, history.warnings) == (("X",), len(TRADES), [])
    np.testing.assert_array_equal(closes(history), BARS)


def test_ticks_with_a_column_per_symbol_or_in_whole_seconds():
    both = pd.concat([TRADES.assign(symbol="A"), trades(seed=1).assign(symbol="B")])
    wide = both.pivot_table("price", "time", "symbol", "last")
    expected = panel(both[["time", "symbol", "price"]])
    assert panel(wide) == expected
    assert (
        panel(both.assign(time=both.time // 1000, value=both.price)[["time", "symbol", "value"]])
        == expected
    )


def test_among_unknown_names_the_column_that_behaves_like_a_price_is_chosen():
    history = read_history(
        TRADES[["time", "id", "price", "size"]].set_axis(["time", *"XYZ"], axis=1)
    )
    assert history.symbols == ("Y",) and "Y in column" in history.guess
    np.testing.assert_array_equal(closes(history), BARS)


@pytest.mark.parametrize("seconds", [10, 60, 3600])
def test_regular_rows_stay_bars_however_they_are_named(seconds):
    rng = np.random.default_rng(0)
    times = 1_709_560_800_000 + np.arange(200) * seconds * 1000
    if seconds >= 60:
        times += rng.integers(0, 3000, 200)  # a poll that comes a little late
    history = read_history(pd.DataFrame({"time": times, "value": TRADES.price, "volume": 1}))
    assert (len(history), history.ticks, history.warnings) == (200, 0, [])


def test_irregular_candles_are_warned_of():
    frame = candles().set_axis(pd.to_datetime(TRADES.time[:60], unit="ms"))
    assert "irregular" in read_history(frame).warnings[0]
    assert not read_history(frame, bar="1m").warnings


def test_crsps_newer_names_and_a_ticker_that_is_often_blank(tmp_path):
    rows = "".join(
        f"\n7,{'AAA' * (day > 15)},2024-01-{day},{day}.5,0.01,9" for day in range(10, 20)
    )
    path = write(tmp_path, "PERMNO,Ticker,DlyCalDt,DlyPrc,DlyRet,DlyVol" + rows)
    assert panel(path)[:2] == ["time,7", "2024-01-10,10.5"]


def test_a_sign_that_is_a_flag_is_not_taken_for_a_return_or_a_spread():
    signed = WIDE.AAA.where(np.arange(60) % 4 > 0, -WIDE.AAA)
    message = refusal(signed)
    assert "PRC" in message and "--returns difference" not in message
    np.testing.assert_array_equal(closes(signed, columns="time,PRC").ravel(), WIDE.AAA)


def arrow_stream(table):
    with ipc.new_stream(sink := io.BytesIO(), table.schema) as writer:
        writer.write_table(table, 50)
    return sink.getvalue()


@pytest.mark.filterwarnings("ignore:.*[Ff]eather")
def test_feather_and_arrow_files(tmp_path):
    frame = TRADES.assign(time=pd.to_datetime(TRADES.time, unit="ms", utc=True), symbol="A")
    table = pa.Table.from_pandas(frame)
    frame.to_feather(tmp_path / "pandas.feather")
    feather.write_feather(frame, tmp_path / "old.feather", version=1)
    pl.from_pandas(frame).write_ipc(tmp_path / "polars.arrow", compression="zstd")
    pl.from_pandas(frame).with_columns(pl.col.time.cast(str)).write_ipc(tmp_path / "texts.ipc")
    write(tmp_path, arrow_stream(table), "stream.arrows")
    for path in tmp_path.iterdir():
        assert panel(path) == panel(frame), path.name
    cut = write(tmp_path, (tmp_path / "pandas.feather").read_bytes()[:-20], "cut.feather")
    assert "cut.feather" in refusal(cut)

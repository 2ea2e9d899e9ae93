"""Files and frames of returns."""

import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

from craft_stream import backtest
from craft_stream.files.history import read_history
from tests.support.histories import advised, closes, panel, refusal, walks, write

PRICES = walks("AB", rows=120)
RETURNS = PRICES.pct_change().dropna()
GROWTH = (PRICES / PRICES.iloc[0])[1:].to_numpy()
KINDS = {
    "returns": RETURNS,
    "percent": 100 * RETURNS,
    "log": np.log1p(RETURNS),
    "gross": 1 + RETURNS,
}


@pytest.mark.parametrize("values", KINDS)
def test_each_kind_compounds_to_the_prices(tmp_path, values):
    frame = KINDS[values]
    long = frame.stack().rename_axis(["date", "ticker"]).rename("x").reset_index()
    sources = [
        *(frame, frame[::-1], pl.from_pandas(frame.reset_index()), long, dict(frame.items())),
        write(tmp_path, frame.to_csv()),
        write(tmp_path, frame.to_csv(index=False), "untimed.csv"),
    ]
    for source in sources:
        history = read_history(source, values=values)
        assert (history.symbols, history.warnings) == (("A", "B"), [])
        np.testing.assert_allclose(closes(history), GROWTH)


def test_returns_are_compounded_before_they_are_resampled():
    weekly = closes(RETURNS, values="returns", bar="1w")
    np.testing.assert_allclose(weekly * PRICES.iloc[0].to_numpy(), closes(PRICES, bar="1w"))


def test_compounding_carries_over_chunks():
    returns = pd.DataFrame(
        np.random.default_rng(0).normal(0, 0.001, (25_000, 2)), columns=["A", "B"]
    )
    np.testing.assert_allclose(closes(returns, values="returns"), (1 + returns).cumprod())


def test_a_backtest_of_returns_is_that_of_their_prices():
    prices = walks("AB", rows=400)
    settings = {"origins": 10, "baselines": "bootstrap", "horizons": 1, "warmup": 200}
    of_prices = backtest(prices[1:], **settings).to_dict()["summary"]
    of_returns = backtest(prices.pct_change(), values="returns", **settings).to_dict()["summary"]
    pd.testing.assert_frame_equal(pd.DataFrame(of_returns), pd.DataFrame(of_prices), rtol=1e-4)


@pytest.mark.parametrize("values", ["returns", "percent"])
def test_the_advice_is_the_right_kind(values):
    long = KINDS[values].stack().rename_axis(["date", "ticker"]).rename("close").reset_index()
    for source in (KINDS[values], long, KINDS[values].assign(price=PRICES.A)[["A"]]):
        assert advised(refusal(source), "values") == values
        assert advised(refusal(source, skip_bad_rows=True), "values") == values


def test_differences_of_returns_are_warned_of_but_not_those_of_a_spread():
    assert "--values returns" in read_history(RETURNS, returns="difference").warnings[0]
    assert not read_history(RETURNS, returns="difference", values="prices").warnings
    spread = (PRICES.A - PRICES.B - (PRICES.A - PRICES.B).median()).rename("S")
    assert not read_history(spread, returns="difference").warnings
    assert "--skip-bad-rows" not in (message := refusal(spread))
    assert "--returns difference" in message


def test_prices_near_one_are_not_gross_returns():
    pegged = 1 + RETURNS / 50
    assert not read_history(pegged).warnings and not read_history(PRICES / 100).warnings


@pytest.mark.parametrize(
    ("frame", "values", "cause"),
    [
        (KINDS["percent"], "returns", "--values percent"),
        (KINDS["percent"], "log", "--values percent"),
        (KINDS["gross"], "returns", "--values gross"),
        (KINDS["gross"], "percent", "--values gross"),
        (RETURNS, "gross", "--values returns"),
        (PRICES, "returns", "too large"),
        (PRICES, "percent", "too large"),
        (PRICES, "gross", "too large"),
    ],
)
def test_the_wrong_kind_is_refused(frame, values, cause):
    assert cause in refusal(frame, values=values, skip_bad_rows=True)


@pytest.mark.parametrize(
    ("frame", "values", "cause"),
    [
        (RETURNS, "percent", "--values returns"),
        (KINDS["percent"] / 4, "returns", "--values percent"),
        (PRICES / 100, "percent", "like prices"),
    ],
)
def test_an_unlikely_kind_is_warned_of(frame, values, cause):
    assert cause in read_history(frame, values=values).warnings[0]


@pytest.mark.parametrize("values", ["returns", "percent"])
def test_a_percent_sign_settles_the_unit(tmp_path, values):
    path = write(tmp_path, RETURNS.map("{:.10%}".format).to_csv())
    np.testing.assert_allclose(closes(path, values=values), GROWTH)


def test_a_column_of_returns_beside_prices_is_chosen_only_when_asked_for(tmp_path):
    rows = [
        "1,20240108,50,C,0.5",
        "1,20240109,25,0.01,0.5",
        "1,20240110,-26,-66.0,0.5",
        "1,20240111,27,-0.02,0.5",
    ]
    path = write(tmp_path, "\n".join(["PERMNO,date,PRC,RET,vwretd", *rows]))
    assert closes(path).ravel().tolist() == [50, 25, 26, 27]
    assert closes(path, values="returns").ravel() == pytest.approx([1.01, 1.01 * 0.98])
    message = refusal(path, columns="PERMNO,date,_,RET,vwretd")
    assert advised(message, "values") == "returns"


def test_a_total_loss_is_a_bad_row(tmp_path):
    path = write(tmp_path, "date,A\n2024-01-02,0.01\n2024-01-03,-1")
    assert "line 3: '-1' in the column 'A' is a total loss" in refusal(path, values="returns")


def test_a_feeds_frames_hold_no_returns(tmp_path):
    assert "--values cannot" in refusal(write(tmp_path, "{}"), format="binance", values="log")


def french_table(stamps, names, seed, delimiter):
    values = np.random.default_rng(seed).normal(0.5, 4, (len(stamps), len(names))).round(2)
    if len(names) > 1:
        values[:3, -1] = -99.99
        values[9, 0] = -999
    header = delimiter.join([" " * 6 * (delimiter == " "), *(f"{name:5}" for name in names)])
    rows = [
        delimiter.join([f"{stamp:>6}", *(f"{value:8.2f}" for value in row)])
        for stamp, row in zip(stamps, values, strict=True)
    ]
    returns = pd.DataFrame(values).mask(values < -99)
    return [header, *rows], (1 + returns / 100).cumprod().to_numpy()


@pytest.mark.parametrize("names", [["Mkt-RF", "SMB", "Gold"], ["Mom"]])
@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize(("freq", "pattern"), [("ME", "%Y%m"), ("B", "%Y%m%d")])
def test_ken_frenchs_files_as_downloaded(tmp_path, names, delimiter, freq, pattern):
    dates = pd.date_range("1926-07-01", periods=60, freq=freq)
    first, by_value = french_table(dates.strftime(pattern), names, 1, delimiter)
    second, by_count = french_table(dates.strftime(pattern), names, 2, delimiter)
    annual, _ = french_table(range(1927, 1940), names, 3, delimiter)
    lines = [
        "Made from the 202412 database.  It has returns, by value and by count, of",
        "portfolios formed each June, on size, and held",
        "12 months, with dividends, in percent.",
        *("", "Missing data are indicated by -99.99 or -999.", "", ""),
        *("  Average Value Weighted Returns -- Monthly", *first, "", ""),
        *("  Average Equal Weighted Returns -- Monthly", *second, ""),
        *(" Annual Factors: January-December ", *annual, ""),
        "Copyright 2024 Somebody and Another",
    ]
    with zipfile.ZipFile(path := tmp_path / "Portfolios_CSV.zip", "w") as archive:
        archive.writestr("Portfolios.CSV", "\r\n".join(lines) + "\r\n")
    assert advised(refusal(path), "values") == "percent"
    history = read_history(path, values="percent")
    assert history.symbols == tuple(names)
    assert panel(history)[1].startswith(f"{dates[0]:%Y-%m-%d},")
    np.testing.assert_allclose(closes(history), by_value)
    [warning] = history.warnings
    assert "3 tables" in warning and "Value Weighted" in warning
    for sheet in ("2", "equal weighted"):
        np.testing.assert_allclose(closes(path, values="percent", sheet=sheet), by_count)
    assert len(read_history(path, values="percent", sheet="annual")) == 13
    assert "3 'Annual Factors" in refusal(path, values="percent", sheet="weekly")

"""Invented rows in the layouts of real vendors, each of which is easy to misread."""

import json
from pathlib import Path

import pytest

from craft_stream.cli.display.inspection import summary
from craft_stream.files.history import read_history
from tests.support.histories import refusal

CASES = Path(__file__).with_name("cases")
EXPECTED = json.loads((CASES / "expected.json").read_text(encoding="utf-8"))
WARNED = {"gbk_symbols.csv": "--encoding", "rate_cut_not_split.csv": "--returns difference"}
FIRST_BARS = {
    "local_midnight_as_utc.csv": "2023-08-07",
    "live_row.csv": "2024-01-08",
    "zone_in_metadata.json": "2024-01-16T14:32:00Z",
}


@pytest.mark.parametrize("name", [name for name in EXPECTED if isinstance(EXPECTED[name], dict)])
def test_read_with_no_flag(name):
    expected = EXPECTED[name]
    facts = summary(read_history(CASES / name))
    assert (facts["symbols"], facts["bars"]) == (expected["symbols"], expected["bars"])
    unit = 10_000 if name.startswith("lean") else 1
    for series in facts["series"]:
        for key in ("first_close", "last_close"):
            close = expected[key]
            close = close[series["symbol"]] if isinstance(close, dict) else close
            assert series[key] / unit == pytest.approx(close)
    if name in FIRST_BARS:
        assert facts["first"] == FIRST_BARS[name]
    if name in WARNED:
        [warning] = facts["warnings"]
        assert WARNED[name] in warning and "split" not in warning
    else:
        assert not facts["warnings"]


@pytest.mark.parametrize("name", ["returns_not_prices.csv", "returns_no_dates.csv"])
@pytest.mark.parametrize("skip", [False, True])
def test_returns_are_refused_with_no_harmful_advice(name, skip):
    message = refusal(CASES / name, skip_bad_rows=skip)
    assert "--values returns" in message
    assert "--returns difference" not in message and "--skip-bad-rows" not in message


def test_gross_returns_are_warned_of():
    [warning] = read_history(CASES / "returns_gross.csv").warnings
    assert "--values gross" in warning


def test_a_clash_names_the_series():
    message = refusal(CASES / "bhav_two_series.csv")
    assert "'SERIES' ('EQ' and 'N2')" in message and "--duplicates" not in message

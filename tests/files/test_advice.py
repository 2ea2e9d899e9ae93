"""Following a message gives the right reading, and a warning is no false alarm."""

import numpy as np
import pandas as pd
import pytest

from craft_stream.files.history import read_history
from tests.support.histories import advised, closes, panel, refusal, walks, write

DAYS = [f"2024-01-{day}" for day in range(10, 20)]


@pytest.mark.parametrize(
    ("names", "kinds", "symbols"),
    [
        ("Exchange", ["LSE", "NYSE"], ["A LSE", "A NYSE"]),
        ("PERMNO", ["101", "102"], ["A 101", "A 102"]),
        ("Expiry Date", ["2024-03-15", "2024-06-21"], ["A 2024-03-15", "A 2024-06-21"]),
        ("strike,type", ["50,C", "50,P", "55,P"], ["A 50 C", "A 50 P", "A 55 P"]),
    ],
)
def test_rows_that_clash_are_told_apart_as_advised(tmp_path, names, kinds, symbols):
    rows = [
        f"\n{day},A,{kind},{10 * (n + 1)}.5,{100 * at + n}"
        for at, day in enumerate(DAYS)
        for n, kind in enumerate(kinds)
    ]
    path = write(tmp_path, f"date,ticker,{names},close,trades" + "".join(rows))
    message = refusal(path)
    assert repr(names.split(",")[0]) in message and "--duplicates" not in message
    columns = advised(message, "columns")
    history = read_history(path, columns=columns)
    assert history.symbols == tuple(symbols)
    assert closes(history)[-1].tolist() == [10.5, 20.5, 30.5][: len(kinds)]
    assert f"the input has {symbols[0]}" in refusal(path, columns=columns, symbols="A")
    assert closes(path, columns=columns, symbols=symbols[1])[-1] == 20.5
    assert "may keep the wrong row" in read_history(path, duplicates="last").warnings[0]


def test_a_correction_is_left_to_duplicates(tmp_path):
    path = write(tmp_path, "date,close,volume\n2024-01-02,1.5,7\n2024-01-02,1.6,9")
    assert "--duplicates last" in refusal(path)
    assert not read_history(path, duplicates="last").warnings


def test_codes_for_missing_prices_are_not_called_real():
    coded = walks("A").A.mask(np.arange(60) % 9 == 4, -99.99)
    assert "--skip-bad-rows" in (message := refusal(coded)) and "--returns" not in message
    assert len(read_history(coded, skip_bad_rows=True)) == 53
    assert "codes for missing" in read_history(coded, returns="difference").warnings[0]


def test_skipping_is_not_advised_for_a_fault_in_many_rows(tmp_path):
    rows = "".join(
        f"\n{date:%F},{985 + n + 0.5:,}"
        for n, date in enumerate(pd.date_range("2024", periods=40)[:27])
    )
    rows += "".join(f"\n2024-03-{day},990.5" for day in range(10, 20))
    message = refusal(write(tmp_path, "date,A" + rows))
    assert "12 of 37 rows" in message and "--skip-bad-rows" not in message


def test_a_second_table_is_never_read_under_the_first_ones_names(tmp_path):
    first, second = walks("AB")[:30], walks("BA", seed=1)[30:]
    path = write(tmp_path, first.to_csv() + second.to_csv())
    assert "line 32: another table" in (message := refusal(path, skip_bad_rows=True))
    assert "--sheet 2" in message
    assert (panel(path, sheet="1"), panel(path, sheet="2")) == (panel(first), panel(second))


def test_tables_under_titles_are_picked_by_title(tmp_path):
    first, second = walks(["Close"]), walks(["Close"], seed=1)
    path = write(tmp_path, f"AAA\n{first.to_csv()}\nBBB\n{second.to_csv()}")
    assert "--sheet" in refusal(path)
    np.testing.assert_array_equal(closes(path, sheet="BBB"), second)


def test_naming_the_columns_keeps_a_vendors_conventions(tmp_path):
    rows = "".join(f"20240116 14{n}00;1.2;1.3;1.1;1.2{n};0\n" for n in range(10, 20))
    path = write(tmp_path, rows)
    assert panel(path, columns="time,open,high,low,close,_") == panel(path)
    path = write(tmp_path, "ts_event,price,size\n1705415401000000001,41250000000,1")
    assert closes(path, columns="time,price,size") == 41.25


def test_one_encoding_does_not_override_another_files_mark(tmp_path):
    write(tmp_path, "date,甲股\n2024-01-02,1".encode("gbk"), "a.csv")
    write(tmp_path, "date,乙股\n2024-01-02,1".encode("utf-8-sig"), "b.csv")
    assert read_history(tmp_path, encoding="gbk").symbols == ("甲股", "乙股")


@pytest.mark.parametrize(
    ("encoding", "symbols"),
    [
        ("gbk", "贵州茅台 万科A 平安银行"),
        ("gbk", "茅台 黄金"),
        ("cp932", "トヨタ ソニー 任天堂"),
        ("cp932", "日経平均"),
        ("cp1251", "Сбербанк ГАЗП Лукойл"),
        ("cp1251", "СБЕР"),
        ("cp949", "삼성전자 현대차 카카오"),
    ],
)
def test_symbols_in_a_code_page_under_an_ascii_header(tmp_path, encoding, symbols):
    plain = "".join(f"\n{date:%F},A,1.5" for date in pd.date_range("2010", periods=5000))
    rows = "".join(f"\n2024-01-02,{symbol},1.5" for symbol in symbols.split())
    for above in ("", plain):
        history = read_history(write(tmp_path, f"date,symbol,close{above}{rows}".encode(encoding)))
        assert set(history.symbols) - {"A"} == set(symbols.split())
        assert "--encoding" in history.warnings[0]


def test_western_accents_need_no_warning_and_unknown_scripts_get_one(tmp_path):
    names = ("Nestlé", "Société Générale", "Münchener Rück", "Ørsted", "Größe €")
    text = f"date,{','.join(names)}\n2024-01-02,1,2,3,4,5"
    history = read_history(write(tmp_path, text.encode("cp1252")))
    assert (history.symbols, history.warnings) == (names, [])
    for name, encoding in (("台積電", "big5"), ("Żywiec Łódź", "cp1250"), ("Ελλάδα", "cp1253")):
        path = write(tmp_path, f"date,{name}\n2024-01-02,1".encode(encoding))
        assert "--encoding" in read_history(path).warnings[0]
        assert read_history(path, encoding=encoding).symbols == (name,)


def halved(name="A", at=40):
    close = walks([name], rows=80)
    return close.mul(np.where(np.arange(80) >= at, 0.5, 1), axis=0)


def test_what_is_no_split_is_not_called_one():
    close = halved().A
    turbulent = close.mul(np.where(np.arange(80) >= 41, 1.2, 1))
    bad_print = walks("A", rows=80).A.mul(np.where(np.arange(80) == 40, 0.5, 1))
    ranges = {"high": np.maximum(close, close.shift().bfill()), "low": close}
    volume = np.where(np.arange(80) == 40, 5000, 100)
    assert "2-for-1" in read_history(close).warnings[0]
    for frame in (
        *(halved("Adj Close"), turbulent, bad_print, close / 100),
        pd.DataFrame({"close": close, **ranges}),
        pd.DataFrame({"close": close, "volume": volume}),
    ):
        assert not read_history(frame).warnings


@pytest.mark.parametrize(
    ("name", "levels"), [("DFF", (1.0, 0.5)), ("DFF", (0.25, 0.5)), ("Policy rate", (16.0, 8.0))]
)
def test_a_change_in_a_rate_points_to_differences(name, levels):
    noise = np.random.default_rng(0).integers(0, 2, 80) / 100
    rate = pd.Series(np.repeat(levels, 40) * (1 + noise), halved().index, name=name)
    [warning] = read_history(rate).warnings
    assert "--returns difference" in warning and "split" not in warning
    assert not read_history(rate, returns="difference").warnings


def test_real_splits_are_found_and_real_crashes_are_not(shared):
    [warning] = read_history(shared / "data/raw/closes.csv").warnings
    assert "AAPL goes from 645.57 to 93.7 at 2014-06-09 (7-for-1)" in warning
    for name in ("raw/adjusted.csv", "panels/equity_daily.csv"):
        assert not read_history(shared / "data" / name).warnings


def test_many_warnings_of_one_kind_are_one_line(tmp_path):
    for n in range(8):
        write(tmp_path, halved(f"S{n}").assign(note="x").to_csv(), f"{n}.csv")
        write(tmp_path, "", f"empty{n}.csv")
    empty, notes, splits = read_history(tmp_path).warnings
    assert empty.endswith("is empty (likewise in 7 more)") and "7 more" in notes
    assert "and 3 more, which look like unadjusted splits" in splits

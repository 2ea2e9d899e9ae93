"""Refusals name the cause and the place, and nothing else ever goes wrong."""

import gzip
import io
import json
import random
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

from craft_stream.cli.display import inspection as report
from craft_stream.errors import InputError
from craft_stream.files.history import read_history
from tests.support.histories import panel, refusal, write

ROWS = [f"2024-01-{day},{day}.5,2.25" for day in range(10, 20)]


def wide(rows):
    return "\n".join(["date,A,B", *rows]) + "\n"


@pytest.mark.parametrize("position", [0, 4, 10])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-01-25,abc,1.5", "'abc' in the column 'A'"),
        ("2024-01-25,inf,1.5", "not a finite number"),
        ("2024-02-30,1.5,1.5", "'2024-02-30'"),
        ("soon,1.5,1.5", "'soon'"),
        (",1.5,1.5", "'' in the column 'date'"),
        ("2024-01-25,1,5,1.5", "4 cells"),
        ("2024-01-25,1.5", "2 cells"),
        ('2024-01-25,"1.5,1.5', "2 cells"),
        ("2204-01-25,1.5,1.5", "far in the future"),
    ],
)
def test_a_bad_row_is_named_or_skipped_and_counted(tmp_path, position, row, cause):
    expected = panel(write(tmp_path, wide(ROWS)))
    path = write(tmp_path, wide([*ROWS[:position], row, *ROWS[position:]]))
    message = refusal(path)
    assert f"X.csv, line {position + 2}: " in message
    assert cause in message and "--skip-bad-rows" in message
    history = read_history(path, skip_bad_rows=True)
    assert (panel(history), history.counters) == (expected, {"bad_row": 1})


def test_quotes_in_a_note_lose_no_row(tmp_path):
    notes = ['"two\nlines"', '5" disk', '"stray', "x", 'stray"', *"abcde"]
    rows = [f"{row},{note}" for row, note in zip(ROWS, notes, strict=True)]
    path = write(tmp_path, "\n".join(["date,A,B,note", *rows]))
    assert panel(path) == panel(write(tmp_path, wide(ROWS), "clean.csv"))


@pytest.mark.parametrize("position", [3, 10])
def test_a_line_that_is_not_json_is_a_bad_row_but_those_words_are_data(tmp_path, position):
    lines = [
        f'{{"note": "not JSON", "date": "2024-01-{day}", "close": 1}}' for day in range(10, 20)
    ]
    lines.insert(position, '{"date": "2024-')
    path = write(tmp_path, "\n".join(lines))
    assert f"line {position + 1}: not a JSON record" in refusal(path)
    history = read_history(path, skip_bad_rows=True)
    assert (len(history), history.counters) == (10, {"bad_row": 1})


def test_columns_with_no_header_need_names(tmp_path):
    path = write(tmp_path, "\n".join(ROWS))
    assert "--columns" in refusal(path)
    assert "3 columns" in refusal(path, columns="time,A")
    assert panel(path, columns="time,_,B")[:2] == ["time,B", "2024-01-10,2.25"]


def test_an_ambiguous_comma_needs_a_flag(tmp_path):
    path = write(tmp_path, 'date,A\n2024-01-02,"1,234"\n2024-01-03,"1,250"')
    assert "--decimal" in refusal(path)
    assert panel(path, decimal="comma")[1] == "2024-01-02,1.234"
    assert panel(path, decimal="point")[1] == "2024-01-02,1234.0"


def test_a_code_page_can_be_named(tmp_path):
    path = write(tmp_path, "date,Сбер\n2024-01-02,1".encode("cp1251"))
    assert read_history(path, encoding="cp1251").symbols == ("Сбер",)


def zipped(data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.csv", data)
    return packed.getvalue()


REFUSED = {
    "is empty": lambda: "",
    "no rows": lambda: "date,A,B\n",
    "no prices": lambda: "date,A\n2024-01-02,\n2024-01-03,NA",
    "binary": lambda: bytes(range(256)) * 9,
    "web page": lambda: "<!DOCTYPE html><html>",
    "cut short": lambda: gzip.compress(wide(ROWS).encode())[:-12],
    "damaged": lambda: zipped(wide(ROWS))[:-30],
    "cannot be read": lambda: b"PAR1 and no more",
    "repeats the name": lambda: "date,A,a\n2024-01-02,1,2",
    "several columns": lambda: "date,close,close\n2024-01-02,1,2",
    "no close": lambda: "date,open,high,low\n2024-01-02,1,2,1",
    "transpose": lambda: "symbol,2024-01-02,2024-01-03,2024-01-04\nA,1,2,3",
    "has no date": lambda: "time,price\n09:30:00,1.5\n09:30:01,1.5",
    "control characters": lambda: "date,\x1b[2JA\n2024-01-02,1",
    "limit of 1 MiB": lambda: wide(ROWS) + "9" * 3_000_000,
    "20,000 columns": lambda: "date" + ",A" * 30_000 + "\n2024-01-02" + ",1" * 30_000,
    "2,000 symbols": lambda: (
        "date,symbol,close" + "".join(f"\n2024-01-02,S{n},1" for n in range(2001))
    ),
    "damaged or": lambda: gzip.compress(wide(ROWS).encode())[:10] + b"\xff" * 99,
    "200 times its size": lambda: gzip.compress(wide(ROWS).encode() + b"\n" * 10_000_000),
    "x.csv: unpacks": lambda: zipped(b"\n" * 10_000_000),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(tmp_path, cause):
    assert cause in refusal(write(tmp_path, REFUSED[cause]())).removeprefix(str(tmp_path))


def test_bad_arguments(tmp_path):
    path = write(tmp_path, wide(ROWS))
    assert "no such file" in refusal(tmp_path / "absent.csv")
    assert "unknown zone" in refusal(path, timezone="Mars/Olympus")
    assert "unknown encoding" in refusal(path, encoding="hex")
    assert "did you mean 'symbols'" in refusal(path, symbol="A")
    assert "pandas or polars" in refusal(np.ones((3, 2)))
    assert "no rows" in refusal(pd.DataFrame({"A": []}))
    ticks = pd.DataFrame({"time": 1_700_000_000 + 97 * np.arange(3000), "price": 1.0, "size": 1})
    assert "50,000,000 bars" in refusal(ticks, bar="1ms")


def seed_files():
    frame = pd.read_csv(io.StringIO(wide(ROWS)), parse_dates=["date"])
    frame.to_excel(workbook := io.BytesIO(), index=False)
    minutes = range(10, 20)
    texts = [
        wide(ROWS),
        "step,A,B" + "".join(f"\n{n},1.{n},2" for n in minutes),
        "Datum;Zeit;Schluss;Hoch" + "".join(f"\n{n}.01.2024;10:{n};1,{n};2" for n in minutes),
        "time,symbol,price,size,id" + "".join(f"\n17000000{n}500,A,1.{n},2,{n}" for n in minutes),
        "Price,Close,Close\nTicker,A,B\nDate,,\n" + "\n".join(ROWS),
        "".join(f"20240116 14{n}00;1.2;1.3;1.1;1.2{n};0\n" for n in minutes),
        "".join(f"EUR/USD,20240116 14:30:{n}.123,1.1{n},1.12\n" for n in minutes),
        frame.to_json(orient="records", lines=True, date_format="iso"),
        frame.to_json(orient="records", indent=1, date_format="iso"),
    ]
    packed = [workbook.getvalue(), frame.to_parquet(), zipped(texts[0])]
    return [*(text.encode() for text in texts), *packed]


PIECES = [
    *(bytes([byte]) for byte in b',;\t\n\r" .-:/0e#{}[]\0\xff'),
    *(b"1e308", b"-1e999", b"nan", b"9" * 25, b"2024-01-11", b"1700-01-01", b"45000", b"0,0,0"),
    *(
        b"time",
        b"close",
        b"symbol",
        b"bid,ask",
        b"\xef\xbb\xbf",
        "٣²".encode(),
        b"\n\n",
        b"\\ud800",
    ),
]
OPTIONS = [
    *({}, {}, {"skip_bad_rows": True, "duplicates": "last"}, {"returns": "difference"}),
    *({"bar": "1w"}, {"timezone": "Asia/Tokyo", "stamp": "open"}, {"columns": "time,A,close"}),
]


def damage(data, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, piece = rng.randrange(len(data) + 1), rng.choice(PIECES)
        data = rng.choice(
            [
                data[:at] + piece + data[at:],
                data[:at] + piece + data[at + len(piece) :],
                data[:at] + data[at + rng.randrange(40) :],
                data.replace(data[at : at + 2] or b"1", piece),
                data[:at] if rng.random() < 0.5 else data[at:],
            ]
        )
    return data


def check_damaged(path, seeds, seed):
    rng = random.Random(seed)
    path.write_bytes(damage(rng.choice(seeds), rng))
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            history = read_history(path, **rng.choice(OPTIONS))
            facts = report.summary(history)
    except InputError as error:
        assert "\n" not in str(error), seed
        return False
    json.dumps(facts, allow_nan=False)
    report.as_text(facts).encode()
    assert (np.diff([bar.time for bar in history]) > 0).all(), seed
    assert not any(np.isinf(bar.close).any() for bar in history), seed
    return True


def test_damaged_files_are_read_or_refused(tmp_path):
    seeds = seed_files()
    n_read = sum(check_damaged(tmp_path / "X.csv", seeds, seed) for seed in range(200))
    assert 15 < n_read < 185

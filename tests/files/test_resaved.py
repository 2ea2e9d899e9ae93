"""However a table is saved, it gives the panel of the clean file."""

import bz2
import gzip
import json
import lzma
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.support.histories import panel, write

SYMBOLS = ["Aé", "B", "C"]
EPOCH = datetime(1970, 1, 1)


def clean_table(shape):
    rng = np.random.default_rng(5)
    prices = (np.array([1200, 25, 0.5]) * np.exp(rng.normal(0, 3e-4, (40, 3)).cumsum(0))).round(4)
    start = datetime(2024, 1, 10)
    if shape == "wide":
        rows = [[start + timedelta(days=n), *row] for n, row in enumerate(prices.tolist())]
        rows[3][2] = None
        return ["date", *SYMBOLS], rows
    step = timedelta(hours=5) if shape == "long" else timedelta(seconds=17)
    start += timedelta(days=4, minutes=-5) if shape == "ticks" else timedelta()
    rows = [
        [start + n * step, symbol, price, 1500]
        for n, row in enumerate(prices.tolist())
        for symbol, price in zip(SYMBOLS, row, strict=True)
    ]
    if shape == "long":
        return ["time", "symbol", "close", "volume"], rows
    # Trades that share a stamp: the later one is the close.
    rows = [own for row in rows for own in ([*row[:2], round(row[2] * 1.001, 4), 100], row)]
    return ["time", "symbol", "price", "size"], rows


def as_text(header, rows, *, time=str, number=repr, missing="", join=",".join, end="\n"):
    def cell(value):
        if isinstance(value, datetime):
            return str(time(value))
        return missing if value is None else value if isinstance(value, str) else number(value)

    return "".join(join([cell(value) for value in row]) + end for row in [header, *rows])


def quote_all(cells):
    return ",".join(f'"{cell}"' for cell in cells)


def seconds(time):
    return int((time - EPOCH).total_seconds())


def with_commas(value, group):
    return f"{value:,}".translate(str.maketrans({",": group, ".": ","}))


def dates(pattern):
    return {"time": lambda time: time.strftime(pattern)}


SPELLINGS = {
    "crlf": {"end": "\r\n"},
    "cr": {"end": "\r"},
    "blank_rows": {"end": "\n\n,,,\n  \n"},
    "trailing_commas": {"end": ",,\n"},
    "tabs": {"join": "\t".join},
    "padding": {"join": "  ,  ".join},
    "quoted": {"join": quote_all},
    "german": {"join": ";".join, "number": lambda v: with_commas(v, ".")},
    "french": {"join": ";".join, "number": lambda v: with_commas(v, "\u202f") + " €"},
    "quoted_decimal_commas": {"join": quote_all, "number": lambda v: with_commas(v, "")},
    "swiss": {"number": lambda v: f"CHF {v:_}".replace("_", "'")},
    "dollars": {"join": quote_all, "number": lambda v: f"${v:,}"},
    "exponents": {"number": lambda v: f"{v:.9E}"},
    **{f"missing_{text}": {"missing": text} for text in ("#N/A", "null", "-", "#DIV/0!", "n.a.")},
    "day_first": dates("%d/%m/%Y %H:%M:%S"),
    "month_first": dates("%m/%d/%y %I:%M:%S %p"),
    "year_first": dates("%y/%m/%d %H:%M:%S"),
    "month_name": dates("%a %d %B %Y %H:%M:%S"),
    "compact": dates("%Y%m%d%H%M%S"),
    "epoch_s": {"time": seconds},
    "epoch_ms": {"time": lambda time: f"{seconds(time) * 1000}.0"},
    "epoch_ns": {"time": lambda time: seconds(time) * 10**9},
    "epoch_exponent": {"time": lambda time: f"{seconds(time) * 1000:.9E}"},
    "epoch_mixed_units": {"time": lambda time: seconds(time) * (1000 if time.day % 2 else 1)},
    "serial": {"time": lambda time: round(seconds(time) / 86400 + 25569, 6)},
}


def zipped(text, folder):
    with zipfile.ZipFile(folder / "x.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner/x.csv", text)
        archive.writestr("README.md", "Prices.")
        archive.writestr("__MACOSX/._x.csv", b"\0\0\0\0")
    return (folder / "x.zip").read_bytes()


WRAPPINGS = {
    "bom": lambda text, _: text.encode("utf-8-sig"),
    "utf16": lambda text, _: text.encode("utf-16"),
    "utf16_no_bom": lambda text, _: text.encode("utf-16-le"),
    "cp1252": lambda text, _: text.encode("cp1252"),
    "title": lambda text, _: f"Prices, as of 2024-03-01\nRows,40\nExported,2024-03-01\n\n{text}",
    "footer": lambda text, _: f"{text}\nTotal,1,2,3\nSource: somebody (c) 2024\n",
    "sep_line": lambda text, _: f"sep=,\n{text}",
    "upper_header": lambda text, _: text[:4].upper() + text[4:],
    "no_last_newline": lambda text, _: text.rstrip(),
    "header_again": lambda text, _: text.replace("\n", "\n" + text.split("\n")[0] + "\n", 3),
    "gzip": lambda text, _: gzip.compress(text.encode()),
    "bzip2": lambda text, _: bz2.compress(text.encode()),
    "bzip2_fastest": lambda text, _: bz2.compress(text.encode(), 1),
    "bzip2_level_6": lambda text, _: bz2.compress(text.encode(), 6),
    "xz": lambda text, _: lzma.compress(text.encode()),
    "zstd": lambda text, _: pa.compress(text.encode(), "zstd", asbytes=True),
    "zip": zipped,
}


@pytest.fixture(params=["wide", "long", "ticks"])
def table(request, tmp_path):
    header, rows = clean_table(request.param)
    expected = panel(write(tmp_path, as_text(header, rows), "clean.csv"))
    assert expected[0] == "time,Aé,B,C"
    assert expected[-1].endswith(repr(rows[-1][3 if request.param == "wide" else 2]))
    return header, rows, expected


def test_spellings(table, tmp_path):
    header, rows, expected = table
    for name, spelling in SPELLINGS.items():
        assert panel(write(tmp_path, as_text(header, rows, **spelling))) == expected, name


def test_wrappings(table, tmp_path):
    header, rows, expected = table
    for name, wrap in WRAPPINGS.items():
        assert panel(write(tmp_path, wrap(as_text(header, rows), tmp_path))) == expected, name


def test_newest_first(table, tmp_path):
    header, rows, expected = table
    assert panel(write(tmp_path, as_text(header, rows[::-1]))) == expected


def test_split_over_a_folder(table, tmp_path):
    header, rows, expected = table
    for name, own in (("c", rows[:1]), ("a", rows[1:24]), ("b", rows[24:]), ("d", [])):
        write(tmp_path, as_text(header, own), f"days/{name}.csv")
    lines = panel([tmp_path / f"days/{name}.csv" for name in "cabd"])
    assert lines == expected == panel(tmp_path / "days")


def test_other_formats_and_frames(table, tmp_path):
    header, rows, expected = table
    frame = pd.DataFrame(rows, columns=header)
    frame.to_excel(tmp_path / "x.xlsx", index=False)
    frame.set_index(header[0]).to_parquet(tmp_path / "x.parquet")
    frame.to_csv(tmp_path / "indexed.csv")
    frame.to_json(tmp_path / "x.json", orient="records", date_format="iso", indent=1)
    records = [{k: v for k, v in zip(header, r, strict=True) if v is not None} for r in rows]
    write(tmp_path, "\n".join(json.dumps(record, default=str) for record in records), "x.jsonl")
    for name in ("x.xlsx", "x.parquet", "indexed.csv", "x.json", "x.jsonl"):
        assert panel(tmp_path / name) == expected, name
    polars = pl.from_pandas(frame)
    frames = [frame, frame.set_index(header[0]), frame.iloc[::-1], frame.astype(object), polars]
    for number, source in enumerate([*frames, polars.lazy(), [frame[:10], frame[10:]]]):
        assert panel(source) == expected, number


def test_the_printed_panel_reads_back_as_itself(table, tmp_path):
    expected = table[2]
    assert panel(write(tmp_path, "\n".join(expected))) == expected


def test_daily_epochs_survive_a_spreadsheets_rounding(tmp_path):
    header, rows = clean_table("wide")
    rounded = as_text(header, rows, time=lambda time: f"{seconds(time) * 1000:.5E}")
    assert panel(write(tmp_path, rounded)) == panel(write(tmp_path, as_text(header, rows)))

"""One name a column, and its symbol if it has one, from the rows above the data."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind, kind_of
from craft_stream.files.cells.vocabulary import is_unnamed, role_of, split_name
from craft_stream.files.formats.sample import Sample
from craft_stream.files.times.time_format import find_time_format

SINGLE_PRICE_ROLES = ("adjusted", "close", "price")
PRICE_ROLES = (*SINGLE_PRICE_ROLES, "bid", "ask")
_CANDLE_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume"}


@dataclass
class Header:
    names: list[str]
    symbols: dict[int, str] = field(default_factory=dict)
    """For tables that have several fields of several symbols side by side."""
    rows: list[list[str]] = field(default_factory=list)
    """As written, to know them when they come again."""
    shifted: bool = False
    """It was one name short, and the first column is taken to be the one with no name."""


class _Fitness(NamedTuple):
    """How well a row would name the columns of numbers, the weightiest test first."""

    complete: bool
    distinct: bool
    worded: bool
    names_time: bool


def find_header(sample: Sample) -> Header | None:
    """The row that best names the columns, or None if the rows above the data are titles."""
    numeric = [column for column in range(sample.width) if sample.kind(column) is Kind.NUMBER]
    written = [_aligned(row, sample) for row in sample.above]
    rows = [row + [""] * (sample.width - len(row)) for row in written]
    naming = [at for at, row in enumerate(rows) if any(row[column] for column in numeric)]
    if all(_is_title(rows[at], numeric) for at in naming):
        naming = []
    if sample.table.header_rows == 1 or (rows and not numeric):
        naming = [len(rows) - 1]
    if not naming:
        return None

    def prices_named(at: int) -> int:
        return sum(role_of(rows[at][column]) in PRICE_ROLES for column in numeric)

    def fitness(at: int) -> _Fitness:
        names = [rows[at][column] for column in numeric]
        return _Fitness(
            complete=all(names),
            distinct=len(set(names)) == len(names),
            worded=all(kind_of(name) is not Kind.TIME for name in names),
            names_time=any(role_of(name) in ("time", "step") for name in rows[at]),
        )

    with_fields = [
        at for at in naming if prices_named(at) and fitness(at).complete and fitness(at).worded
    ]
    if with_fields:
        main = max(with_fields, key=lambda at: (prices_named(at), fitness(at)))
    else:
        main = max(naming, key=fitness)
        if not fitness(main).names_time:
            # Statistics offices put the names first and notes below; other files, a title first.
            alike = [at for at in naming if fitness(at) == fitness(main)]
            below_prose = not rows[alike[-1]][0] and bool(rows[alike[0]][0])
            main = alike[0] if len(alike) > 2 and not below_prose else alike[-1]
    names = list(rows[main])
    for column in range(len(names)):
        below = [row[column] for row in rows[main:] if column < len(row)]
        around = below + [row[column] for row in rows[:main] if column < len(row)]
        if (column < sample.width and sample.kind(column) is Kind.TIME) or column == 0:
            known = [name for name in around if role_of(name) in ("time", "step", "end")]
            if known and role_of(names[column]) not in ("time", "step", "end"):
                labels_row = sample.kind(column) is Kind.TIME or len(rows) > main + 1
                names[column] = known[0] if labels_row else names[column]
    header = Header(names[: max(len(written[main]), _filled_width(names))], rows=written)
    header.shifted = len(written[main]) > len(sample.above[main])
    if with_fields:
        others = sorted(
            (at for at in range(len(rows)) if at != main), key=lambda at: abs(at - main)
        )
        header.symbols = _symbols_row([rows[at] for at in others], names, sample)
    _refuse_transposed(header, sample)
    return header


def _is_title(row: list[str], numeric: list[int]) -> bool:
    filled = sum(bool(row[column]) for column in numeric)
    is_sparse = filled < len(numeric) / 2 or (len(row) > 1 and not any(row[1:]))
    return is_sparse and not any(role_of(cell) in PRICE_ROLES for cell in row)


def name_columns(header: Header, sample: Sample) -> Header:
    """The header with single letters spelt out and names such as AAPL.Close taken apart."""
    names = [_clean(name) for name in header.names]
    letters = [name.lower() for name in names]
    # O, H, L and C are tickers too, but then among many others.
    is_narrow = len(names) <= 14
    spelt = dict(_CANDLE_LETTERS) if is_narrow and set("ohlc") <= set(letters) else {}
    if is_narrow and "p" in names and {"q", "s"} & set(names):
        spelt |= {"p": "price", "q": "size", "s": "size"}
    for column, letter in enumerate(letters):
        is_text = sample.kind(column) is Kind.TEXT
        if letter in ("t", "s") and is_text and column not in header.symbols:
            names[column] = "symbol"
        elif letter == "t" and (spelt or (column == 0 and _is_time_letter(names, sample))):
            names[column] = "time"
        else:
            names[column] = spelt.get(letter, names[column])
    symbols = header.symbols
    values = [
        column
        for column, name in enumerate(names)
        if sample.may_be_numeric(column)
        and not is_unnamed(name)
        and role_of(name) not in ("time", "step", "end")
    ]
    if not symbols and not any(role_of(names[column]) in PRICE_ROLES for column in values):
        pairs = {column: pair for column in values if (pair := split_name(names[column]))}
        priced = {symbol for symbol, name in pairs.values() if role_of(name) in PRICE_ROLES}
        if priced and (len(pairs) == len(values) or len(pairs) >= 2 * len(priced)):
            symbols = {column: symbol for column, (symbol, _) in pairs.items()}
            names = [pairs[at][1] if at in pairs else name for at, name in enumerate(names)]
    return Header(names, symbols, header.rows, header.shifted)


def _is_time_letter(names: list[str], sample: Sample) -> bool:
    """Whether a first column named t is the time. In capitals it may be a ticker."""
    is_ticker = names[0] == "T" and sample.kind(0) is Kind.NUMBER and not sample.is_ordered(0)
    return not is_ticker and "time" not in map(role_of, names)


def _clean(name: str) -> str:
    name = " ".join(name.split())
    name = re.sub(r"^<(.*)>$|^\('(.*)', ''\)$", r"\1\2", name)
    # The apostrophe that keeps a spreadsheet from taking a name for a formula.
    return re.sub(r"^'(?=[-+=@])", "", name)


def _filled_width(names: list[str]) -> int:
    return max((column + 1 for column, name in enumerate(names) if name), default=0)


def _aligned(row: list[str], sample: Sample) -> list[str]:
    """R leaves out the name of the column of row names, which are times or row numbers."""
    if sample.table.is_grid or not row or len(row) != sample.width - 1:
        return row
    n_names = _filled_width(row) if sample.filled_width < sample.width else len(row)
    if sample.kind(n_names) is Kind.MISSING:
        return row
    first_role = role_of(row[0])
    if _holds_times(sample, 0):
        is_short = first_role != "time" and sample.kind(1) is not Kind.TIME
    elif first_role == "time":
        is_short = _holds_times(sample, 1)
    else:
        names_a_number = first_role in ("step", "id") or row[0].lower() in ("", "year")
        is_short = not names_a_number and _counts_rows(sample)
    return ["", *row] if is_short else row


def _holds_times(sample: Sample, column: int) -> bool:
    if sample.kind(column) is not Kind.NUMBER:
        return sample.kind(column) is Kind.TIME
    time_format = find_time_format("", sample.cells(column))
    return bool(time_format and (time_format.kind == "text" or time_format.modern))


def _counts_rows(sample: Sample) -> bool:
    steps = np.diff(sample.numbers(0))
    return len(steps) > 1 and sample.is_whole(0) and bool((steps == 1).mean() > 0.8)


def _symbols_row(rows: list[list[str]], names: list[str], sample: Sample) -> dict[int, str]:
    """Symbols from the other row of a two-level header. A merged cell covers those to its right."""
    prices = [column for column, name in enumerate(names) if role_of(name) in PRICE_ROLES]
    prices = [column for column in prices if sample.may_be_numeric(column)]
    fields = [names[column].lower() for column in prices]
    repeated = len(set(fields)) < len(fields)
    for row in sorted(rows, key=lambda row: role_of(row[0]) != "symbol"):
        labelled = role_of(row[0]) == "symbol"
        symbols = {}
        current = ""
        for column, cell in enumerate(row[: len(names)]):
            current = cell if cell and not (labelled and column == 0) else current
            if current and sample.may_be_numeric(column):
                symbols[column] = current
        pairs = {(symbols.get(column), names[column].lower()) for column in prices}
        distinct = len(pairs) == len(prices) and all(symbol for symbol, _ in pairs)
        if distinct and (labelled or repeated or sample.table.header_rows):
            return symbols
    return {}


def _refuse_transposed(header: Header, sample: Sample) -> None:
    dates = sum(kind_of(name) is Kind.TIME for name in header.names[:50])
    if dates > 2 and sample.kind(0) is not Kind.TIME:
        raise InputError(
            f"{sample.table.name}: the dates run across the top; transpose it, so that each row "
            "is one time"
        )

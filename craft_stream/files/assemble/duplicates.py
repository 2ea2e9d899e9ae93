"""Rows that give one symbol two closes at one time."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind, kind_of
from craft_stream.files.cells.vocabulary import role_of
from craft_stream.files.formats.raw_table import quoted
from craft_stream.files.layout.table_layout import Layout
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.parsed_table import ParsedTable
from craft_stream.files.rows.records import Records
from craft_stream.files.times.zones import may_be_clock_change
from craft_stream.market.times import HOUR

_PAIRS_STUDIED = 200


def without_duplicates(
    records: Records,
    tables: Sequence[ParsedTable],
    names: list[str],
    choice: str,
    report: ReadReport,
) -> Records:
    """One close, and one record of volume alone, for each symbol and time."""
    times = records["time"]
    time_ranks = np.cumsum(np.diff(times, prepend=times[0]) > 0)
    # Equal keys mean the same time and symbol, and both with a close or both without.
    keys = 2 * (time_ranks * len(names) + records["symbol"]) + np.isnan(records["close"])
    if np.diff(np.sort(keys)).all():
        return records
    order = np.lexsort((records["line"], records["table"], keys))
    records = records[order]
    repeats = np.diff(keys[order]) == 0
    closes = records["close"]
    priced = repeats & ~np.isnan(closes[1:])
    conflicts = priced & ~np.isclose(closes[1:], closes[:-1], rtol=1e-12, atol=0)
    if conflicts.any() and not report.counters["conflicting_duplicate"]:
        clash = describe_clash(records[:-1][conflicts], records[1:][conflicts], tables, names)
        if choice == "refuse":
            raise InputError(f"{clash.problem}; {clash.remedy}")
        if clash.are_different_series:
            report.warnings.append(
                f"--duplicates {choice} may keep the wrong row: {clash.problem}; {clash.remedy}"
            )
    report.count("conflicting_duplicate", conflicts.sum())
    report.count("duplicate", (priced & ~conflicts).sum())
    dropped = np.append(repeats, False) if choice == "last" else np.append(False, repeats)
    return records[~dropped]


class Clash(NamedTuple):
    problem: str
    remedy: str
    are_different_series: bool = False


def describe_clash(
    ones: Records, others: Records, tables: Sequence[ParsedTable], names: list[str]
) -> Clash:
    """The first of the pairs of rows that conflict, and what would settle them."""
    one = ones[0]
    other = others[0]
    first = tables[int(one["table"])]
    parsed = tables[int(other["table"])]
    earlier = f"{first.table.unit} {one['line']}"
    if first is not parsed:
        earlier = first.table.place(int(one["line"]))
    symbol = names[int(one["symbol"])]
    problem = (
        f"{parsed.table.place(int(other['line']))}: conflicting duplicate: {symbol} is "
        f"{other['close']} here but {one['close']} at the same time in {earlier}"
    )
    if first is parsed:
        same_table = (ones["table"] == one["table"]) & (others["table"] == one["table"])
        lines = zip(
            ones["line"][same_table].tolist(), others["line"][same_table].tolist(), strict=True
        )
        if differences := _telling_columns(parsed, list(dict.fromkeys(lines))[:_PAIRS_STUDIED]):
            return Clash(problem, _join_to_symbol(parsed.layout, differences), True)
    remedy = (
        "if one corrects the other, keep the upper row with --duplicates first, or the lower with "
        "--duplicates last"
    )
    time = int(one["time"])
    unzoned = parsed.naive and not parsed.zone and parsed.has_times_of_day
    if unzoned and (may_be_clock_change(time) or may_be_clock_change(time - HOUR)):
        remedy = f"if the clocks went back in this hour, give --timezone; {remedy}"
    elif first is not parsed:
        remedy = (
            "if the files are of different instruments, name each after its own; if one corrects "
            "the other, keep one with --duplicates first or --duplicates last"
        )
    elif parsed.has_times_of_day and len(parsed.layout.series) == 1:
        remedy += "; if the rows are trades, name the columns time,price,size with --columns"
    return Clash(problem, remedy)


def _telling_columns(parsed: ParsedTable, pairs: list[tuple[int, int]]) -> dict[int, list[str]]:
    """The fewest spare columns of labels that tell each pair of lines apart, with an example."""
    rows = _cells_at(parsed, {line for pair in pairs for line in pair})
    cells = [(rows[one], rows[other]) for one, other in pairs]
    used = parsed.layout.request().columns
    candidates = [
        column
        for column, name in enumerate(parsed.layout.names)
        if column not in used and _holds_labels(name, [row[column] for row in rows.values()])
    ]
    # Of columns that do equally well, a short word of few spellings reads better than a code.
    plainness = {
        at: (
            kind_of(cells[0][0][at]) is Kind.TEXT,
            -len("".join({row[at] for row in rows.values()})),
        )
        for at in candidates
    }
    found = {}
    while cells and candidates:
        counts = {at: sum(one[at] != other[at] for one, other in cells) for at in candidates}
        column = max(counts, key=lambda at: (counts[at], plainness[at]))
        if not counts[column]:
            break
        one, other = next(pair for pair in cells if pair[0][column] != pair[1][column])
        found[column] = [one[column], other[column]]
        cells = [pair for pair in cells if pair[0][column] == pair[1][column]]
    return found


def _holds_labels(name: str, texts: list[str]) -> bool:
    """Words and dates may be labels. Numbers are if they recur, as strikes and codes do."""
    role = role_of(name)
    if role:
        return role == "symbol"
    if any(kind_of(text) is Kind.TEXT for text in texts):
        return True
    recur = len(set(texts)) <= len(texts) / 2
    return recur or any(kind_of(text) is Kind.TIME and ":" not in text for text in texts)


def _cells_at(parsed: ParsedTable, lines: set[int]) -> dict[int, list[str]]:
    """The table is read again, since records do not keep the spare cells."""
    found = {}
    blank = [""] * parsed.layout.width
    for block in parsed.table.blocks(parsed.layout.request()):
        for position in np.flatnonzero(np.isin(block.lines, list(lines))).tolist():
            found[int(block.lines[position])] = block.texts(position) + blank
        if len(found) == len(lines):
            break
    return found


def _column_name(layout: Layout, column: int) -> str:
    name = layout.names[column]
    return f"column {column + 1}" if name in ("", "_") else quoted(name)


def _join_to_symbol(layout: Layout, differences: dict[int, list[str]]) -> str:
    differ = " and ".join(
        f"{_column_name(layout, column)} ({quoted(one)} and {quoted(other)})"
        for column, (one, other) in differences.items()
    )
    if None not in layout.series:
        return (
            f"the rows differ in {differ}; if that is the symbol, say so with --columns, as in "
            "time,symbol,close,_ where _ skips a column; if not, keep only the rows of one kind"
        )
    used = layout.request().columns
    columns = []
    for column, name in enumerate(layout.names):
        if column in differences or column in layout.symbol_columns:
            columns.append("symbol")
        elif column in used or role_of(name) in ("open", "high", "low"):
            columns.append(name.replace(",", " ") or "time")
        else:
            columns.append("_")
    return (
        f"the rows differ in {differ}; make that part of the symbol with --columns "
        f"{shlex.quote(','.join(columns))}, and then pick those you want with --symbols"
    )

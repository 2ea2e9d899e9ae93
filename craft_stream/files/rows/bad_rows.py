"""Sorting a block's rows into good ones, bad ones, and those that are no data at all."""

import re
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Bools
from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind, kind_of
from craft_stream.files.cells.vocabulary import role_of
from craft_stream.files.formats.raw_table import Block, RawTable, quoted
from craft_stream.files.layout.table_layout import Layout
from craft_stream.files.read_report import ReadReport

_FOOTER_LINES = 100
_TITLE_LINES = 4
_FEWEST_TO_BE_MANY = 10
_MEND_OR_SKIP = "mend the row, or pass --skip-bad-rows"
_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|gesamt|average|avg|mean|median|min|max|count|highest|"
    r"lowest|difference|moyenne|mittelwert|durchschnitt|rows|records|copyright)\b",
    re.IGNORECASE,
)


class Fault(NamedTuple):
    """Something wrong with some cells of one column."""

    rows: Bools
    column: int
    complaint: str


class _BadRow(NamedTuple):
    line: int
    cause: str
    is_header: bool


def reject_row(
    place: str, cause: str, skip_bad: bool, report: ReadReport, remedy: str = _MEND_OR_SKIP
) -> None:
    """Refuse the input, or count the row if bad rows are to be skipped."""
    message = f"{place}: {cause}"
    if not skip_bad:
        raise InputError(f"{message}; {remedy}")
    if not report.counters["bad_row"]:
        report.warnings.append(f"skipped bad rows, the first at {message}")
    report.count("bad_row")


class RowFilter:
    """Takes a table's blocks in order. Repeated headers, empty rows and a footer are not bad."""

    def __init__(self, table: RawTable, layout: Layout, skip_bad: bool, report: ReadReport) -> None:
        self._table = table
        self._layout = layout
        self._skip_bad = skip_bad
        self._report = report
        self._used = list(layout.request().columns)
        self._values = [at for series in layout.series.values() for at in series.values()]
        optional = set() if layout.is_ticks else {s.get("volume") for s in layout.series.values()}
        self._least_cells = max(set(self._used) - optional) + 1
        self._headers = {_folded(row) for row in layout.header_rows}
        self._footer: list[_BadRow] = []
        """Rows that are a footer if no data follows, with what is wrong with them otherwise."""

    def good_rows(self, block: Block, faults: list[Fault]) -> Bools:
        good = np.ones(len(block.lines), bool)
        for fault in faults:
            good &= ~fault.rows
        misshapen = {at: cause for at in block.ragged if (cause := self._misshapen(block, at))}
        good[list(misshapen)] = False
        last_good = len(good) - 1 - int(good[::-1].argmax()) if good.any() else -1
        bad: list[_BadRow] = []
        if last_good >= 0:
            bad += self._take_footer()
        header_again = False
        for position in np.flatnonzero(~good).tolist():
            cells = block.texts(position)
            cells += [""] * (self._layout.width - len(cells))
            cause = misshapen.get(position) or self._explain(cells, faults, position)
            row = _BadRow(int(block.lines[position]), cause, self._is_another_header(cells))
            is_whole = position not in block.broken
            if is_whole and _folded(cells) in self._headers:
                self._report.count("repeated_header")
                header_again |= bool(bad) and row.line - bad[0].line <= _TITLE_LINES
            elif self._is_vacant(cells) and position not in misshapen:
                continue
            elif position > last_good and is_whole and self._may_be_footer(cells):
                self._footer.append(row)
            else:
                bad += [*self._take_footer(), row]
        self._reject(bad, len(good), header_again)
        return good

    @property
    def footer_line(self) -> int | None:
        """Where the footer starts, once every block has been seen."""
        return self._footer[0].line if self._footer else None

    def _take_footer(self) -> list[_BadRow]:
        """Data follows what seemed a footer, so its rows are bad."""
        rows = self._footer
        self._footer = []
        return rows

    def _reject(self, bad: list[_BadRow], n_rows: int, header_again: bool) -> None:
        """Skipping is advised only where it would leave a right reading."""
        pick = "pick one with --sheet 1 or --sheet 2" if self._table.delimiter else "split the file"
        if header := next((row for row in bad if row.is_header), None):
            raise InputError(
                f"{self._table.place(header.line)}: another table starts here, with other "
                f"columns; {pick}"
            )
        remedy = _MEND_OR_SKIP
        if header_again:
            remedy = f"if it is the title of another table, {pick}; if not, {remedy}"
        elif len(bad) >= max(_FEWEST_TO_BE_MANY, n_rows / 10):
            remedy = (
                f"{len(bad):,} of {n_rows:,} rows here are bad, too many to skip; mend the file"
            )
        for row in bad:
            place = self._table.place(row.line)
            reject_row(place, row.cause, self._skip_bad, self._report, remedy)

    def _is_another_header(self, cells: list[str]) -> bool:
        if not (time_column := self._layout.time_column):
            return False
        if kind_of(cells[time_column.column]) in (Kind.TIME, Kind.NUMBER):
            return False
        own_name = self._layout.names[time_column.column].casefold()
        names_time = cells[time_column.column].casefold() == own_name or any(
            role_of(cell) == "time" for cell in cells[:50]
        )
        kinds = [kind_of(cell) for cell in cells[:50]]
        has_names = Kind.TEXT in kinds[1:] and not {Kind.NUMBER, Kind.TIME} & set(kinds)
        return names_time and has_names

    def _misshapen(self, block: Block, position: int) -> str | None:
        if position in block.broken:
            return block.broken[position]
        cells = block.texts(position)
        named = len(self._layout.names)
        if self._table.is_grid or (len(cells) >= self._least_cells and not any(cells[named:])):
            return None
        return f"the row has {len(cells)} cells, not {named}"

    def _explain(self, cells: list[str], faults: list[Fault], position: int) -> str:
        _, column, complaint = next(fault for fault in faults if fault.rows[position])
        name = self._layout.names[column] or str(column + 1)
        return f"{quoted(cells[column])} in the column {quoted(name)} {complaint}"

    def _is_vacant(self, cells: list[str]) -> bool:
        return all(kind_of(cells[column]) is Kind.MISSING for column in self._used)

    def _may_be_footer(self, cells: list[str]) -> bool:
        if len(self._footer) >= _FOOTER_LINES:
            return False
        time_column = self._layout.time_column
        time = cells[time_column.column] if time_column else next(filter(None, cells), "")
        if kind_of(time) in (Kind.TIME, Kind.NUMBER) or re.fullmatch(r"\d[-\d/:.TZ ]*", time):
            # A spreadsheet sums epochs as gladly as prices.
            return cells[0].lower().rstrip("s:") == "total"
        has_values = any(kind_of(cells[column]) is Kind.NUMBER for column in self._values)
        is_summary = any(_SUMMARY.match(cell) for cell in cells)
        return is_summary or not has_values or bool(self._footer)


def _folded(cells: list[str]) -> str:
    return "\n".join(cells).casefold().rstrip("\n")

"""The rows of a table whose header names its columns, each with a date or an instant."""

import math
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, NamedTuple

from craft_stream.errors import InputError
from craft_stream.files.cells.stamps import NAIVE, Stamps
from craft_stream.files.cells.vocabulary import role_of
from craft_stream.files.formats.open import open_tables
from craft_stream.files.formats.raw_table import ColumnRequest, RawTable, Row, quoted, text_of
from craft_stream.files.formats.sample import Sample
from craft_stream.files.formats.source_files import find_sources
from craft_stream.files.settings import ReadSettings
from craft_stream.files.size_limits import MAX_SCHEDULE_ROWS, MAX_SYMBOL_LENGTH
from craft_stream.files.times.time_column import TimeColumn, find_date_order, find_time_column
from craft_stream.files.times.zones import to_utc
from craft_stream.market.times import DAY

_ROWS_ABOVE_HEADER = 40


class Columns(NamedTuple):
    """What one kind of file holds, beside its times."""

    kind: str
    roles: Mapping[str, str]
    """By the column's name in lower case, without spaces or marks."""
    needed: tuple[set[str], ...]
    """One role of each set."""
    header: str


@dataclass(frozen=True)
class NamedRow:
    place: str
    time: int
    """In UTC. A date is held as its midnight in UTC, wherever it is meant."""
    is_date: bool
    cells: Mapping[str, Any]
    """By role: text, or a number that the format stores as one."""

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def text(self, role: str, longest: int = MAX_SYMBOL_LENGTH) -> str:
        cell = self.cells.get(role, "")
        if isinstance(cell, float):  # as a frame holds an empty cell, or a ticker such as 7203
            cell = "" if math.isnan(cell) else f"{cell:.15g}"
        text = " ".join(unicodedata.normalize("NFKC", str(cell)).split())
        if len(text) > longest or {"Cc", "Cs"} & set(map(unicodedata.category, text)):
            raise self.refusal(
                f"the {role} {quoted(text)} has control characters, or is over the limit of "
                f"{longest:,} characters"
            )
        return text


def read_named_rows(source: Any, columns: Columns, settings: ReadSettings) -> list[NamedRow]:
    """``source`` is a file, a folder or a pattern, or a pandas or polars frame."""
    rows: list[NamedRow] = []
    with ExitStack() as stack:
        for tables in _files(source, columns.kind, settings, stack):
            headed = [(own, header) for own in tables if (header := _header_of(own, columns))]
            if not headed:
                raise InputError(
                    f"{tables[0].name}: no row names the columns; {columns.kind} need the header "
                    f"{columns.header}"
                )
            for table, header in headed:
                for row in _rows_below(header, table, columns, settings):
                    rows.append(row)
                    if len(rows) > MAX_SCHEDULE_ROWS:
                        raise row.refusal(f"over the limit of {MAX_SCHEDULE_ROWS:,} rows")
    return rows


def _files(
    source: Any, kind: str, settings: ReadSettings, stack: ExitStack
) -> Iterator[Sequence[RawTable]]:
    """The tables of each file. A workbook may have several."""
    if isinstance(source, str | os.PathLike):
        for file in find_sources([os.fspath(source)], stack, []):
            yield open_tables(file, settings.encoding, every_sheet=True)
    else:
        from craft_stream.files.formats.columnar import FrameTable

        yield [FrameTable(source, f"the frame of {kind}")]


def _role(name: str, columns: Columns) -> str | None:
    role = columns.roles.get(re.sub(r"[\W_]", "", name.casefold()))
    return role or ("time" if role_of(name) == "time" else None)


def _header_of(table: RawTable, columns: Columns) -> Row | None:
    for row in table.head()[:_ROWS_ABOVE_HEADER]:
        roles = {_role(text_of(cell), columns) for cell in row.cells}
        if "time" in roles and all(roles & choices for choices in columns.needed):
            return row
    return None


def _rows_below(
    header: Row, table: RawTable, columns: Columns, settings: ReadSettings
) -> Iterator[NamedRow]:
    names = [text_of(cell) for cell in header.cells]
    roles = [_role(name, columns) for name in names]
    places = {role: at for at, role in enumerate(roles) if role and role != "time"}
    if twice := [role for role in places if roles.count(role) > 1]:
        raise InputError(f"{table.name}: two columns give the {twice[0]}; remove one")
    head = table.head()
    sample = Sample(table, head, start=head.index(header) + 1)
    if not sample.rows:
        return
    time_column = _time_column(sample, names, roles)
    request = ColumnRequest(time_column.cell_types, sample.first_line, len(names))
    time_column = _with_date_order(time_column, table, request, settings.date_order)
    zone = time_column.zone(table.name, settings.timezone)
    for batch in table.row_batches(sample.first_line):
        rows = [row for row in batch if list(map(text_of, row.cells)) != names]
        cells = [_cells(row, table, len(names)) for row in rows]
        stamps = time_column.read({at: [own[at] for own in cells] for at in time_column.cell_types})
        times = _times(stamps, zone, settings.repeated_hour)
        for row, own, (time, is_date, fault) in zip(rows, cells, times, strict=True):
            place = table.place(row.line)
            if fault:
                written = " ".join(text_of(own[at]) for at in time_column.cell_types)
                raise InputError(f"{place}: the time {quoted(written)} {fault}")
            yield NamedRow(place, time, is_date, {role: own[at] for role, at in places.items()})


def _cells(row: Row, table: RawTable, width: int) -> list[Any]:
    """A short row is refused: its missing symbols would stand for every symbol."""
    is_short = len(row.cells) < width and not table.is_grid
    if row.fault or is_short or any(map(text_of, row.cells[width:])):
        cause = row.fault or f"{len(row.cells)} cells, but {width} columns are named"
        raise InputError(f"{table.place(row.line)}: {cause}")
    return row.cells + [""] * (width - len(row.cells))


def _time_column(sample: Sample, names: list[str], roles: list[str | None]) -> TimeColumn:
    timed = [at for at, role in enumerate(roles) if role == "time"]
    known = ["date" if at in timed and not role_of(name) else name for at, name in enumerate(names)]
    try:
        found = find_time_column(sample, known, timed)
    except InputError:
        found = None
    if found is None or found.format.kind == "step":
        raise InputError(
            f"{sample.table.place(sample.rows[0].line)}: the time "
            f"{quoted(sample.texts(timed[0])[0])} {_NO_TIME}"
        )
    # Unlike bars, these rows may mix dates with instants, which a sample need not show.
    found.format.date_only = False
    return found


def _with_date_order(
    time_column: TimeColumn, table: RawTable, request: ColumnRequest, stated: str | None
) -> TimeColumn:
    if not (mark := time_column.format.date_mark):
        return time_column
    order = find_date_order(table, time_column, request) or stated
    if not order and mark != ".":
        raise InputError(
            f"{table.name}: its dates are ambiguous: none settles whether the day or the month is "
            "first; give --date-order dmy, mdy or ymd"
        )
    return time_column.with_date_order(order or "dmy")


_NO_TIME = "is neither a date nor an instant; write it as 2024-01-31 or 2024-01-31T13:30:00Z"


def _times(
    stamps: Stamps, zone: tzinfo | None, repeated_hour: str | None
) -> Iterator[tuple[int, bool, str]]:
    """Each row's time, whether it is a date, and what is wrong with it.

    Spreadsheets and frames hold a date as its midnight, so only one marked as UTC is an instant.
    """
    columns = (*stamps, *to_utc(stamps, zone))
    for local, offset, valid, utc, doubt in zip(*(own.tolist() for own in columns), strict=True):
        if not valid:
            yield 0, False, _NO_TIME
        elif local % DAY == 0 and (offset == NAIVE or offset):
            yield local, True, ""
        elif doubt < 0:
            yield 0, False, f"never came in {zone}: the clocks skipped it, so check --timezone"
        elif doubt and not repeated_hour:
            yield 0, False, f"came twice in {zone}; add its offset, or give --repeated-hour"
        else:
            yield utc + (doubt if repeated_hour == "second" else 0), False, ""

"""Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import openpyxl

from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind, kind_of
from craft_stream.files.formats.raw_table import Row, RowTable, plain_cell, quoted
from craft_stream.files.formats.source_files import Source, check_unpacked_size, one_line
from craft_stream.files.size_limits import MAX_WORKBOOK_BYTES, MIB


class SheetTable(RowTable):
    unit = "row"
    is_grid = True

    def __init__(self, source: Source, title: str) -> None:
        self.name = f"{source.name}, sheet {quoted(title)}"
        self.title = title
        self._source = source

    def describe(self) -> str:
        return "xlsx"

    def rows(self) -> Iterator[Row]:
        with _workbook(self._source) as workbook:
            yield from _rows(workbook[self.title])


def sheets(source: Source, wanted: str | None, every: bool) -> list[SheetTable]:
    """The sheet asked for, or else the visible ones: ``every`` one, or those of numbers."""
    with _workbook(source) as workbook:
        titles = [sheet.title for sheet in workbook.worksheets]
        if wanted is not None:
            chosen = [title for title in titles if title.casefold() == wanted.casefold()]
        else:
            shown = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
            chosen = [own.title for own in shown if every or _holds_numbers(own)] or titles[:1]
    if not chosen:
        listed = ", ".join(map(quoted, titles))
        raise InputError(f"{source.name}: --sheet: no such sheet; it has {listed}")
    return [SheetTable(source, title) for title in chosen]


def _holds_numbers(sheet: Any) -> bool:
    rows = [row.cells for row in islice(_rows(sheet), 100)]
    numeric = sum(any(kind_of(cell) is Kind.NUMBER for cell in cells) for cells in rows)
    return numeric >= max(2, len(rows) / 2)


def _rows(sheet: Any) -> Iterator[Row]:
    # Some writers state a wrong size, which would cut rows off.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [plain_cell(value) for value in values]
        if any(str(cell).strip() for cell in cells):
            yield Row(number, cells)


@contextmanager
def _workbook(source: Source) -> Iterator[Any]:
    with source.open() as stream:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist())
        check_unpacked_size(source.name, unpacked, source.packed_size)
        if unpacked > MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{source.name}: unpacks to over {MAX_WORKBOOK_BYTES // MIB} MiB, the limit for a "
                "workbook; save it as CSV"
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            yield workbook
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, SyntaxError) as error:
            raise InputError(
                f"{source.name}: not a readable xlsx workbook ({one_line(error)})"
            ) from None

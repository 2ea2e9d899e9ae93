"""Telling a file's format from its first bytes."""

import codecs
from collections.abc import Sequence

from craft_stream.errors import InputError
from craft_stream.files.formats.csv import DelimitedTable
from craft_stream.files.formats.json import JsonTable
from craft_stream.files.formats.raw_table import RawTable
from craft_stream.files.formats.source_files import Source
from craft_stream.files.formats.text_file import TextFile, is_comment

_PARQUET = b"PAR1"
_ARROW = (b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")
_XLSX = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"


def open_tables(
    source: Source,
    encoding: str | None = None,
    sheet: str | None = None,
    stacked: bool = False,
    every_sheet: bool = False,
) -> Sequence[RawTable]:
    """The file's table, or a workbook's sheets. Arrow and openpyxl are loaded only if needed.

    Looking for tables one below another costs a pass over the text, so it is done only if
    ``sheet`` asks for one, or ``stacked`` says to expect them.
    """
    start = source.start()
    if start.startswith(_PARQUET):
        from craft_stream.files.formats.columnar import ParquetTable

        return [ParquetTable(source)]
    if start.startswith(_ARROW):
        from craft_stream.files.formats.columnar import ArrowFileTable

        return [ArrowFileTable(source)]
    if start.startswith(_XLSX):
        from craft_stream.files.formats.excel import sheets

        return sheets(source, sheet, every_sheet)
    if start.startswith(_XLS):
        raise InputError(f"{source.name}: an old or encrypted workbook; save it as xlsx or CSV")
    text = TextFile(source, encoding)
    first = _first_line(text)
    if first.lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise InputError(f"{source.name}: a web page or XML, not a table; did a download fail?")
    if first.startswith(b"{") or (first[:1] == b"[" and not first[1:2].isalpha()):
        return [JsonTable(text)]
    table = DelimitedTable(text)
    if stacked or sheet is not None:
        table.narrow(sheet)
    return [table]


def _first_line(text: TextFile) -> bytes:
    """The first line that is neither blank nor a comment."""
    top = next(text.recoded(4096), b"").removeprefix(codecs.BOM_UTF8).splitlines()
    telling = (line for line in top if not is_comment(line.decode(errors="replace")))
    return next(filter(None, map(bytes.strip, telling)), b"")

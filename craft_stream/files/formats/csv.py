"""CSV and its relatives."""

import csv
import re
import statistics
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice

import numpy as np

from craft_stream.files.cells.code_pages import Guess
from craft_stream.files.cells.numbers import Kind, kind_of
from craft_stream.files.formats.raw_table import (
    Block,
    ColumnRequest,
    RawTable,
    Row,
    block_of,
    quoted,
    take_head,
)
from craft_stream.files.formats.sections import choose_section, find_sections, first_section
from craft_stream.files.formats.text_file import Lines, TextFile, is_comment
from craft_stream.files.size_limits import MAX_LINE_BYTES, MIB

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_DECLARED = re.compile(r'"?sep=([\t;|,])', re.IGNORECASE)
_LINES_IN_A_CELL = 20
_PARSERS = 2
_HEAD_BYTES = MIB // 16
_BULK_FROM = 8 * MIB
_TICKS_BULK_FROM = MIB // 4

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))


class DelimitedTable(RawTable):
    delimiter: str

    def __init__(self, text: TextFile) -> None:
        self.name = text.source.name
        self._text = text
        top = [(number, line.decode()) for number, line in islice(text.lines(_HEAD_BYTES), 200)]
        lines = [line for _, line in top]
        self.delimiter = _find_delimiter(lines)
        counts = [line.count(self.delimiter) for line in lines]
        self._usual_delimiters = statistics.median_low(counts or [0])
        self._section = first_section(islice(text.runs(_HEAD_BYTES), 1), self.delimiter)
        self._notes = [
            line for number, line in top if number < self._section.first or is_comment(line)
        ]

    def narrow(self, wanted: str | None) -> None:
        """If the file holds several tables, keep to the one ``wanted``, or else the first."""
        sections = find_sections(self._section, self._text.runs(), self.delimiter)
        self._section = sections[0]
        if len(sections) > 1 and wanted is not None:
            self._section = choose_section(self.name, sections, wanted)
        elif len(sections) > 1:
            title = f", {quoted(self._section.title)}," if self._section.title else ""
            self.warning = (
                f"holds {len(sections)} tables, and only the first{title} is read; --sheet picks "
                "another by its number or title"
            )

    def notes(self) -> list[str]:
        return self._notes

    def describe(self) -> str:
        return f"text separated by {_DELIMITERS[self.delimiter]}"

    def guessed_encoding(self) -> Guess | None:
        return self._text.guessed

    def head(self) -> list[Row]:
        runs = self._text.runs_between(self._section.first, self._section.stop, _HEAD_BYTES)
        return take_head(self, (row for run in runs for row in self._rows(run)))

    def blocks(self, request: ColumnRequest) -> Iterator[Block]:
        """Arrow releases the GIL, so the next blocks are parsed while one is decoded."""
        coming: deque[tuple[Lines, Future[Block | None] | None]] = deque()
        with ThreadPoolExecutor(_PARSERS, "parser") as parsers:
            for run, bulk in self._runs(request):
                parsing = parsers.submit(self._bulk_block, run, request) if bulk else None
                coming.append((run, parsing))
                while len(coming) > (_PARSERS if bulk else 0):
                    yield from self._finished(*coming.popleft(), request)
            while coming:
                yield from self._finished(*coming.popleft(), request)

    def row_batches(self, first_line: int) -> Iterator[list[Row]]:
        return map(self._rows, self._text.runs_between(first_line, self._section.stop, MIB // 4))

    def _runs(self, request: ColumnRequest) -> Iterator[tuple[Lines, bool]]:
        """The lines below the header, and whether each run of them is for Arrow."""
        seen = 0
        size = MIB if request.in_bulk else MIB // 4
        for run in self._text.runs_between(request.first_line, self._section.stop, size):
            seen += len(run.text)
            yield run, seen > (_TICKS_BULK_FROM if request.in_bulk else _BULK_FROM)

    def _finished(
        self, run: Lines, parsing: Future[Block | None] | None, request: ColumnRequest
    ) -> Iterator[Block]:
        if parsing and (block := parsing.result()):
            yield block
        elif rows := self._rows(run):
            yield block_of(rows, request)

    def _bulk_block(self, run: Lines, request: ColumnRequest) -> Block | None:
        """The run read by Arrow, or None if anything in it needs a closer look."""
        from craft_stream.files.formats.arrow import read_clean_csv

        first, count, text = run
        if self.delimiter == " " or not text.isascii() or b"#" in text:
            return None
        columns = read_clean_csv(text, count, self.delimiter, request)
        if columns is None:
            return None
        lines: list[bytes] = []

        def texts(position: int) -> list[str]:
            if not lines:
                lines.extend(text.split(b"\n"))
            return [cell.strip() for cell in _split(lines[position].decode(), self.delimiter)]

        return Block(np.arange(first, first + count), columns, texts)

    def _rows(self, run: Lines) -> list[Row]:
        lines = run.text.decode().split("\n")
        delimiter = self.delimiter
        filler = self.delimiter + ' \t"\xa0\0\x1a'
        rows = []
        joined_until = 0
        for position, line in enumerate(lines):
            if position < joined_until or not line.strip(filler) or is_comment(line):
                continue
            if line.count('"') % 2:
                joined_until = self._record_end(lines, position)
                line = " ".join(lines[position:joined_until])
            rows.append(Row(run.first + position, _split(line, delimiter)))
        return rows

    def _record_end(self, lines: list[str], start: int) -> int:
        """Where a record with a line end inside quotes stops. A stray quote swallows no row."""
        full_rows = 0
        for position in range(start, min(start + _LINES_IN_A_CELL, len(lines))):
            full_rows += lines[position].count(self.delimiter) >= self._usual_delimiters
            if full_rows > 1:
                break
            if position > start and lines[position].count('"') % 2:
                return position + 1
        return start + 1


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _find_delimiter(lines: list[str]) -> str:
    if not lines:
        return ","
    if declared := _DECLARED.match(lines[0]):
        return declared[1]
    # The top may be a title, and the bottom a footer.
    middle = lines[len(lines) // 2 :][:10]

    def readable_cells(delimiter: str) -> int:
        rows = [cells[:50] for line in middle if len(cells := _split(line, delimiter)) > 1]
        readable = sum(kind_of(cell) in (Kind.NUMBER, Kind.TIME) for row in rows for cell in row)
        return readable + len(rows)

    best = max("\t;|,", key=readable_cells)
    if not readable_cells(best):
        best = max(",\t;|", key=lambda delimiter: sum(delimiter in line for line in lines))
    spaced = readable_cells(" ") >= max(3 * len(middle), 3 * readable_cells(best))
    only_in_prose = len(lines) > 2 * len(middle) and not any(best in line for line in middle)
    return " " if spaced and (only_in_prose or best not in lines[0] + lines[-1]) else best

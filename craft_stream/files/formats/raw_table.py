"""What every file format is reduced to: a head to study, then blocks of columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, time
from itertools import islice, zip_longest
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.files.cells.code_pages import Guess
from craft_stream.files.size_limits import MAX_COLUMNS

HEAD_ROWS = 1000
CELLS_PER_BLOCK = 100_000

CellType = Literal["number", "integer", "time", "label"]


class Row(NamedTuple):
    line: int
    cells: list[Any]
    """Text, or a number that the format stores as one."""
    fault: str | None = None
    """Why the line could not be split into cells."""


class Labels(NamedTuple):
    """A column of few different texts."""

    codes: Ints
    texts: list[str]


Cells = list[Any] | NDArray[Any] | Labels


@dataclass(frozen=True)
class ColumnRequest:
    """The part of a table to read."""

    columns: Mapping[int, CellType]
    first_line: int
    width: int
    in_bulk: bool = False
    """Speed is worth the memory that loading Arrow takes."""
    decimal_comma: bool = False
    iso_stamps: Literal["naive", "with offsets"] | None = None
    """What the time column seems to hold, if its times may be given as ``datetime64``."""


@dataclass(frozen=True)
class Block:
    lines: Ints
    columns: Mapping[int, Cells]
    texts: Callable[[int], list[str]]
    """The cells of the row at a position, for messages."""
    ragged: tuple[int, ...] = ()
    """Positions of rows with too few or too many cells."""
    broken: Mapping[int, str] = field(default_factory=dict)
    """The positions of lines that could not be split into cells, and why."""


class RawTable(ABC):
    """Rows of cells whose meaning is not yet known. It can be read many times."""

    name: str
    title: str | None = None
    """A sheet's title."""
    symbol: str | None = None
    """What the file's metadata says that its rows are of."""
    warning: str | None = None
    """What of the file this table leaves out."""
    unit = "line"
    delimiter: str | None = None
    is_grid = False
    """Cells have fixed places, so a row's length says nothing."""
    header_rows: int | None = None
    """How many rows name the columns, if the format says."""

    @abstractmethod
    def head(self) -> list[Row]:
        """The first rows that are not blank."""

    @abstractmethod
    def blocks(self, request: ColumnRequest) -> Iterator[Block]: ...

    @abstractmethod
    def row_batches(self, first_line: int) -> Iterator[list[Row]]:
        """The rows from that line on, whole. It is slower than ``blocks``."""

    @abstractmethod
    def describe(self) -> str: ...

    def notes(self) -> list[str]:
        """What the file says outside its rows, in comments or metadata."""
        return []

    def guessed_encoding(self) -> Guess | None:
        """The code page assumed, if what has been read so far is text but not UTF-8."""
        return None

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"


class RowTable(RawTable):
    """A format that is read a row at a time."""

    @abstractmethod
    def rows(self) -> Iterator[Row]: ...

    def head(self) -> list[Row]:
        return take_head(self, (row for row in self.rows() if not row.fault))

    def blocks(self, request: ColumnRequest) -> Iterator[Block]:
        for batch in self.row_batches(request.first_line, CELLS_PER_BLOCK // request.width + 1):
            yield block_of(batch, request)

    def row_batches(self, first_line: int, size: int = HEAD_ROWS) -> Iterator[list[Row]]:
        rows = (row for row in self.rows() if row.line >= first_line)
        while batch := list(islice(rows, size)):
            yield batch


def take_head(table: RawTable, rows: Iterable[Row]) -> list[Row]:
    head = []
    cells = 0
    for row in rows:
        if len(row.cells) > MAX_COLUMNS:
            raise InputError(
                f"{table.place(row.line)}: more than {MAX_COLUMNS:,} columns, which is the limit"
            )
        head.append(row)
        cells += len(row.cells)
        if len(head) >= HEAD_ROWS or (cells > CELLS_PER_BLOCK // 4 and len(head) >= 60):
            break
    return head


def block_of(rows: list[Row], request: ColumnRequest) -> Block:
    width = request.width
    ragged = tuple(position for position, row in enumerate(rows) if len(row.cells) != width)
    cells = (row.cells[:width] if ragged else row.cells for row in rows)
    columns = list(zip_longest(*cells, fillvalue=""))
    columns += [("",) * len(rows)] * (width - len(columns))
    return Block(
        np.array([row.line for row in rows]),
        {column: list(columns[column]) for column in request.columns},
        lambda position: [text_of(cell) for cell in rows[position].cells],
        ragged,
        {position: rows[position].fault or "" for position in ragged if rows[position].fault},
    )


def plain_cell(value: Any) -> Any:
    """A value from a typed format as text, unless it is a number."""
    if type(value) in (float, int, str):
        return value
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value)


def text_of(cell: Any) -> str:
    return str(cell).strip()


def quoted(text: str) -> str:
    """A user's text, safe and short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")

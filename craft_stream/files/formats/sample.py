"""The top of a table: where its header and its rows start, and what each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind, decimal_votes, kind_of, read_numbers
from craft_stream.files.cells.vocabulary import role_of
from craft_stream.files.formats.raw_table import RawTable, Row, quoted, text_of

_KINDS_FROM_ROWS = 100
_COMPACT_DATE = re.compile(r"(19|20)\d{6}")
_NUMBER_WITH_UNIT = re.compile(r"[-+]?\d*[.,]\d+\s*[^\d\s]{1,12}")


class NoRowsError(InputError):
    """Among other files, one with no rows is a day on which nothing traded."""


class Sample:
    """The first rows of a table, by column."""

    def __init__(self, table: RawTable, head: list[Row], start: int | None = None) -> None:
        """``start`` is the first row of data in ``head``, if that is known."""
        self.table = table
        if start is None:
            start = _first_data_row(head) if table.header_rows is None else table.header_rows
        self.rows = head[start:]
        self.above = [[text_of(cell) for cell in row.cells] for row in head[:start]]
        """The header, with any title and notes."""
        self.first_line = self.rows[0].line if self.rows and table.header_rows is None else 1
        lengths = Counter(len(row.cells) for row in self.rows)
        self.width = lengths.most_common(1)[0][0] if lengths else 0
        columns = zip_longest(*(row.cells for row in self.rows), fillvalue="")
        self._columns = [list(column) for column in columns]
        self._numbers: dict[int, Floats] = {}
        self._kinds: dict[int, Kind] = {}

    @property
    def filled_width(self) -> int:
        """The width without the empty columns that trailing delimiters make."""
        return next((at + 1 for at in reversed(range(self.width)) if any(self.texts(at))), 0)

    def cells(self, column: int) -> list[Any]:
        return self._columns[column] if column < len(self._columns) else [""] * len(self.rows)

    def texts(self, column: int) -> list[str]:
        return [text_of(cell) for cell in self.cells(column)]

    def kind(self, column: int) -> Kind:
        """What most of the column's cells are, missing ones aside."""
        if column not in self._kinds:
            self._kinds[column] = _usual_kind(self.cells(column))
        return self._kinds[column]

    def may_be_numeric(self, column: int) -> bool:
        return self.kind(column) in (Kind.NUMBER, Kind.MISSING)

    def numbers(self, column: int) -> Floats:
        """Good enough to recognise a layout by: the decimal mark may not be settled yet."""
        if column not in self._numbers:
            points, commas, _ = decimal_votes(cells := self.cells(column))
            values = read_numbers(cells, commas > points)[0]
            self._numbers[column] = np.where(np.abs(values) < 1e100, values, np.nan)
        return self._numbers[column]

    def is_whole(self, column: int) -> bool:
        return not (np.nan_to_num(self.numbers(column)) % 1).any()

    def has_percent_signs(self, column: int) -> bool:
        return any(text.endswith("%") for text in self.texts(column))

    def is_ordered(self, column: int) -> bool:
        """Whether the numbers nearly always rise, or nearly always fall, as times do."""
        values = self.numbers(column)
        steps = np.diff(values[np.isfinite(values)])
        return len(steps) > 0 and bool(max((steps >= 0).mean(), (steps <= 0).mean()) > 0.95)

    def decimal_commas(self, columns: list[int], notes: list[str]) -> dict[int, bool]:
        """Whether each column has a decimal comma, going by itself or else by the others."""
        numeric = filter(self.may_be_numeric, range(self.width))
        votes = {column: decimal_votes(self.cells(column)) for column in numeric}
        points = sum(v[0] for v in votes.values())
        commas = sum(v[1] for v in votes.values())
        open_cells = [cell for column in columns if (cell := votes.get(column, (0, 0, None))[2])]
        semicolons = self.table.delimiter == ";"
        usual = commas > points
        if not points and not commas and open_cells:
            example = max(open_cells, key=lambda cell: "," in cell)
            usual = "," in example
            if usual and not semicolons:
                raise InputError(
                    f"{self.table.name}: the comma in {quoted(example)} may be a decimal mark or "
                    "separate thousands, and no number settles it; give --decimal comma or "
                    "--decimal point"
                )
            if semicolons:
                notes.append(f"the mark in {quoted(example)} is a decimal mark (--decimal)")
        settled = {column: vote[1] > vote[0] for column, vote in votes.items() if any(vote[:2])}
        return {column: settled.get(column, usual) for column in columns}


def sample_of(table: RawTable) -> Sample:
    """The top of a table of numbers. One with no such rows is refused."""
    head = table.head()
    sample = Sample(table, head) if head else None
    if sample and sample.rows:
        return sample
    if len(head) > 3:
        shown = quoted(" ".join(map(str, head[len(head) // 2].cells)))
        raise InputError(f"{table.name}: found no rows of prices, only lines such as {shown}")
    raise NoRowsError(f"{table.name}: {'has no rows of prices' if head else 'is empty'}")


def _usual_kind(cells: Sequence[Any]) -> Kind:
    filled = [cell for cell in cells if cell != ""]
    picked = filled[:: len(filled) // _KINDS_FROM_ROWS + 1]
    # A number with an unknown unit counts as one, so that it is refused and not passed over.
    kinds = Counter(
        Kind.NUMBER if kind is Kind.TEXT and _NUMBER_WITH_UNIT.fullmatch(text_of(cell)) else kind
        for cell, kind in zip(picked, map(kind_of, picked), strict=True)
    )
    missing = kinds.pop(Kind.MISSING, 0)
    if not kinds or (len(picked) > 10 and missing >= len(picked) - 1 and Kind.TEXT in kinds):
        return Kind.MISSING
    return max((Kind.NUMBER, Kind.TIME, Kind.TEXT), key=kinds.__getitem__)


def _names_columns(row: Row) -> bool:
    texts = [text_of(cell) for cell in row.cells[:50]]
    has_epoch = any(re.match(r"\d{10}", text) for text in texts)
    return not has_epoch and any(role_of(text) in ("time", "step") for text in texts)


def _first_data_row(head: list[Row]) -> int:
    kinds = [[kind_of(cell) for cell in row.cells[:50]] for row in head[:200]]
    body = [at for at, row in enumerate(kinds) if Kind.NUMBER in row]
    timed = [at for at in body if Kind.TIME in kinds[at]]
    if len(timed) * 3 >= len(body):
        body = timed
    if not body:
        return next((at for at, row in enumerate(kinds) if at and Kind.TIME in row), len(head))
    places = Counter(kinds[at].index(Kind.TIME) for at in body if Kind.TIME in kinds[at])
    time_at = places.most_common(1)[0][0] if body is timed else None
    counts = Counter(c for at in body for c, kind in enumerate(kinds[at]) if kind is Kind.NUMBER)
    numeric = [column for column, count in counts.items() if count * 2 >= max(counts.values())]

    def is_data(at: int) -> bool:
        row = dict(enumerate(kinds[at]))
        if time_at is not None and row.get(time_at) is Kind.TIME and len(row) > 1:
            return not _names_columns(head[at]) or Kind.NUMBER in row.values()
        if _names_columns(head[at]):
            return False
        values = [row.get(column) for column in numeric]
        if time_at is None and Kind.NUMBER in values and not {Kind.TEXT, None} & set(values):
            return True
        # A row with a wrong cell is a bad row, not a header.
        under_header = any(len(above.cells) >= len(head[at].cells) for above in head[:at])
        spoilt_time = time_at in row and text_of(head[at].cells[time_at or 0])[:1].isdigit()
        is_dated = at > 0 and bool(
            _COMPACT_DATE.fullmatch("".join(map(text_of, head[at].cells[:1])))
        )
        return (under_header or spoilt_time or is_dated) and values.count(Kind.NUMBER) * 2 >= len(
            values
        )

    first = next((at for at in range(len(kinds)) if is_data(at)), len(head))
    # Notes above the header can hold numbers too, as in "Rows,300".
    header = next((at for at, row in enumerate(head[:200]) if _is_header(row, kinds[at])), -1)
    rest = (at for at in range(header + 1, len(kinds)) if is_data(at))
    if first < header < 40 and sum(at < header for at in timed) < 2 and header < max(body):
        first = next(rest, first)
    while (
        time_at is not None and first < min(timed) and _is_note(head[first], time_at, head, first)
    ):
        first += 1
    return first


def _is_header(row: Row, kinds: list[Kind]) -> bool:
    return len(row.cells) > 1 and Kind.TIME not in kinds and _names_columns(row)


def _is_note(row: Row, time_at: int, head: list[Row], at: int) -> bool:
    """A labelled row between the header and the first date, such as "Multiplier:,1,1"."""
    label = text_of(row.cells[time_at]) if time_at < len(row.cells) else ""
    whole = all(text_of(cell).isdigit() for cell in row.cells[time_at + 1 :])
    named = any(map(_names_columns, head[:at]))
    return not any(map(str.isdigit, label)) and (not named or (bool(label) and whole))

"""What each column of a table means."""

from dataclasses import dataclass, field, replace
from datetime import timezone
from typing import Literal

from craft_stream.files.cells.vocabulary import role_of
from craft_stream.files.formats.raw_table import CellType, ColumnRequest
from craft_stream.files.layout.price_columns import Series
from craft_stream.files.times.time_column import TimeColumn

Shape = Literal["wide", "closes", "candles", "trades", "quotes"]


@dataclass
class Layout:
    """``find_layouts`` fills it in, and the later stages only read it."""

    names: list[str]
    time_column: TimeColumn | None
    first_line: int
    width: int
    header_rows: list[list[str]]
    shape: Shape = "wide"
    series: dict[str | None, Series] = field(default_factory=dict)
    """By symbol; None where the rows or the file's name give it."""
    symbol: int | None = None
    """The column that holds each row's symbol."""
    symbol_suffixes: list[int] = field(default_factory=list)
    """Further columns that are joined to it, such as a share class or an expiry."""
    percent_columns: set[int] = field(default_factory=set)
    """Returns written with a percent sign."""
    sign_is_a_flag: bool = False
    """A negative price stands for its size, and zero for none."""
    decimal_commas: dict[int, bool] = field(default_factory=dict)
    price_divisor: float = 1.0
    stamped_at_open: bool = False
    has_symbol_row: bool = False
    assumed_zone: timezone | None = None
    guess: str | None = None
    """Why the layout is a guess, if the header does not settle it."""
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_ticks(self) -> bool:
        return self.shape in ("trades", "quotes")

    @property
    def first_series(self) -> Series:
        return next(iter(self.series.values()))

    @property
    def is_adjusted(self) -> bool:
        """Whether the header says that the closes are adjusted for splits."""
        if self.shape == "wide" or "close" not in self.first_series:
            return False
        return role_of(self.names[self.first_series["close"]]) == "adjusted"

    @property
    def symbol_columns(self) -> list[int]:
        return [] if self.symbol is None else [self.symbol, *self.symbol_suffixes]

    @property
    def timed(self) -> bool:
        return self.time_column is not None and self.time_column.format.kind != "step"

    def request(self) -> ColumnRequest:
        cell_types: dict[int, CellType] = {
            column: "integer" if role == "id" else "number"
            for series in self.series.values()
            for role, column in series.items()
        }
        cell_types |= self.time_column.cell_types if self.time_column else {}
        for column in self.symbol_columns:
            cell_types[column] = "label"
        comma = any(self.decimal_commas.values())
        request = ColumnRequest(cell_types, self.first_line, self.width, self.is_ticks, comma)
        # Bars need the writer's own clock, to tell a date from a time.
        if self.is_ticks and self.time_column and self.time_column.format.is_iso:
            has_offset = self.time_column.format.has_offset
            return replace(request, iso_stamps="with offsets" if has_offset else "naive")
        return request

"""Each table of the input with its layout, and what only the other tables can settle."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

from craft_stream.errors import InputError
from craft_stream.files.formats.open import open_tables
from craft_stream.files.formats.raw_table import RawTable
from craft_stream.files.formats.sample import NoRowsError, sample_of
from craft_stream.files.formats.source_files import Source
from craft_stream.files.layout.detect import find_layouts
from craft_stream.files.layout.symbols import SymbolIndex, names_from_paths
from craft_stream.files.layout.table_layout import Layout
from craft_stream.files.read_report import ReadReport
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.time_column import find_date_order

SeriesNumbers = dict[str | None, int]
"""The symbol number of each key of ``Layout.series``, unless the rows name their symbols."""

_KRAKEN_MINUTES = ("1", "5", "15", "30", "60", "240", "720", "1440")


@dataclass(frozen=True)
class InputTable:
    """A table whose columns are understood, and whose rows are yet to be read."""

    source: Source | None
    """None for a frame."""
    table: RawTable
    layout: Layout
    symbol: str | None = None
    """What a sheet's title, the file's metadata or the caller names the only series."""

    @property
    def holds_volumes(self) -> bool:
        return bool(self.source and self.source.volumes_of)


def inputs_from_files(
    sources: Sequence[Source], settings: ReadSettings, report: ReadReport
) -> list[InputTable]:
    inputs = []
    for source in sources:
        tables = open_tables(source, settings.encoding, settings.sheet, settings.has_returns)
        for table in tables:
            try:
                sample = sample_of(table)
            except NoRowsError as error:
                if len(sources) == 1:
                    raise
                report.warn(table.name, str(error).removeprefix(f"{table.name}: "))
                continue
            for layout in find_layouts(sample, settings):
                is_named_by_sheet = len(tables) > 1 and None in layout.series
                symbol = table.title if is_named_by_sheet else None
                if None in layout.series and _is_wanted(table.symbol, settings.symbols):
                    symbol = table.symbol
                inputs.append(InputTable(source, table, layout, symbol))
    if not inputs:
        raise InputError("none of the files has a row of prices")
    return inputs


def _is_wanted(symbol: str | None, wanted: Sequence[str]) -> bool:
    """If not, ``--symbols`` may yet name the series by its file."""
    return bool(symbol) and (not wanted or str(symbol).casefold() in map(str.casefold, wanted))


def inputs_from_frames(
    frames: Iterable[tuple[Any, Any]], settings: ReadSettings
) -> list[InputTable]:
    """``frames`` are pairs of a symbol, or None, and a pandas or polars frame."""
    from craft_stream.files.formats.columnar import FrameTable

    inputs = []
    for key, frame in frames:
        symbol = None if key is None else str(key)
        table = FrameTable(frame, "the frame" if key is None else f"the frame of {symbol}")
        layouts = find_layouts(sample_of(table), settings)
        inputs += [InputTable(None, table, layout, symbol) for layout in layouts]
    if not inputs:
        raise InputError("no frames were given")
    return inputs


def with_date_orders(inputs: Sequence[InputTable], stated: str | None) -> list[InputTable]:
    """A table whose dates read both ways follows the others with the same columns."""
    orders = {}
    by_columns = defaultdict(set)
    for index, own in enumerate(inputs):
        time_column = own.layout.time_column
        if time_column and time_column.format.date_mark:
            request = replace(own.layout.request(), columns={time_column.column: "time"})
            orders[index] = order = stated or find_date_order(own.table, time_column, request)
            if order:
                by_columns[tuple(own.layout.names)].add(order)
    settled = list(inputs)
    for index, order in orders.items():
        own = inputs[index]
        candidates = {order} if order else by_columns[tuple(own.layout.names)]
        settled[index] = replace(own, layout=_with_date_order(own, candidates))
    return settled


def _with_date_order(own: InputTable, candidates: set[str]) -> Layout:
    layout = own.layout
    assert layout.time_column
    assumptions = list(layout.assumptions)
    if len(candidates) == 1:
        [order] = candidates
    elif layout.time_column.format.date_mark == ".":
        order = "dmy"
        assumptions.append("dates with dots have the day first (--date-order)")
    else:
        raise InputError(
            f"{own.table.name}: its dates are ambiguous: none settles whether the day or the "
            "month is first; give --date-order dmy, mdy or ymd"
        )
    time_column = layout.time_column.with_date_order(order)
    return replace(layout, time_column=time_column, assumptions=assumptions)


def number_series(inputs: Sequence[InputTable], symbols: SymbolIndex) -> list[SeriesNumbers]:
    """A symbol for every series that its rows do not name."""
    unnamed = {
        index: _naming_path(own)
        for index, own in enumerate(inputs)
        if None in own.layout.series and own.layout.symbol is None and not own.symbol
    }
    file_symbols = names_from_paths(unnamed)
    numbered = []
    for index, own in enumerate(inputs):
        numbers: SeriesNumbers = {}
        for key in own.layout.series:
            if own.symbol and len(own.layout.series) == 1 and own.layout.symbol is None:
                numbers[key] = symbols.number(own.symbol)
            elif key is not None:
                numbers[key] = symbols.number(key)
            elif index in file_symbols:
                numbers[key] = symbols.number_for_file(file_symbols[index])
        numbered.append(numbers)
    return numbered


def _naming_path(own: InputTable) -> PurePath | None:
    path = own.source.path if own.source else None
    if path and not own.layout.header_rows and own.layout.shape == "candles":
        # Kraken ends a name with the minutes in a bar.
        pair, _, minutes = path.stem.rpartition("_")
        if pair[-3:].isupper() and minutes in _KRAKEN_MINUTES:
            return path.with_stem(pair)
    return path

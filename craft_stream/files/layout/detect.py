"""What a table's columns mean: the result of studying its top."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import timedelta, timezone
from typing import Literal

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind
from craft_stream.files.cells.vocabulary import is_unnamed, meaning, role_of
from craft_stream.files.formats.raw_table import CellType, ColumnRequest, quoted
from craft_stream.files.formats.sample import Sample
from craft_stream.files.layout import headerless
from craft_stream.files.layout.header import SINGLE_PRICE_ROLES, Header, find_header, name_columns
from craft_stream.files.layout.price_columns import (
    Series,
    are_tickers,
    find_series,
    is_bookkeeping,
    not_prices,
)
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.time_column import TimeColumn, find_time_column

Shape = Literal["wide", "closes", "candles", "trades", "quotes"]

_HISTDATA_ZONE = timezone(timedelta(hours=-5))


@dataclass
class Layout:
    """What each column of a table means. It is filled in here, and only read elsewhere."""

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
    decimal_commas: dict[int, bool] = field(default_factory=dict)
    price_divisor: float = 1.0
    stamped_at_open: bool = False
    has_symbol_row: bool = False
    assumed_zone: timezone | None = None
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_ticks(self) -> bool:
        return self.shape in ("trades", "quotes")

    @property
    def first_series(self) -> Series:
        return next(iter(self.series.values()))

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
        if self.symbol is not None:
            cell_types[self.symbol] = "label"
        comma = any(self.decimal_commas.values())
        request = ColumnRequest(cell_types, self.first_line, self.width, self.is_ticks, comma)
        # Bars need the writer's own clock, to tell a date from a time.
        if self.is_ticks and self.time_column and self.time_column.format.is_iso:
            has_offset = self.time_column.format.has_offset
            return replace(request, iso_stamps="with offsets" if has_offset else "naive")
        return request


def find_layouts(sample: Sample, settings: ReadSettings) -> list[Layout]:
    """One layout, or several if the table has blocks side by side, each with its own dates."""
    written = find_header(sample)
    given = list(settings.columns) or (None if written else headerless.guess_names(sample))
    if not written and not given:
        raise InputError(
            f"{sample.table.place(sample.rows[0].line)}: the {sample.width} columns have no "
            "header, and their values do not settle what they are; name them with --columns, as "
            "in time,AAPL,MSFT or time,symbol,price,size"
        )
    if given:
        filled = max(at + 1 for at in range(sample.width) if any(sample.texts(at)))
        if not filled <= len(given) <= max(sample.width, len(written.names) if written else 0):
            raise InputError(
                f"{sample.table.name}: has {filled} columns, but --columns names {len(given)}"
            )
    header = Header(given, rows=sample.above) if given else written
    assert header
    header = name_columns(header, sample)
    layouts = [_layout(sample, header, block, settings) for block in _blocks(sample, header)]
    if given and not settings.columns:
        listed = ",".join(given)
        layouts[0].assumptions.append(f"with no header, the columns are {listed} (--columns)")
        _recognise_vendor(layouts[0], sample, settings)
    return layouts


def _blocks(sample: Sample, header: Header) -> list[list[int]]:
    names = header.names
    dates = [at for at in range(len(names)) if sample.kind(at) is Kind.TIME]
    alike = len({names[at].lower().rstrip(".0123456789") for at in dates}) == 1
    starts = dates if alike and min(np.diff(dates), default=0) > 1 else [0]
    bounds = [0, *starts[1:], len(names)]
    return [list(range(bounds[at], bounds[at + 1])) for at in range(len(starts))]


def _layout(sample: Sample, header: Header, columns: list[int], settings: ReadSettings) -> Layout:
    names = header.names
    time_column = find_time_column(sample, names, columns)
    layout = Layout(
        names, time_column, sample.first_line, max(sample.width, len(names)), header.rows
    )
    rest = [
        at
        for at in columns
        if names[at] != "_" and not (time_column and at in time_column.cell_types)
    ]
    numeric = [
        column
        for column in rest
        if (sample.may_be_numeric(column) or role_of(names[column]) in SINGLE_PRICE_ROLES)
        and not is_bookkeeping(sample, names[column], column)
    ]
    by_symbol = defaultdict(list)
    for column in numeric:
        by_symbol[header.symbols.get(column)].append(column)
    if not header.symbols and are_tickers(names, numeric):
        by_symbol.clear()
    for symbol, own in by_symbol.items():
        if (symbol or len(by_symbol) == 1) and (series := find_series(sample, names, own)):
            layout.series[symbol] = series
    layout.has_symbol_row = bool(header.symbols)
    if not header.symbols:
        layout.symbol = _symbol_column(sample, layout, rest, numeric)
    if not layout.series:
        _read_unknown_names(sample, layout, [at for at in numeric if at != layout.symbol], rest)
    else:
        _settle_shape(sample, layout, numeric)
    if len(sample.above) > 1 and sample.table.header_rows is None:
        layout.assumptions.append(f"the data starts at {sample.table.unit} {sample.first_line}")
    used = [column for series in layout.series.values() for column in series.values()]
    layout.decimal_commas = (
        dict.fromkeys(used, settings.decimal == "comma")
        if settings.decimal
        else sample.decimal_commas(used, layout.warnings)
    )
    return layout


def _symbol_column(
    sample: Sample, layout: Layout, rest: list[int], numeric: list[int]
) -> int | None:
    names = layout.names
    named = [at for at in rest if role_of(names[at]) == "symbol" and _may_be_labels(sample, at)]
    named.sort(key=lambda column: meaning(names[column])[1])
    values = [column for column in numeric if column not in named]
    if not layout.series and len(values) != 1:
        # A label beside several unknown columns only marks a long table if it changes.
        return next((at for at in named if _changes_within_a_time(sample, layout, at)), None)
    if named:
        return named[0]
    price = next(iter(layout.series[None].values())) if None in layout.series else values[0]
    texts = [column for column in rest if sample.kind(column) is Kind.TEXT]
    prices = sample.numbers(price)
    intraday = layout.time_column and not layout.time_column.date_only
    is_tape = intraday and bool(layout.series.get(None, {}).keys() & {"price", "bid"})
    for column in texts:
        is_long = not is_tape and _changes_within_a_time(sample, layout, column)
        if is_long or headerless.separates_prices(sample.texts(column), prices):
            layout.assumptions.append(f"the column {quoted(names[column])} holds the symbol")
            return column
    return None


def _may_be_labels(sample: Sample, column: int) -> bool:
    """Numeric codes can be symbols, but a column of COIN's prices is not."""
    texts = sample.texts(column)
    if sample.kind(column) is not Kind.NUMBER:
        return any(texts)
    return sample.is_whole(column) and len(set(texts)) <= max(len(texts) / 2, 1)


def _changes_within_a_time(sample: Sample, layout: Layout, column: int) -> bool:
    if not layout.time_column or sample.kind(column) is not Kind.TEXT:
        return False
    times = sample.texts(layout.time_column.column)
    return len(set(zip(times, sample.texts(column), strict=True))) > 1.2 * len(set(times))


def _read_unknown_names(
    sample: Sample, layout: Layout, numeric: list[int], rest: list[int]
) -> None:
    """No column is named as a price, so the names are symbols, or else in another language."""
    names = layout.names
    name = sample.table.name
    roles = {role_of(names[column]): column for column in numeric}
    numeric = [column for column in numeric if names[column] or any(sample.texts(column))]
    is_narrow = len(numeric) <= 7 and len(sample.rows) >= 20
    order = headerless.candle_names(sample, numeric[:4], surely=True) if is_narrow else None
    if {"open", "high", "low"} <= roles.keys() and not order and len(numeric) <= 7:
        raise InputError(f"{name}: has an open, a high and a low, but no close; see --columns")
    if order:
        found = dict(zip(order, numeric, strict=False))
        layout.series[None] = {role: found[role] for role in ("close", "high", "low")}
        layout.shape = "candles"
        layout.stamped_at_open = True
        layout.warnings.append(
            f"the values look like candles, so {quoted(names[found['close']])} is the close; "
            "--columns can name them"
        )
    elif "value" in roles and (layout.symbol is not None or len(numeric) == 1):
        layout.series[None] = {"close": roles["value"]}
        layout.shape = "closes"
    elif layout.symbol is not None and len(numeric) == 1:
        layout.series[None] = {"close": numeric[0]}
        layout.shape = "closes"
    elif layout.symbol is not None or not numeric:
        listed = ", ".join(quoted(names[column]) for column in rest[:8])
        raise InputError(
            f"{name}: found no column of prices{f' among {listed}' if listed else ''}; name the "
            "columns with --columns, as in time,symbol,close"
        )
    else:
        _read_wide(sample, layout, numeric, rest)


def _read_wide(sample: Sample, layout: Layout, numeric: list[int], rest: list[int]) -> None:
    names = layout.names
    seen = set()
    others = not_prices(sample, names, numeric)
    volumes = {price: column for column, price in others.items() if price is not None}
    numeric = [column for column in numeric if column not in others]
    for column in numeric:
        symbol = names[column]
        if (is_unnamed(symbol) and len(numeric) > 1) or symbol.casefold() in seen:
            cause = f"repeats the name {quoted(symbol)}" if symbol else "has numbers but no name"
            raise InputError(f"{sample.table.name}: column {column + 1} {cause}; see --columns")
        seen.add(symbol.casefold())
        series = layout.series[None if is_unnamed(symbol) else symbol] = {"close": column}
        if column in volumes:
            series["volume"] = volumes[column]
    if unused := [quoted(names[column]) for column in others if column not in volumes.values()]:
        layout.warnings.append(f"left out columns that are not prices: {', '.join(unused[:8])}")
    if texts := [quoted(names[at]) for at in rest if sample.kind(at) is Kind.TEXT]:
        layout.warnings.append(f"left out columns that are not numbers: {', '.join(texts[:8])}")


def _settle_shape(sample: Sample, layout: Layout, numeric: list[int]) -> None:
    roles = {role_of(layout.names[column]) for column in numeric}
    first = layout.first_series
    layout.shape = "closes"
    candle_roles = roles & {"open", "high", "low"}
    if "close" in first or None not in layout.series or not layout.timed:
        is_ticks = False
    else:
        assert layout.time_column
        stamps = layout.time_column.sampled(sample)
        labels = sample.texts(layout.symbol) if layout.symbol is not None else None
        gridded = headerless.is_on_grid(stamps, labels)
        sized = "size" in roles and "price" in first and not candle_roles
        is_ticks = not layout.time_column.date_only and (sized or not gridded)
    if is_ticks:
        layout.shape = "trades" if "price" in first else "quotes"
        layout.series[None] = {role: first[role] for role in first if role not in ("high", "low")}
    elif candle_roles:
        layout.shape = "candles"
        layout.stamped_at_open = True
    elif unknown := [quoted(layout.names[at]) for at in numeric if not role_of(layout.names[at])]:
        layout.assumptions.append(f"{', '.join(unknown[:8])}: not prices (--columns)")
    if "ts_event" in layout.names:
        texts = sample.texts(next(iter(first.values())))
        if all(text.lstrip("-").isdigit() for text in texts) and len(texts[0]) > 6:
            layout.price_divisor = 1e9
            layout.assumptions.append("prices are in billionths, as Databento writes them")


def _recognise_vendor(layout: Layout, sample: Sample, settings: ReadSettings) -> None:
    """HistData and NinjaTrader write the same columns, but mean different times."""
    time_column = layout.time_column
    if not time_column or time_column.format.kind != "text" or time_column.format.has_offset:
        return
    stamp = sample.texts(time_column.column)[0]
    volume = sample.width - 1
    is_compact = stamp.replace(" ", "", 1).isdigit() and stamp[8:9] == " "
    no_volume = not np.nan_to_num(sample.numbers(volume)).any()
    if (is_compact and no_volume) or "DAT_MT_" in sample.table.name.upper():
        layout.assumed_zone = _HISTDATA_ZONE
    elif is_compact and sample.table.delimiter == ";" and layout.stamped_at_open:
        layout.stamped_at_open = False
        if not settings.stamp:
            layout.assumptions.append("times are closes, as NinjaTrader writes them (--stamp)")

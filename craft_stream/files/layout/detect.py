"""Working out a table's layout from its first rows."""

from collections import defaultdict

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind
from craft_stream.files.cells.vocabulary import is_unnamed, role_of
from craft_stream.files.formats.raw_table import quoted
from craft_stream.files.formats.sample import Sample
from craft_stream.files.layout import fit, headerless, vendors
from craft_stream.files.layout.header import SINGLE_PRICE_ROLES, Header, find_header, name_columns
from craft_stream.files.layout.misnamed_ticks import recognise_ticks
from craft_stream.files.layout.price_columns import (
    Series,
    are_tickers,
    find_returns,
    find_series,
    is_bookkeeping,
    not_prices,
)
from craft_stream.files.layout.returns import how_to_give_returns
from craft_stream.files.layout.symbol_column import find_symbol_column, label_columns
from craft_stream.files.layout.table_layout import Layout
from craft_stream.files.layout.tick_times import is_on_grid
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.time_column import find_time_column


def find_layouts(sample: Sample, settings: ReadSettings) -> list[Layout]:
    """One layout, or several if the table has blocks side by side, each with its own dates."""
    written = find_header(sample)
    guessed = None if written else headerless.guess_names(sample)
    given = list(settings.columns) or guessed
    if not written and not given:
        raise InputError(
            f"{sample.table.place(sample.rows[0].line)}: the {sample.width} columns have no "
            "header, and their values do not settle what they are; name them with --columns, as "
            "in time,AAPL,MSFT or time,symbol,price,size"
        )
    if given:
        filled = sample.filled_width
        if not filled <= len(given) <= max(sample.width, len(written.names) if written else 0):
            raise InputError(
                f"{sample.table.name}: has {filled} columns, but --columns names {len(given)}"
            )
    header = Header(given, rows=sample.above) if given else written
    assert header
    header = name_columns(header, sample)
    layouts = [_layout(sample, header, block, settings) for block in _blocks(sample, header)]
    if not given:
        fit.check_header_length(sample, layouts)
    first = layouts[0]
    if header.shifted:
        first.guess = "its header is one name short"
    if guessed and not settings.columns:
        first.guess = "it has no header"
        first.assumptions.append(f"with no header, the columns are {','.join(guessed)} (--columns)")
    if guessed:
        vendors.recognise_by_stamps(first, sample, stamp_given=bool(settings.stamp))
    if not settings.has_returns:
        for layout in layouts:
            vendors.recognise_by_header(layout, sample, written.names if written else [])
            fit.warn_of_ranges(sample, layout)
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
    labels = label_columns(sample, names, rest)
    layout.series = _named_series(sample, header, numeric, has_labels=bool(labels))
    layout.has_symbol_row = bool(header.symbols)
    if not header.symbols:
        _prefer_returns(sample, layout, numeric, bool(labels), settings)
        if [name.lower() for name in settings.columns].count("symbol") > 1:
            layout.symbol, *layout.symbol_suffixes = (
                at for at in rest if names[at].lower() == "symbol"
            )
        else:
            layout.symbol = find_symbol_column(sample, layout, rest, numeric, labels)
    numeric = [at for at in numeric if at not in layout.symbol_columns]
    if not layout.series:
        _read_unknown_names(sample, layout, numeric, rest)
    else:
        _settle_shape(sample, layout, numeric)
    if settings.has_returns:
        _keep_to_returns(sample, layout)
    elif not settings.stamp and not any(role_of(name) == "close" for name in settings.columns):
        recognise_ticks(sample, layout, numeric)
    if len(sample.above) > 1 and sample.table.header_rows is None:
        layout.assumptions.append(f"the data starts at {sample.table.unit} {sample.first_line}")
    used = [column for series in layout.series.values() for column in series.values()]
    layout.decimal_commas = (
        dict.fromkeys(used, settings.decimal == "comma")
        if settings.decimal
        else sample.decimal_commas(used, layout.warnings)
    )
    return layout


def _named_series(
    sample: Sample, header: Header, numeric: list[int], has_labels: bool
) -> dict[str | None, Series]:
    """The series of each symbol that has a column named as a price."""
    if not header.symbols and not has_labels and are_tickers(header.names, numeric):
        return {}
    by_symbol = defaultdict(list)
    for column in numeric:
        by_symbol[header.symbols.get(column)].append(column)
    return {
        symbol: series
        for symbol, own in by_symbol.items()
        if (symbol or len(by_symbol) == 1) and (series := find_series(sample, header.names, own))
    }


def _prefer_returns(
    sample: Sample, layout: Layout, numeric: list[int], has_labels: bool, settings: ReadSettings
) -> None:
    """A column named as a return is the series under ``--values``, and otherwise never a price."""
    returns = find_returns(layout.names, numeric, settings.values)
    if not returns:
        return
    if settings.has_returns:
        # In a wide table it is one symbol among others.
        if layout.series or has_labels or len(numeric) == len(returns):
            layout.series = {None: returns}
    elif not settings.values and not layout.series and has_labels:
        column = returns["close"]
        name = quoted(layout.names[column])
        advice = how_to_give_returns(sample.numbers(column), sample.has_percent_signs(column))
        raise InputError(f"{sample.table.name}: {name} holds returns, not prices; {advice}")


def _keep_to_returns(sample: Sample, layout: Layout) -> None:
    """Returns are of bars, and have no range."""
    for key, series in layout.series.items():
        column = next(iter(series.values()))
        layout.series[key] = {"close": column}
        if "volume" in series and not (sample.numbers(series["volume"]) < 0).any():
            layout.series[key]["volume"] = series["volume"]
        if sample.has_percent_signs(column):
            layout.percent_columns.add(column)
    if layout.is_ticks:
        layout.shape = "closes"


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
        layout.guess = "no column is named as a price"
        layout.warnings.append(
            f"the values look like candles, so {quoted(names[found['close']])} is the close; "
            "--columns can name them"
        )
    elif "value" in roles and (layout.symbol is not None or len(numeric) == 1):
        layout.series[None] = {"close": roles["value"]}
        layout.shape = "closes"
    elif layout.symbol is not None and len(numeric) == 1:
        layout.series[None] = {"close": numeric[0]}
        layout.guess = "no column is named as a price"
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
        gridded = is_on_grid(stamps, labels)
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

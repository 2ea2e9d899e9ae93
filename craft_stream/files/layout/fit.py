"""Checking a layout against the values under its names."""

from collections import Counter

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind
from craft_stream.files.formats.raw_table import quoted
from craft_stream.files.formats.sample import Sample
from craft_stream.files.layout import behaviour
from craft_stream.files.layout.price_columns import Series
from craft_stream.files.layout.table_layout import Layout


def one_symbols_values(sample: Sample, layout: Layout, column: int) -> Floats:
    """A column's numbers; if the rows name their symbols, those of the commonest."""
    if layout.symbol is None:
        return sample.numbers(column)
    labels = sample.texts(layout.symbol)
    [(commonest, _)] = Counter(labels).most_common(1)
    return sample.numbers(column)[np.array(labels) == commonest]


def check_header_length(sample: Sample, layouts: list[Layout]) -> None:
    """A name too few or too many moves every later name, unless the values show otherwise."""
    names = layouts[0].names
    n_names = max((at + 1 for at, name in enumerate(names) if name), default=0)
    unnamed = list(range(len(names), sample.filled_width))
    if sample.table.is_grid or not (unnamed or n_names > sample.width):
        return
    n_cells = sample.filled_width if unnamed else sample.width
    mismatch = f"the header has {n_names} names, but the rows have {n_cells} cells"
    if not all(_names_fit(sample, layout, unnamed) for layout in layouts):
        raise InputError(
            f"{sample.table.place(sample.rows[0].line)}: {mismatch}, so the names may stand over "
            "the wrong columns; mend the header, or name every cell with --columns"
        )
    layouts[0].guess = mismatch


def _names_fit(sample: Sample, layout: Layout, unnamed: list[int]) -> bool:
    def values(column: int) -> Floats:
        return one_symbols_values(sample, layout, column)

    extras = [column for column in unnamed if sample.kind(column) is Kind.NUMBER]
    for series in layout.series.values():
        price = next(iter(series.values()))
        if price >= sample.width:
            return False
        if behaviour.is_counter(values(price), 5) or behaviour.is_size(values(price), 5):
            return False
        if (outside := _share_outside_range(sample, series)) is not None:
            if outside > 0.1:
                return False
        elif any(behaviour.is_price(values(at)) or len(values(at)) < 3 for at in extras):
            return False
        elif sample.is_whole(price) and any(map(sample.is_whole, extras)):
            return False  # As when decimal commas have split the numbers in two.
    return True


def warn_of_ranges(sample: Sample, layout: Layout) -> None:
    for series in layout.series.values():
        if "close" in series and (_share_outside_range(sample, series) or 0) > 0.5:
            close = quoted(layout.names[series.get("unadjusted", series["close"])])
            layout.warnings.append(
                f"{close} is mostly outside the low and the high; if the names stand over the "
                "wrong columns, give the right ones with --columns"
            )
            return


def _share_outside_range(sample: Sample, series: Series) -> float | None:
    """Of the rows that have a close, a high and a low; None if there are none."""
    if not {"high", "low"} <= series.keys():
        return None
    close = sample.numbers(series.get("unadjusted", next(iter(series.values()))))
    high = sample.numbers(series["high"])
    low = sample.numbers(series["low"])
    known = np.isfinite(close + high + low) & (high != 0) & (low != 0)
    return float(((close > high) | (close < low))[known].mean()) if known.any() else None

"""Tables of ticks whose columns are named like those of bars."""

import numpy as np

from craft_stream.files.cells.vocabulary import role_of
from craft_stream.files.formats.sample import Sample
from craft_stream.files.layout import behaviour
from craft_stream.files.layout.fit import one_symbols_values
from craft_stream.files.layout.table_layout import Layout
from craft_stream.files.layout.tick_times import are_tick_times


def recognise_ticks(sample: Sample, layout: Layout, numeric: list[int]) -> None:
    """Make a layout of bars one of trades, if its rows come at irregular moments."""
    time_column = layout.time_column
    if layout.is_ticks or not time_column or not layout.timed or time_column.date_only:
        return
    if time_column.is_end or any("close" not in own for own in layout.series.values()):
        return
    are_candles = layout.shape == "candles"
    if are_candles and not _are_flat(sample, layout):
        return
    sizes = [at for at in numeric if role_of(layout.names[at]) in ("size", "volume")]
    price = _only_price(sample, layout, sizes)
    role = None if price is None else role_of(layout.names[price])
    hinted = are_candles or role == "value" or (price is not None and not role and bool(sizes))
    labels = None if layout.symbol is None else sample.texts(layout.symbol)
    if not are_tick_times(time_column.sampled(sample), labels, hinted):
        return
    if price is None:
        layout.series = {key: {"price": own["close"]} for key, own in layout.series.items()}
    else:
        # A lone column with an unknown name is named after its symbol.
        keys = {own["close"]: key for key, own in layout.series.items()}
        key = None if hinted else keys[price]
        layout.series = {key: {"price": price} | ({"volume": sizes[0]} if sizes else {})}
        layout.warnings.clear()
    layout.shape = "trades"
    layout.stamped_at_open = False
    layout.guess = layout.guess or "its times are irregular"
    layout.assumptions.append(
        "the times are irregular, so each row is a trade (for bars, name a close with --columns)"
    )


def _are_flat(sample: Sample, layout: Layout) -> bool:
    series = layout.first_series
    if not {"high", "low"} <= series.keys():
        return False
    return bool(np.mean(sample.numbers(series["high"]) == sample.numbers(series["low"])) >= 0.99)


def _only_price(sample: Sample, layout: Layout, sizes: list[int]) -> int | None:
    """The column of prices, unless there are those of several symbols."""
    columns = [own["close"] for own in layout.series.values() if own["close"] not in sizes]
    if len(columns) > 1:
        values = {at: one_symbols_values(sample, layout, at) for at in columns}
        columns = [
            at
            for at, own in values.items()
            if not behaviour.is_counter(own, fewest=15) and not behaviour.is_size(own)
        ]
    return columns[0] if len(columns) == 1 else None

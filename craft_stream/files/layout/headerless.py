"""Recognising columns by their values, for files whose header is missing or unknown."""

from itertools import takewhile

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.files.cells.numbers import Kind
from craft_stream.files.formats.sample import Sample
from craft_stream.files.layout import behaviour
from craft_stream.files.layout.tick_times import is_on_grid
from craft_stream.files.times.time_format import find_time_format
from craft_stream.market.times import SECOND

_CANDLE_ORDERS = (
    ("open", "high", "low", "close"),
    ("low", "high", "open", "close"),
    ("open", "close", "high", "low"),
)
_LARGEST_USUAL_TICK = 0.03
_BINANCE_KLINE = ["time", "open", "high", "low", "close", "volume", "close_time"]


def guess_names(sample: Sample) -> list[str] | None:
    """Names for a table with no header, if its values leave only one reading."""
    width = sample.filled_width
    names = _binance_names(sample, width) or _leading_names(sample, width)
    return names and (names + ["_"] * sample.width)[: sample.width]


def candle_names(
    sample: Sample, columns: list[int], *, surely: bool = False
) -> tuple[str, ...] | None:
    """The order of open, high, low and close in four columns, if that is what they are."""
    values = np.array([sample.numbers(column) for column in columns])
    values = values[:, np.isfinite(values).all(axis=0)]
    for order in _CANDLE_ORDERS if values.shape[0] == 4 and values.size else ():
        first, high, low, close = (values[order.index(name)] for name in _CANDLE_ORDERS[0])
        inside = (high >= np.maximum(first, close)) & (low <= np.minimum(first, close))
        # Four separate prices can keep this order too, but one would not follow on from another.
        gaps = (np.abs(first[1:] - close[:-1]), np.abs(first[:-1] - close[1:]))
        nearest = min(gap.mean() for gap in gaps) if len(close) > 1 else np.inf
        body = np.abs(close - first).mean()
        reach = (high - low).mean()
        touches = ((high == np.maximum(first, close)) | (low == np.minimum(first, close))).mean()
        hinted = nearest < 0.85 * body or touches > 0.1 or len(close) < 6
        hinted |= columns[-1] + 1 < sample.width and sample.is_whole(columns[-1] + 1)
        telling = nearest < 0.6 * body if surely else hinted
        if inside.mean() > 0.97 and reach <= 0.2 * abs(close.mean()) and telling:
            return order
    return None


def separates_prices(labels: list[str], prices: Floats) -> bool:
    """Whether the prices are far smoother within each label than from row to row."""
    known = np.isfinite(prices)
    codes = np.unique(labels, return_inverse=True)[1][known]
    prices = prices[known]
    by_label = np.argsort(codes, kind="stable")
    same = np.diff(codes[by_label]) == 0
    changes = np.diff(codes) != 0
    if same.sum() < len(codes) / 2 or not changes.any():
        return False
    within = np.abs(np.diff(prices[by_label]))[same].mean()
    across = np.abs(np.diff(prices))[changes].mean()
    return bool(across > 10 * within and across > 0.01 * np.abs(prices).mean())


def _is_epoch(sample: Sample, column: int) -> bool:
    time_format = find_time_format("", sample.cells(column))
    return (
        time_format is not None
        and time_format.kind == "epoch"
        and time_format.modern
        and time_format.unit < SECOND
    )


def _binance_names(sample: Sample, width: int) -> list[str] | None:
    def is_flag(column: int) -> bool:
        return column < width and sample.texts(column)[0].lower() in ("true", "false")

    if width == 12 and _is_epoch(sample, 0) and _is_epoch(sample, 6):
        return _BINANCE_KLINE
    for time_at in (4, 5):
        if is_flag(time_at + 1) and _is_epoch(sample, time_at):
            return ["id", "price", "size", *["_"] * (time_at - 3), "time"]
    return None


def _leading_names(sample: Sample, width: int) -> list[str] | None:
    """A time, perhaps a time of day and a symbol, and then the values."""
    names: list[str] = []
    labels = None
    for column in range(width):
        if "date" not in names and sample.kind(column) is not Kind.TEXT:
            time_format = find_time_format("", sample.cells(column))
            if not time_format or time_format.kind == "step":
                return None
            names.append("date")
        elif sample.kind(column) is not Kind.TEXT:
            break
        elif names[-1:] == ["date"] and ":" in sample.texts(column)[0]:
            names.append("time")
        elif labels is None:
            names.append("symbol")
            labels = sample.texts(column)
        else:
            return None
    if "date" not in names:
        return None
    rest = list(range(len(names), width))
    values = list(takewhile(sample.may_be_numeric, rest))
    if len(values) == len(rest) == 1:
        return [*names, "price"]
    if candle := candle_names(sample, values[:4]):
        return [*names, *candle, *_after_candle(sample, values[4:], values[3])]
    if not values or not _has_tick_times(sample, names, labels):
        return None
    rows = np.array([label == labels[0] for label in labels]) if labels else slice(None)
    numeric = filter(sample.may_be_numeric, rest)
    columns = {at: np.nan_to_num(sample.numbers(at)[rows]) for at in numeric}
    ids = [at for at, own in columns.items() if behaviour.is_counter(own)]
    if ids and any(behaviour.is_price(own, _LARGEST_USUAL_TICK) for own in columns.values()):
        values = [at for at, own in columns.items() if at not in ids and own.any()]
    ticks = _tick_names([columns[at] for at in values], has_symbols=bool(labels))
    if not ticks:
        return None
    found = dict(zip(values, ticks, strict=False))
    return [*names, *(found.get(at, "_") for at in range(len(names), max(found) + 1))]


def _after_candle(sample: Sample, columns: list[int], close: int) -> list[str]:
    if len(columns) >= 2:
        # An adjusted close or a mean price may stand before the volume.
        with np.errstate(all="ignore"):
            ratio = sample.numbers(columns[0]) / sample.numbers(close)
        is_steady = np.abs(np.diff(ratio)) < 0.02 * np.abs(ratio[1:])
        if len(is_steady) and is_steady.mean() > 0.8:
            return ["_", "volume"]
    return ["volume"] if columns else []


def _has_tick_times(sample: Sample, names: list[str], labels: list[str] | None) -> bool:
    if "time" in names:
        return True
    cells = sample.cells(names.index("date"))
    time_format = find_time_format("", cells)
    if not time_format or time_format.date_only:
        return False
    time_format.order = "dmy"
    return not is_on_grid(time_format.read(cells), labels)


def _tick_names(columns: list[Floats], has_symbols: bool) -> list[str] | None:
    """Names for one symbol's columns of numbers, if they are those of trades or quotes."""

    def is_steady(at: int) -> bool:
        """Unlike ``behaviour.is_price``, this holds for a price that has not moved yet."""
        steps = np.abs(np.diff(columns[at]))
        limit = _LARGEST_USUAL_TICK * np.median(columns[at])
        return bool(len(steps) and np.quantile(steps, 0.75) < limit)

    def is_quote(at: int) -> bool:
        if at + 1 >= len(columns) or not is_steady(at):
            return False
        spread = columns[at + 1] - columns[at]
        return bool(((spread >= 0) & (spread < 0.01 * columns[at])).mean() > 0.9)

    n_columns = len(columns)
    if n_columns == 1 and is_steady(0):
        return ["price"]
    if n_columns == 4 and is_steady(0) and is_quote(1) and not is_steady(3):
        return ["price", "_", "_", "size"]
    if n_columns in (2, 3, 4) and is_quote(0) and not any(map(is_steady, range(2, n_columns))):
        return ["bid", "ask"]
    if n_columns == 3 and np.allclose(columns[0] * columns[1], columns[2], rtol=1e-3):
        n_columns = 2  # The third is the trade's value.
    if n_columns != 2 or not is_steady(0):
        return None
    if not is_steady(1):
        return ["price", "size"]
    # Both are steady where trades are of one lot; then only the price takes many values.
    first, second = (len(np.unique(column)) for column in columns[:2])
    return ["price", "size"] if has_symbols and second <= first else None

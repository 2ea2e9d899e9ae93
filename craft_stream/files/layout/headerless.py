"""Recognising columns by their values, for files whose header is missing or unknown."""

from itertools import compress, repeat, takewhile

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.files.cells.numbers import Kind
from craft_stream.files.cells.stamps import Stamps
from craft_stream.files.formats.sample import Sample
from craft_stream.files.times.time_format import find_time_format
from craft_stream.market.times import MINUTE, SECOND

_CANDLE_ORDERS = (
    ("open", "high", "low", "close"),
    ("low", "high", "open", "close"),
    ("open", "close", "high", "low"),
)
_BINANCE_KLINE = ["time", "open", "high", "low", "close", "volume", "close_time"]


def guess_names(sample: Sample) -> list[str] | None:
    """Names for a table with no header, if its values leave only one reading."""
    width = sample.width
    while width and not any(sample.texts(width - 1)):
        width -= 1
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


def is_on_grid(stamps: Stamps, labels: list[str] | None) -> bool:
    """Whether rows look like bars: one a symbol and time, on whole minutes."""
    times = stamps.local[stamps.valid]
    owners = compress(labels or repeat(""), stamps.valid)
    pairs = set(zip(times.tolist(), owners, strict=True))
    return not (times % MINUTE).any() and len(pairs) >= 0.75 * len(times)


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
    values = list(takewhile(sample.may_be_numeric, range(len(names), width)))
    if "date" not in names or not values:
        return None
    if len(values) == 1 and len(names) + 1 == width:
        return [*names, "price"]
    if candle := candle_names(sample, values[:4]):
        return [*names, *candle, *_after_candle(sample, values[4:], values[3])]
    ticks = _tick_names(sample, names, values, labels)
    return ticks and [*names, *ticks]


def _after_candle(sample: Sample, columns: list[int], close: int) -> list[str]:
    if len(columns) >= 2:
        # An adjusted close or a mean price may stand before the volume.
        with np.errstate(all="ignore"):
            ratio = sample.numbers(columns[0]) / sample.numbers(close)
        is_steady = np.abs(np.diff(ratio)) < 0.02 * np.abs(ratio[1:])
        if len(is_steady) and is_steady.mean() > 0.8:
            return ["_", "volume"]
    return ["volume"] if columns else []


def _tick_names(
    sample: Sample, names: list[str], values: list[int], labels: list[str] | None
) -> list[str] | None:
    time_format = find_time_format("", sample.cells(names.index("date")))
    if not time_format or (time_format.date_only and "time" not in names):
        return None
    time_format.order = "dmy"
    stamps = time_format.read(sample.cells(names.index("date")))
    if "time" not in names and is_on_grid(stamps, labels):
        return None
    own = np.array([label == labels[0] for label in labels]) if labels else slice(None)
    columns = [np.nan_to_num(sample.numbers(column)[own]) for column in values]

    def is_price(at: int) -> bool:
        steps = np.abs(np.diff(columns[at]))
        return bool(len(steps) and np.quantile(steps, 0.75) < 0.03 * np.median(columns[at]))

    def is_quote(at: int) -> bool:
        if at + 1 >= len(columns) or not is_price(at):
            return False
        spread = columns[at + 1] - columns[at]
        return bool(((spread >= 0) & (spread < 0.01 * columns[at])).mean() > 0.9)

    if len(columns) == 4 and is_price(0) and is_quote(1) and not is_price(3):
        return ["price", "_", "_", "size"]
    if len(columns) in (2, 3, 4) and is_quote(0) and not any(map(is_price, range(2, len(columns)))):
        return ["bid", "ask"]
    if len(columns) == 2 and is_price(0) and (labels or not is_price(1)):
        return ["price", "size"]
    return None

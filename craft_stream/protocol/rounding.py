"""Dropping the digits of a forecast that are only sampling noise, which halves its message.

Figures keep seven significant digits, and at least two decimals. A price also keeps enough to tell
a thousandth of its distribution's reach from ``last``. Rounding never reverses an order.
"""

from typing import Any

import numpy as np

from craft_stream.arrays import Floats

DIGITS = 7
_LEAST_DECIMALS = 2
_REACH_DIGITS = 4
_MOST_DECIMALS = 22
"""Beyond this, a power of ten is no exact double."""
_SCALES = np.array([*(float(10**n) for n in range(_MOST_DECIMALS + 1)), np.nan])


def _decimals(sizes: Floats, digits: int) -> Floats:
    return digits - 1 - np.floor(np.log10(sizes))


def _rounded(values: Floats, decimals: Floats) -> Floats:
    """Each is the double nearest to a short decimal, and so is written as that."""
    places = np.fmin(np.maximum(decimals, _LEAST_DECIMALS), _MOST_DECIMALS + 1)
    scales = _SCALES.take(places.astype(np.intp))
    whole = np.rint(values * scales)
    return np.where(np.abs(whole) < 1e15, whole / scales, values)


def round_figures(message: dict[str, Any]) -> None:
    """Replace parts of a ``Forecast.message()``. The forecast's own arrays stay as they are."""
    returns, prices = message["returns"], message["prices"]
    equal = message["portfolios"]["equal"]
    record = message["track_record"] = dict(message["track_record"])
    coverage = record["coverage"] = dict(record["coverage"])
    places = [
        (prices, "quantiles"),
        (returns, "quantiles"),
        (returns, "mean"),
        (record, "skill"),
        *((table, key) for table in (equal["var"], equal["es"], coverage) for key in table),
    ]
    # All in one array, since each call of numpy costs more than its arithmetic here.
    arrays = [np.asarray(table[key], float) for table, key in places]
    values = np.concatenate(arrays, axis=None)
    quantiles, last = prices["quantiles"], message["last"]
    reach = np.maximum(np.abs(quantiles[..., 0] - last), np.abs(quantiles[..., -1] - last))
    with np.errstate(all="ignore"):
        decimals = _decimals(np.abs(values), DIGITS)
        of_prices = decimals[: quantiles.size].reshape(quantiles.shape)
        np.maximum(of_prices, _decimals(reach, _REACH_DIGITS)[..., None], out=of_prices)
        values = _rounded(values, decimals)
    start = 0
    for (table, key), array in zip(places, arrays, strict=True):
        table[key] = values[start : start + array.size].reshape(array.shape)
        start += array.size

"""The adaptive preset's profiles, which are sums of standardised returns z. At origin t,

    backward[h - 1] = (z(t) + ... + z(t - h + 1)) / √h
    forward[h - 1] = (z(t + 1) + ... + z(t + h)) / √h

They are a function of the series, so a snapshot leaves them out.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Singles
from craft_stream.model.dependence.colouring import softened
from craft_stream.model.dependence.series import ReturnSeries


def backward_profiles(series: ReturnSeries, window: int, count: int) -> Singles:
    """Of the newest ``count`` rows: (count, window × n_symbols)."""
    return _profiles(series, window, count, count, -1)


def forward_profiles(series: ReturnSeries, window: int, count: int) -> Singles:
    """Of the newest ``count`` rows whose futures are whole."""
    return _profiles(series, window, count, count + window - 1, 1)


def _profiles(series: ReturnSeries, window: int, count: int, age: int, direction: int) -> Singles:
    buffer, start, end = series.standardised.span
    columns = np.empty((window * len(buffer), count), np.float32)
    _fill(buffer, start, end - age, direction, columns)
    return columns.T


@njit(cache=True, nogil=True, error_model="numpy")
def _fill(buffer, start, first, direction, columns):  # type: ignore[no-untyped-def]
    """Sum from row ``first`` + i in ``direction``. Rows before ``start`` count as zero."""
    n_symbols, count = len(buffer), columns.shape[1]
    sums = np.empty(count)
    for symbol in range(n_symbols):
        sums.fill(0.0)
        for step in range(len(columns) // n_symbols):
            root = np.sqrt(step + 1.0)
            for i in range(count):
                row = first + i + direction * step
                sums[i] += buffer[symbol, row] if row >= start else 0.0
                columns[step * n_symbols + symbol, i] = softened(sums[i] / root)

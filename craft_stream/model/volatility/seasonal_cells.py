"""The cells of the seasonal tables that a bar falls in, such as its hour of the day."""

import numpy as np
from numba import njit

from craft_stream.market.times import DAY, HOUR, MINUTE, WEEK

N_TABLES = 5
"""Hour (or kind of closure), quarter of a weekday, hour of the week, quarter-hour, minute."""
DAILY = 20 * HOUR
"""Bars at least this long have no time of day."""

# All the tables share one axis. Each is its number of cells, and the bars of evidence that its
# prior is worth. Cell 0 stands for "no such table here", and its factor stays at 1.
_TABLES = [(1, np.inf), (3, 5), (24, 8), (28, 60), (168, 40), (96, 30), (60, 60)]
_SIZES = [size for size, _ in _TABLES]
_CLOSURE, _HOUR, _DAY_PART, _WEEK_HOUR, _QUARTER, _MINUTE, N_CELLS = np.cumsum(_SIZES).tolist()
PRIOR_BARS = np.repeat([bars for _, bars in _TABLES], _SIZES)
N_OWN_CELLS = _DAY_PART
"""Each symbol has closure and hour cells of its own, as well as the panel's."""
OWN_PRIOR_BARS = np.repeat([np.inf, 30, 60], _SIZES[:3])

_BREAK, _NIGHT, _WEEKEND = range(3)
_SHUT_VARIANCE = 0.1  # of an open market's, in the same time
_LARGEST_CLOSURE_VARIANCE = 400.0


@njit(cache=True, nogil=True, error_model="numpy")
def find_cells(end, step, bar_size, cells):  # type: ignore[no-untyped-def]
    """Fill in a bar's cell in each table. Returns the factor expected before any learning.

    The bar ends at local time ``end``, ``step`` after the bar before.
    """
    minute = (end - 1) % WEEK // MINUTE
    for table in range(N_TABLES):
        cells[table] = 0
    if 2 * step > 3 * bar_size:
        if bar_size < DAILY and 2 * step < 9 * bar_size:
            cells[0] = _CLOSURE + _BREAK
        else:
            cells[0] = _CLOSURE + (_NIGHT if 2 * step < 3 * DAY else _WEEKEND)
        return min(1 + _SHUT_VARIANCE * (step / bar_size - 1), _LARGEST_CLOSURE_VARIANCE) ** 0.5
    cells[1] = _DAY_PART + minute // 360
    if bar_size < DAILY:
        cells[0] = _HOUR + minute // 60 % 24
        cells[2] = _WEEK_HOUR + minute // 60
    if bar_size < HOUR:
        cells[3] = _QUARTER + minute // 15 % 96
        cells[4] = _MINUTE + minute % 60
    return 1.0

"""What a series of numbers behaves like, whatever its column is called.

A price wanders: each value is near the one before, compared with how far the series travels.
Returns and sizes do not, and ids only go one way. Each test takes one symbol's values, by time.
"""

import numpy as np

from craft_stream.arrays import Floats

MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)


def known(values: Floats) -> Floats:
    return values[(np.abs(values) < 1e100) & ~np.isin(values, MISSING_CODES)]


def is_price(values: Floats, largest_usual_move: float = 0.1) -> bool:
    """Whether the values move, and mostly by a small share of their level."""
    values = known(values)
    steps = np.abs(np.diff(values))
    if not steps.any() or is_counter(values):
        return False
    return bool(np.quantile(steps, 0.75) < largest_usual_move * np.median(values))


def is_counter(values: Floats, fewest: int = 3) -> bool:
    """Whole numbers that nearly always go the same way, as ids and times do."""
    values = known(values)
    if len(values) < fewest or (values % 1).any():
        return False
    steps = np.diff(values)
    onward, back = sorted([(steps > 0).mean(), (steps < 0).mean()], reverse=True)
    if onward > 0.5 and back < 0.03:
        return True
    # Ids a little out of order still lie along a line, as no random walk does.
    is_long = len(values) >= 30 and bool(steps.any())
    return is_long and abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) > 0.997


def is_size(values: Floats, fewest: int = 20) -> bool:
    """Numbers that leap by a fifth or more at most steps and get nowhere, as volumes do."""
    values = known(values)
    if len(values) < fewest or (values < 0).any():
        return False
    leaps = np.abs(np.diff(values)) > 0.2 * np.minimum(values[1:], values[:-1])
    return bool(leaps.mean() > 0.5 and _roughness(values) > 0.5)


def is_signed_price(values: Floats) -> bool:
    """A price whose minus sign is only a flag."""
    values = known(values)
    sizes = np.abs(values)
    flips = np.diff(np.sign(values)) != 0
    if not flips.any() or np.median(sizes) < 1:
        return False
    return bool((np.abs(np.diff(sizes)) < 0.2 * sizes[1:])[flips].mean() > 0.8)


def are_returns(values: Floats, fewest: int = 5) -> bool:
    """Varied numbers on both sides of zero, each saying little of the next."""
    values = known(values)
    moves = values[values != 0]
    if len(moves) < fewest or not 0.05 <= (moves < 0).mean() <= 0.95 or is_signed_price(values):
        return False
    is_varied = len(np.unique(moves)) >= min(len(moves) / 2, 20)
    is_near_zero = abs(np.median(moves)) < 1.5 * _spread(moves)
    return bool(is_varied and is_near_zero and _roughness(moves) > 0.8)


def are_gross_returns(values: Floats, days_per_bar: float) -> bool:
    """Returns plus one. A pegged coin also hovers about 1, but moves less than 0.1% in a day."""
    values = known(values)
    if len(values) < 10 or values.min() <= 0 or not are_returns(values - 1, fewest=10):
        return False
    return _roughness(values) > 1 and 0.001 * min(days_per_bar, 1) ** 0.5 < _spread(values) < 0.2


def _spread(values: Floats) -> float:
    return float(np.abs(values - np.median(values)).mean())


def _roughness(values: Floats) -> float:
    """The mean step over the mean deviation: about 1.4 for noise, and 2.5 / √n for a walk."""
    return float(np.abs(np.diff(values)).mean()) / (_spread(values) or np.inf)

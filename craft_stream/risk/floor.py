"""Keeps simulated prices above zero."""

import numpy as np

from craft_stream.kernels import leaf

KNEE = 0.8
"""A loss past this is bent so that it nears 100% and never reaches it."""


@leaf()
def floored(move):  # type: ignore[no-untyped-def]
    """Past the knee a loss l becomes 1 - (1 - KNEE)² / (l + 1 - 2 KNEE), with the same slope."""
    return move if move >= -KNEE else (1 - KNEE) ** 2 / (1 - 2 * KNEE - move) - 1


@leaf()
def fill_returns(values, unit, shift, has_floor, returns):  # type: ignore[no-untyped-def]
    """shift + unit × values, then shift - unit × values if ``returns`` has room for those too."""
    count = len(values)
    for side in range(len(returns) // count):
        half, signed = returns[side * count : (side + 1) * count], -unit if side else unit
        deep = 0
        for i in range(count):
            half[i] = shift + signed * np.float64(values[i])
            deep += half[i] < -KNEE
        for i in range(count if has_floor and deep else 0):
            half[i] = floored(half[i])

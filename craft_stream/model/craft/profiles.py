"""Backward and forward trajectory profiles from the last window + 1 prices.

A profile is (n_steps, n_symbols): row h - 1 holds the cumulative returns over h bars.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.snapshot import Stored, StoredForm


class Profiles(Stored):
    """backward[h - 1] = p(t) / p(t - h) - 1, and forward[h - 1] = p(t - W + h) / p(t - W) - 1."""

    form = StoredForm(
        "profiles", "_prices", "_differences", "unbroken", derived=("backward", "forward")
    )

    def __init__(self, first: Floats, window: int, differences: bool) -> None:
        self._prices = np.tile(first, (window + 1, 1))
        self._differences = differences
        self.unbroken = 0
        """One-bar returns since the start or the last gap."""
        self.derive()

    def derive(self) -> None:
        self.backward = np.empty_like(self._prices[1:])
        """Of the newest bar. Each ``update`` overwrites it."""
        self.forward = np.empty_like(self.backward)
        """Of the origin a window ago, whose future is now complete. Overwritten likewise."""
        _describe(self._prices, self._differences, self.backward, self.forward)

    def restate(self, symbol: int, before: float, after: float) -> None:
        """Move a symbol's past prices as an action moved its last one."""
        if self._differences:
            self._prices[:, symbol] += after - before
        else:
            self._prices[:, symbol] *= after / before

    def update(self, prices: Floats, after_gap: bool) -> None:
        if after_gap:
            # The move across a gap is no return, so the past is shifted to meet the new price.
            last = self._prices[-1].copy()
            if self._differences:
                self._prices = (self._prices - last) + prices
            else:
                self._prices = (self._prices / last) * prices
            self.unbroken = 0
        else:
            self._prices[:-1] = self._prices[1:]
            self._prices[-1] = prices
            self.unbroken += 1
        _describe(self._prices, self._differences, self.backward, self.forward)


@njit(cache=True, nogil=True, error_model="numpy")
def _describe(prices, differences, backward, forward):  # type: ignore[no-untyped-def]
    window = len(backward)
    for step in range(window):
        for symbol in range(prices.shape[1]):
            earlier, newest = prices[window - 1 - step, symbol], prices[window, symbol]
            oldest, later = prices[0, symbol], prices[step + 1, symbol]
            backward[step, symbol] = newest - earlier if differences else newest / earlier - 1
            forward[step, symbol] = later - oldest if differences else later / oldest - 1

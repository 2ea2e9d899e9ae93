"""Backward and forward trajectory profiles from the last window + 1 prices.

A profile is (n_steps, n_symbols): row h - 1 holds the cumulative returns over h bars.
"""

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.model.snapshot import Stored


def change(start: Floats, end: Floats, differences: bool) -> Floats:
    return end - start if differences else end / start - 1


class Profiles(Stored):
    def __init__(self, first: Floats, window: int, differences: bool) -> None:
        self._prices = np.tile(first, (window + 1, 1))
        self._differences = differences
        self.unbroken = 0
        """One-bar returns since the start or the last gap."""

    def push(self, prices: Floats, after_gap: bool) -> None:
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

    def backward(self) -> Floats:
        """Of the newest bar."""
        return change(self._prices[-2::-1], self._prices[-1], self._differences)

    def forward(self) -> Floats:
        """Of the origin a window ago, whose future is now complete."""
        return change(self._prices[0], self._prices[1:], self._differences)

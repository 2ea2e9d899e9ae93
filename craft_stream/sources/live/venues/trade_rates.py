"""How long each symbol of a panel usually goes without a trade."""

from collections.abc import Iterable
from dataclasses import dataclass

from craft_stream.market.ticks import Trade
from craft_stream.market.times import MINUTE, SECOND
from craft_stream.market.watermark import NEVER

_DECAY = 1 - 1 / 500
_ENOUGH_INTERVALS = 8
_LONGEST_INTERVAL = 10 * MINUTE
"""A night would otherwise outweigh the whole of the next day."""


@dataclass(slots=True)
class TradeRate:
    last_stamp: int = NEVER
    arrived_at: float = 0.0
    """When the last trade arrived, on the monotonic clock."""
    intervals: int = 0
    total: float = 0.0
    total_of_squares: float = 0.0

    @property
    def usual_lull(self) -> float | None:
        """sum(g**2) / sum(g) in seconds, over the last 500 or so intervals g between trades.

        That is the mean length of the lull that a random moment falls in. Unlike the plain mean,
        it is not dragged down by trades that come in bursts.
        """
        if self.intervals < _ENOUGH_INTERVALS:
            return None
        return self.total_of_squares / self.total / SECOND


class TradeRates:
    def __init__(self, symbols: Iterable[str]) -> None:
        self.of = {symbol: TradeRate() for symbol in symbols}
        self.arrived_at = 0.0
        """When the last trade in any symbol arrived."""

    def update(self, trades: Iterable[Trade], arrived_at: float) -> None:
        self.arrived_at = arrived_at
        for trade in trades:
            rate = self.of[trade.symbol]
            rate.arrived_at = arrived_at
            interval = trade.time - rate.last_stamp
            if rate.last_stamp == NEVER or interval < -MINUTE:  # the last stamp was wrong
                rate.last_stamp = trade.time
            elif interval > 0:
                interval = min(interval, _LONGEST_INTERVAL)
                rate.last_stamp = trade.time
                rate.intervals += 1
                rate.total = rate.total * _DECAY + interval
                rate.total_of_squares = rate.total_of_squares * _DECAY + interval * interval

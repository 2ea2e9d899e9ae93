"""Which of a panel's symbols are modelled and forecast, as they list, fall silent and end."""

from typing import Any

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Ints
from craft_stream.market.bars import PastPrices
from craft_stream.model.last_prices import LastPrices
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import take_columns

PRICES_TO_JOIN = 20
YOUNG_PRICES = 100
_SILENCE_TO_LEAVE = 20
_SILENCE_TO_FORGET = 500


class Universe(Stored):
    """In an open universe a symbol joins the model at its 20th price.

    It leaves the forecast after 20 bars with no price, or twice the longest silence that it has
    come back from, such as a weekend. The model keeps it for 500 bars in case it does come back.
    """

    form = StoredForm("universe", "is_modelled", "_n_prices", "_longest_silence", "waiting")

    def __init__(self, n_symbols: int) -> None:
        self.is_modelled = np.zeros(n_symbols, bool)
        self._n_prices = np.zeros(n_symbols, np.int64)
        self._longest_silence = np.zeros(n_symbols, np.int64)
        self.waiting: dict[str, PastPrices] = {}
        """The prices of those that are not modelled yet."""

    def update(self, last: LastPrices, is_open: bool) -> None:
        _count(last.stale_for, last.silent_before, self._n_prices, self._longest_silence)
        if is_open:
            for column in np.flatnonzero((last.stale_for == 0) & ~self.is_modelled).tolist():
                price = last.time or 0, float(last.prices[column])
                self.waiting.setdefault(last.symbols[column], []).append(price)

    def to_model(self, last: LastPrices, is_starting: bool) -> Bools:
        """While the model ``is_starting`` it has nothing to lend, so one price will do."""
        is_ready = (self._n_prices >= (1 if is_starting else PRICES_TO_JOIN)) & (
            last.stale_for == 0
        )
        is_forgotten = last.stale_for >= np.maximum(self._patience(), _SILENCE_TO_FORGET)
        wanted = (self.is_modelled | is_ready) & ~is_forgotten
        return wanted if wanted.any() else self.is_modelled

    def take(self, wanted: Bools, symbols: tuple[str, ...]) -> dict[str, PastPrices]:
        """Model the ``wanted`` symbols from now on. Returns the prices of those that join."""
        self._n_prices[self.is_modelled & ~wanted] = 0
        joining = [symbols[column] for column in np.flatnonzero(wanted & ~self.is_modelled)]
        self.is_modelled = wanted
        return {symbol: self.waiting.pop(symbol, []) for symbol in joining}

    def to_publish(self, last: LastPrices) -> Bools:
        is_present = (last.stale_for < self._patience()) & (self._n_prices >= PRICES_TO_JOIN)
        chosen = self.is_modelled & is_present
        return chosen if chosen.any() else self.is_modelled

    def quality(self, last: LastPrices, published: Bools) -> dict[str, Any]:
        young = published & (self._n_prices < YOUNG_PRICES)
        return {"young": last.named(young), "left_out": last.named(~published)}

    def reindex(
        self, symbols: tuple[str, ...], columns: Ints, pasts: dict[str, PastPrices]
    ) -> None:
        self.is_modelled = take_columns(self.is_modelled, columns, False)
        self._n_prices = take_columns(self._n_prices, columns, 0)
        self._longest_silence = take_columns(self._longest_silence, columns, 0)
        self.waiting = {name: self.waiting[name] for name in symbols if name in self.waiting}
        for symbol, prices in pasts.items():
            self.waiting[symbol] = list(prices)
            self._n_prices[symbols.index(symbol)] = len(prices)

    def restate(self, symbol: str, before: float, after: float, differences: bool) -> None:
        """Move a waiting symbol's prices as an action moved its last one."""
        if symbol in self.waiting:
            self.waiting[symbol] = [
                (time, price + after - before if differences else price * after / before)
                for time, price in self.waiting[symbol]
            ]

    def _patience(self) -> Ints:
        return np.maximum(2 * self._longest_silence, _SILENCE_TO_LEAVE)


@njit(cache=True, nogil=True)
def _count(stale_for, silent_before, n_prices, longest_silence):  # type: ignore[no-untyped-def]
    for symbol in range(len(n_prices)):
        if stale_for[symbol] == 0:
            if n_prices[symbol]:
                longest_silence[symbol] = max(longest_silence[symbol], silent_before[symbol])
            n_prices[symbol] += 1

"""Which panels listen to which symbols on a venue's connection, and who pays for a refusal."""

from collections.abc import Iterable

from craft_stream.market.feed import (
    SubscriptionRefusedError,
    TooManySymbolsError,
    UnknownSymbolError,
)
from craft_stream.market.ticks import Trade
from craft_stream.sources.live.venues.trade_queue import TradeQueue


class Subscriptions:
    def __init__(self, venue: str) -> None:
        self.queues: list[TradeQueue] = []
        self.suspects: list[str] = []
        """Symbols of which the venue refuses at least one, without saying which."""
        self._venue = venue
        self._routes: dict[str, list[TradeQueue]] = {}
        self._refused: dict[str, UnknownSymbolError] = {}
        self._last_joined: list[TradeQueue] = []
        self._last_requested: list[str] = []

    def add(self, queue: TradeQueue) -> None:
        self.queues.append(queue)
        for symbol in self._refused.keys() & set(queue.symbols):
            queue.refuse(self._refused[symbol])

    def remove(self, queue: TradeQueue) -> None:
        for listeners in (self.queues, *(self._routes.get(s, []) for s in queue.symbols)):
            if queue in listeners:
                listeners.remove(queue)

    def listeners(self, symbol: str | None) -> list[TradeQueue]:
        return self._routes.get(symbol, []) if symbol else self.queues

    def allow(self, symbol: str) -> None:
        self._refused.pop(symbol, None)

    def forget_routes(self) -> None:
        self._routes = {}
        self._last_requested = []

    def set_down(self, cause: str) -> None:
        for queue in self.queues:
            queue.set_down(cause)

    def join_waiting(self) -> list[str]:
        """Route trades to the panels that are not yet on this connection. Gives the new symbols."""
        joining = [queue for queue in self.queues if queue.down is not None]
        wanted = dict.fromkeys(symbol for queue in joining for symbol in queue.symbols)
        new = [s for s in wanted if s not in self._routes and s not in self._refused]
        for queue in joining:
            for symbol in queue.symbols:
                self._routes.setdefault(symbol, []).append(queue)
            queue.set_up()
        if new:
            self._last_joined = joining
            self._last_requested = new
        return new

    def next_trial(self) -> list[str]:
        """Half of the suspects, to be subscribed to by themselves."""
        self._last_requested = self.suspects[: (len(self.suspects) + 1) // 2]
        return self._last_requested

    def trial_passed(self) -> None:
        self.suspects = self.suspects[len(self._last_requested) :]

    def route(self, trades: list[Trade]) -> None:
        symbols = {trade.symbol for trade in trades}
        for queue in dict.fromkeys(q for symbol in symbols for q in self._routes.get(symbol, ())):
            own = set(queue.symbols)
            queue.put_trades(trades if symbols <= own else [t for t in trades if t.symbol in own])
        if (unasked := symbols - self._routes.keys()) and not self.suspects:
            for queue in self.queues:
                queue.put_unasked([trade for trade in trades if trade.symbol in unasked])

    def blame(self, error: Exception) -> bool:
        """Leave out the symbol, or fail the panels, that caused an error.

        True if the next request will differ from the one that failed.
        """
        if isinstance(error, SubscriptionRefusedError) and self._last_requested:
            was_tried_alone = bool(self.suspects) and len(self._last_requested) == 1
            self.suspects = [] if was_tried_alone else self._last_requested
            if not was_tried_alone:
                return True
            error = UnknownSymbolError(self._venue, self._last_requested[0])
        if isinstance(error, UnknownSymbolError):
            holders = [queue for queue in self.queues if error.symbol in queue.symbols]
            is_news = bool(holders) and error.symbol not in self._refused
            self._refused[error.symbol] = error
            self.suspects = []
            for queue in holders:
                queue.refuse(error)
            return is_news
        if isinstance(error, TooManySymbolsError):
            joined = [queue for queue in self._last_joined if queue in self.queues]
            self._fail(sorted(joined, key=lambda queue: len(queue.symbols))[-1:], error)
        else:
            self._fail(self.queues, error)
        return False

    def _fail(self, queues: Iterable[TradeQueue], error: Exception) -> None:
        for queue in list(queues):
            queue.fail(error)
            self.remove(queue)

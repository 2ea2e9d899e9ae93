"""Dropping the trades that a panel has had already, by whatever means its feed allows."""

from collections.abc import Iterable, Mapping

from craft_stream.market.feed import Feed
from craft_stream.market.sequence import Sequencer, TimeSplice
from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.sources.live.cursor import LastTrade


class SeenTrades:
    """Consecutive ids show repeats and losses. Ids that REST does not share leave only the time.

    With any other ids, the builder drops the repeats among the ticks that it still holds.
    """

    def __init__(self, feed: Feed, last_trades: Mapping[str, LastTrade]) -> None:
        self._feed = feed
        by_id = last_trades if feed.consecutive_ids else {}
        self.sequencer = Sequencer({s: (last.id, last.time) for s, last in by_id.items()})
        self._splice = TimeSplice({symbol: last.time for symbol, last in last_trades.items()})

    def last_trades(self) -> dict[str, LastTrade]:
        if not self._feed.consecutive_ids:
            return {s: LastTrade(id=NO_ID, time=time) for s, time in self._splice.latest.items()}
        by_id = self.sequencer.last_trades().items()
        return {symbol: LastTrade(id=number, time=time) for symbol, (number, time) in by_id}

    def forget_ids(self) -> None:
        """After a loss that has been flagged, so that the jump in ids is not taken for another."""
        self.sequencer = Sequencer()

    def restart_stream(self) -> None:
        self._splice.restart_stream()

    def new_trades(self, refilled: list[Trade], streamed: list[Trade]) -> list[Trade]:
        if not self._feed.comparable_ids:
            refilled = self._splice.new_from_rest(refilled)
            streamed = self._splice.new_from_stream(streamed)
        trades = sorted(refilled + streamed, key=lambda t: t.time) if refilled else streamed
        return self.sequencer.admit(trades) if self._feed.consecutive_ids else trades

    def record(self, trades: Iterable[Trade], believed_until: int) -> None:
        """These have gone to the builder."""
        if not self._feed.consecutive_ids:
            self._splice.record(trades, believed_until)

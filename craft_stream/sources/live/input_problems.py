"""Saying what was seen, when a feed's input gives some symbol no price."""

import logging
from collections.abc import Iterable, Sequence

from craft_stream.market.ticks import Rejected, Trade
from craft_stream.sources.live.bar_publisher import BarPublisher
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.text import printable

_SYMBOLS_NAMED = 10
_LONGEST_DETAIL = 200
_TICK_DROPPING_CAUSES = ("invalid_price", "late", "far_future", "outside_hours")

logger = logging.getLogger(__name__)


class InputProblems:
    """Logs the first of each kind of problem, and sums them up for the panel's status."""

    def __init__(self, plan: PanelPlan, publisher: BarPublisher) -> None:
        self._name = plan.name
        self._symbols = frozenset(plan.venue_symbols)
        self._publisher = publisher
        self._unseen = set(plan.venue_symbols)
        self._other_symbols: dict[str, None] = {}
        self._rejections: dict[str, str] = {}
        self._logged: set[str] = set()
        self._own_ticks = 0
        self._counted_before = publisher.totals()

    def see(self, trades: Sequence[Trade]) -> None:
        if not self._unseen and not self._publisher.unpriced():
            return
        for trade in trades:
            if trade.symbol in self._symbols:
                self._own_ticks += 1
                self._unseen.discard(trade.symbol)
            elif len(self._other_symbols) < _SYMBOLS_NAMED:
                self._other_symbols[repr(trade.symbol[:40])] = None

    def reject(self, rejected: Rejected) -> None:
        if rejected.cause not in self._rejections:
            detail = printable(rejected.detail[:_LONGEST_DETAIL])
            text = f"input is left out as {rejected.cause}: {detail}"
            self._rejections[rejected.cause] = text
            logger.warning("%s: %s. Any more is only counted.", self._name, text)

    def summary(self) -> list[str]:
        """Empty once the input gives prices."""
        unpriced = self._publisher.unpriced()
        if not unpriced and self._own_ticks:
            return []
        remarks = []
        if unpriced:
            remarks.append(f"no price yet for {_some(unpriced)}")
            if self._publisher.has_published:
                self._log_once("unpriced", f"{remarks[-1]}, and the warm-up waits for every symbol")
        if self._unseen and self._other_symbols:
            remarks.append(
                f"the feed has ticks for {_some(self._other_symbols)}, but none so far for "
                f"{_some(map(repr, sorted(self._unseen)))}"
            )
            self._log_once("other symbols", remarks[-1])
        if self._own_ticks and (dropped := self._all_dropped()):
            remarks.append(f"every tick so far is left out as {dropped}")
            self._log_once("dropped", remarks[-1])
        return [*remarks, *self._rejections.values()]

    def _all_dropped(self) -> str:
        totals = self._publisher.totals()
        counts = {c: totals[c] - self._counted_before.get(c, 0) for c in _TICK_DROPPING_CAUSES}
        if sum(counts.values()) < self._own_ticks:
            return ""
        return " or ".join(cause for cause, count in counts.items() if count)

    def _log_once(self, kind: str, text: str) -> None:
        if kind not in self._logged:
            self._logged.add(kind)
            logger.warning("%s: %s.", self._name, text)


def _some(symbols: Iterable[str]) -> str:
    names = list(symbols)
    more = f" and {len(names) - _SYMBOLS_NAMED} more" if len(names) > _SYMBOLS_NAMED else ""
    return ", ".join(names[:_SYMBOLS_NAMED]) + more

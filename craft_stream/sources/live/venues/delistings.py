"""The symbols of a panel that its venue no longer serves."""

import logging
from collections.abc import Callable, Sequence

from craft_stream.market.feed import UnknownSymbolError
from craft_stream.market.ticks import Trade
from craft_stream.sources.live.panel_plans import PanelPlan

logger = logging.getLogger(__name__)


class Delistings:
    def __init__(self, plan: PanelPlan, unpriced: Callable[[], list[str]]) -> None:
        """``unpriced`` gives the symbols of a new panel that have had no price."""
        self.symbols: set[str] = set()
        self._plan = plan
        self._unpriced = unpriced

    @property
    def remark(self) -> str:
        return f"no longer listed: {', '.join(sorted(self.symbols))}" if self.symbols else ""

    def add(self, error: UnknownSymbolError) -> None:
        """Raises ``error`` if the symbol may be a typing mistake, or was the panel's last."""
        if error.symbol in self.symbols:
            return
        if error.symbol in self._unpriced() and not error.is_delisted:
            raise error
        self.symbols.add(error.symbol)
        if self.symbols.issuperset(self._plan.venue_symbols):
            raise error
        fate = "keeps its last price and is flagged stale"
        if self._plan.spec.is_open:
            fate = "will be left out of the forecast"
        logger.warning("%s: %s. It %s; the other symbols go on.", self._plan.name, error, fate)

    def relist_traded(self, trades: Sequence[Trade]) -> None:
        if self.symbols:
            self.symbols -= {trade.symbol for trade in trades}

"""What a source of bars sees of the panel it feeds."""

from collections.abc import Mapping
from typing import Protocol

from craft_stream.market.bars import Bar
from craft_stream.protocol.messages import PanelState


class BarSink(Protocol):
    """A recovered panel that this process owns."""

    @property
    def last_time(self) -> int | None:
        """The end of the newest committed bar."""

    @property
    def cursor(self) -> bytes | None:
        """The source's own position, as committed with that bar."""

    @property
    def bars_until_forecast(self) -> int:
        """Warm-up bars still needed; 0 once forecasting."""

    async def process(
        self,
        bar: Bar,
        *,
        cursor: bytes | None = None,
        counters: Mapping[str, int] | None = None,
        backfill: bool = False,
    ) -> None:
        """Learn the bar, commit it with its forecast and ``cursor``, then publish.

        ``counters`` are running totals of what the source dropped or repaired, by cause.
        ``backfill`` marks a bar of the past, whose forecast must not pass for a fresh one.
        """

    async def report(self, state: PanelState, detail: str = "") -> None:
        """Tell subscribers what the source is doing."""

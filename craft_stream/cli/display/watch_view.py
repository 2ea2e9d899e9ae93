"""Following a panel in the terminal."""

import asyncio
from collections.abc import Sequence
from contextlib import nullcontext

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.styled import Styled
from rich.text import Text

from craft_stream.cli.display.forecast_table import forecast_table
from craft_stream.client.asynchronous import AsyncClient, Disconnected, Event
from craft_stream.protocol.messages import ForecastMessage, Status
from craft_stream.protocol.positions import check_known
from craft_stream.text import plain

_REDRAW_SECONDS = 0.25


class WatchView:
    """The newest forecast, under a line that says whether to believe it."""

    def __init__(self, horizons: Sequence[int]) -> None:
        self.forecast: ForecastMessage | None = None
        self.status: Status | None = None
        self._horizons = horizons
        self._table: RenderableType | None = None
        self._disconnect_reason = ""
        self._fresh = False

    def update(self, event: Event) -> None:
        if isinstance(event, ForecastMessage):
            check_known("horizon", self._horizons, event.horizons)
            message = event.model_dump(by_alias=True, exclude_unset=True)
            self.forecast = event
            self._table = forecast_table(message, self._horizons)
            self._fresh = event.fresh
            self._disconnect_reason = ""
        elif isinstance(event, Status):
            self.status = event
            self._fresh = event.fresh
            self._disconnect_reason = ""
        elif isinstance(event, Disconnected):
            self._fresh = False
            self._disconnect_reason = event.reason

    @property
    def is_fresh(self) -> bool:
        return self._fresh and self.forecast is not None and self.forecast.fresh

    def banner(self) -> Text:
        label, detail, style = self._assess()
        if self.forecast and not self.is_fresh:
            detail = "; ".join(filter(None, (detail, "this forecast is not current")))
        return plain(f" {label} ", f"bold reverse {style}") + plain(f" {detail}".rstrip())

    def _assess(self) -> tuple[str, str, str]:
        """The banner's label, detail and colour."""
        status = self.status
        if self._disconnect_reason:
            return "DISCONNECTED", self._disconnect_reason, "red"
        if self.is_fresh:
            return "LIVE", status.detail if status and status.state == "live" else "", "green"
        if status and status.state != "live":
            waiting = status.bars_until_forecast
            details = (f"{waiting} bars to go" if waiting else "", status.detail)
            style = "red" if status.state in ("stale", "feed_down") else "yellow"
            return status.state.replace("_", " ").upper(), "; ".join(filter(None, details)), style
        if self.forecast is None:
            return "WAITING", "", "yellow"
        source = self.forecast.freshness.source
        return ("STALE", "", "red") if source == "live" else (source.upper(), "", "yellow")

    def __rich__(self) -> RenderableType:
        if self._table is None:
            return self.banner()
        is_old = not self.is_fresh and self.forecast and self.forecast.freshness.source != "replay"
        return Group(self.banner(), Styled(self._table, "dim") if is_old else self._table)


async def watch_panel(client: AsyncClient, horizons: Sequence[int], once: bool) -> None:
    """On a terminal the table is redrawn in place; elsewhere each new one is printed."""
    console = Console()
    view = WatchView(horizons)
    in_place = console.is_terminal and not once
    printed_forecast = None
    printed_banner = None
    async with client:
        # Redrawing on a timer also takes LIVE away when a forecast expires in silence.
        with Live(view, console=console, refresh_per_second=4) if in_place else nullcontext():
            async for event in client:
                view.update(event)
                banner = view.banner()
                is_new = view.forecast is not printed_forecast
                if not in_place and view.status and (is_new or banner.plain != printed_banner):
                    console.print(view if is_new else banner)
                    printed_forecast = view.forecast
                    printed_banner = banner.plain
                    if once and view.forecast:
                        return
                if isinstance(event, ForecastMessage) and view.status:
                    await asyncio.sleep(_REDRAW_SECONDS)

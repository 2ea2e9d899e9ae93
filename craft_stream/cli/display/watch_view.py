"""Following a panel in the terminal."""

import asyncio
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, get_args

from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.live import Live
from rich.styled import Styled
from rich.text import Text

from craft_stream.cli.display.forecast_table import forecast_table, symbol_page
from craft_stream.cli.display.keyboard import reading_keys
from craft_stream.cli.display.symbol_listing import Listing, Order
from craft_stream.client.asynchronous import AsyncClient, Disconnected, Event
from craft_stream.protocol.messages import ForecastMessage, Status
from craft_stream.protocol.positions import check_known
from craft_stream.text import plain

_REDRAW_SECONDS = 0.25
_FEWEST_ROWS = 3
_ALL_SYMBOLS = Listing(rows=None)
_KEYS = "/ search   s sort   ↑ ↓ PgUp PgDn scroll   Ctrl-C quit"


class WatchView:
    """The newest forecast, under a line that says whether to believe it."""

    def __init__(self, horizons: Sequence[int], listing: Listing = _ALL_SYMBOLS) -> None:
        self.forecast: ForecastMessage | None = None
        self.status: Status | None = None
        self._horizons = horizons
        self.fills_screen = False
        """Whether to show no more symbols than fit, unless the listing says how many."""
        self.has_keyboard = False
        self._listing = listing
        self._rows_shown = listing.rows
        self._is_searching = False
        self._message: dict[str, Any] | None = None
        self._disconnect_reason = ""
        self._fresh = False

    def update(self, event: Event) -> None:
        if isinstance(event, ForecastMessage):
            check_known("horizon", self._horizons, event.horizons)
            self._message = event.model_dump(by_alias=True, exclude_unset=True, exclude={"prices"})
            self.forecast = event
            self._fresh = event.fresh
            self._disconnect_reason = ""
        elif isinstance(event, Status):
            self.status = event
            self._fresh = event.fresh
            self._disconnect_reason = ""
        elif isinstance(event, Disconnected):
            self._fresh = False
            self._disconnect_reason = event.reason

    def press(self, key: str) -> None:
        listing = self._listing
        if key == "escape":
            self._is_searching = False
            self._listing = listing._replace(find="", first=0)
        elif self._is_searching and key == "enter":
            self._is_searching = False
        elif self._is_searching and key == "backspace":
            self._listing = listing._replace(find=listing.find[:-1], first=0)
        elif self._is_searching and len(key) == 1 and key.isprintable():
            self._listing = listing._replace(find=listing.find + key, first=0)
        elif key == "/":
            self._is_searching = True
        elif self._message:
            page = symbol_page(
                self._message, self._horizons, listing._replace(rows=self._rows_shown)
            )
            n_shown = len(page.columns)
            moves = {"up": -1, "down": 1, "page up": -n_shown, "page down": n_shown, " ": n_shown}
            if key in moves:
                self._listing = listing._replace(first=page.first + moves[key])
            elif key == "s":
                orders = get_args(Order)
                following = orders[(orders.index(page.order) + 1) % len(orders)]
                self._listing = listing._replace(sort=following, first=0)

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

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        if (message := self._message) is None:
            yield self.banner()
            return
        if self.fills_screen and not self._listing.rows:
            one_row = console.render_lines(self._screen(message, 1), options.update(height=None))
            self._rows_shown = max(console.height - len(one_row), _FEWEST_ROWS)
        yield self._screen(message, self._rows_shown)

    def _screen(self, message: dict[str, Any], rows: int | None) -> RenderableType:
        table = forecast_table(message, self._horizons, self._listing._replace(rows=rows))
        is_old = not self.is_fresh and message["freshness"]["source"] != "replay"
        parts = [self.banner(), Styled(table, "dim") if is_old else table]
        if self._is_searching:
            parts.append(plain(f"Search: {self._listing.find}_   (Enter keeps it, Esc clears it)"))
        elif self.has_keyboard:
            parts.append(plain(_KEYS, "dim"))
        return Group(*parts)


async def watch_panel(
    client: AsyncClient, horizons: Sequence[int], listing: Listing, once: bool
) -> None:
    """On a terminal the table is redrawn in place; elsewhere each new one is printed."""
    console = Console()
    view = WatchView(horizons, listing)
    in_place = view.fills_screen = console.is_terminal and not once
    printed_forecast = None
    printed_banner = None
    async with client:
        with ExitStack() as screen:
            if in_place:
                # Redrawing on a timer also takes LIVE away when a forecast expires in silence.
                screen.enter_context(Live(view, console=console, refresh_per_second=4))
                view.has_keyboard = screen.enter_context(reading_keys(view.press))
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

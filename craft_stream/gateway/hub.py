"""What all of a gateway's routes and streams share: Redis, the clock, threads and counters."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from craft_stream.clock import Clock
from craft_stream.gateway.panel_health import CommittedForecast, PanelHealth
from craft_stream.gateway.refusal import Refusal
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.store.reader import Reader

Result = TypeVar("Result")

_NAMES_LISTED = 20


class GatewayThreads:
    """Two threads, so that one client's large request never delays another's forecast."""

    def __init__(self) -> None:
        self._bars = ThreadPoolExecutor(1, "gateway-bars")
        self._requests = ThreadPoolExecutor(1, "gateway-requests")

    def per_bar(self, work: Callable[..., Result], *arguments: Any) -> asyncio.Future[Result]:
        return asyncio.wrap_future(self._bars.submit(work, *arguments))

    def on_request(self, work: Callable[..., Result], *arguments: Any) -> asyncio.Future[Result]:
        return asyncio.wrap_future(self._requests.submit(work, *arguments))

    def close(self) -> None:
        for thread in (self._bars, self._requests):
            thread.shutdown(wait=False, cancel_futures=True)


@dataclass
class GatewayCounters:
    forecasts_sent: int = 0
    forecasts_skipped: int = 0
    slow_subscribers_closed: int = 0
    requests_refused: int = 0


class Hub:
    def __init__(
        self, reader: Reader, settings: GatewaySettings, panels: Sequence[str], clock: Clock
    ) -> None:
        self.reader = reader
        self.settings = settings
        self.clock = clock
        self.threads = GatewayThreads()
        self.counters = GatewayCounters()
        self.local_panels: dict[str, CommittedForecast | None] = dict.fromkeys(panels)
        """The panels of a worker in this process, each with the last forecast it published."""
        self.scenario_values = 0
        """How many are held for answers on their way out."""
        self.closing = False
        self.progress = asyncio.Event()
        """Set whenever a subscriber moves on, comes or goes."""

    async def until(self, condition: Callable[[], bool], idle_seconds: float | None = None) -> None:
        """Wait for the subscribers. Raises TimeoutError once none has moved for that long."""
        while not condition():
            self.progress.clear()
            async with asyncio.timeout(idle_seconds):
                await self.progress.wait()

    async def panel_names(self) -> list[str]:
        return sorted({*await self.reader.panels(), *self.local_panels})

    async def only_panel(self) -> str:
        """What a client means when it names none."""
        names = await self.panel_names()
        if not names:
            raise Refusal("not_found", "there is no panel yet")
        if len(names) > 1:
            raise Refusal("bad_request", f"name a panel: {_listed(names)}")
        return names[0]

    async def read_health(self, panel: str) -> PanelHealth:
        return PanelHealth(panel, self.clock, await self.reader.status(panel))

    async def known_health(self, panel: str) -> PanelHealth:
        """As ``read_health``, but refuses a panel that is neither stored nor local."""
        health = await self.read_health(panel)
        if health.status is None and panel not in self.local_panels:
            names = await self.panel_names()
            others = f"; there are {_listed(names)}" if names else ""
            raise Refusal("not_found", f"there is no panel {panel!r}{others}")
        return health

    async def newest(self, panel: str) -> CommittedForecast | None:
        stored = await self.reader.newest(panel)
        return CommittedForecast(*stored[0]) if stored else None


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_LISTED]) + (", ..." if len(names) > _NAMES_LISTED else "")

"""What a gateway's connections share: the channels, the threads and the tallies."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from craft_stream.gateway.panel_health import Entry, Standing
from craft_stream.gateway.refusal import Refusal
from craft_stream.gateway.settings import GatewaySettings, StepSettings
from craft_stream.gateway.stream.channel import Channel
from craft_stream.gateway.threads import Threads
from craft_stream.store.reader import Reader

if TYPE_CHECKING:
    from craft_stream.gateway.stream.subscriber import Subscriber


class Hub:
    def __init__(
        self,
        reader: Reader,
        settings: GatewaySettings,
        step: StepSettings | None,
        panels: Sequence[str],
    ) -> None:
        self.reader = reader
        self.settings = settings
        self.in_step = bool(step and step.in_step)
        self._is_replay = step is not None
        self.threads = Threads()
        self.channels: dict[str, Channel] = {}
        self.subscribers: set[Subscriber] = set()
        self.counts: Counter[str] = Counter()
        self.scenario_values = 0
        """How many are held for answers on their way out."""
        self.closing = False
        self.progress = asyncio.Event()
        """Set whenever a subscriber moves on, comes or goes."""
        self.fed_here: dict[str, Entry | None] = dict.fromkeys(panels)
        """The panels of this process, each with the last forecast handed over."""
        self._users: Counter[str] = Counter()

    def hand(self, panel: str, entry: Entry) -> None:
        self.fed_here[panel] = entry
        if channel := self.channels.get(panel):
            channel.hand(entry)

    async def panel_names(self) -> list[str]:
        return sorted({*await self.reader.panels(), *self.fed_here})

    async def only_panel(self) -> str:
        """What a client means when it names none."""
        names = await self.panel_names()
        if not names:
            raise Refusal("not_found", "there is no panel yet")
        if len(names) > 1:
            raise Refusal("bad_request", f"name a panel: {_listed(names)}")
        return names[0]

    async def standing(self, panel: str) -> Standing:
        status = await self.reader.status(panel)
        if status is None and panel not in self.fed_here:
            names = await self.panel_names()
            others = f"; there are {_listed(names)}" if names else ""
            raise Refusal("not_found", f"there is no panel {panel!r}{others}")
        return Standing(panel, status)

    async def newest(self, panel: str) -> Entry | None:
        return next((Entry(*stored) for stored in await self.reader.newest(panel)), None)

    @asynccontextmanager
    async def channel(self, panel: str) -> AsyncIterator[Channel]:
        """The panel's channel, which lasts as long as someone uses it."""
        if panel not in self.channels:
            # Until a live panel's first forecast, another worker may be the one that owns it.
            is_ours = panel in self.fed_here and (self._is_replay or bool(self.fed_here[panel]))
            self.channels[panel] = Channel(self.reader, self.threads, panel, is_ours)
        channel = self.channels[panel]
        self._users[panel] += 1
        try:
            await channel.loaded.wait()
            if handed := self.fed_here.get(panel):
                channel.attach(handed)
            yield channel
        finally:
            self._users[panel] -= 1
            if not self._users[panel]:
                del self._users[panel], self.channels[panel]
                await channel.close()

    def audience(self, panel: str) -> list["Subscriber"]:
        """Those a replay waits for. A screen left open must not start a simulation in step."""
        subscribers = self.channels[panel].subscribers if panel in self.channels else ()
        return [one for one in subscribers if one.started and (one.lossless or not self.in_step)]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")

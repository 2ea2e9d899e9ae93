"""Holding a replay back for its subscribers."""

import asyncio
import logging

from craft_stream.gateway.hub import Hub
from craft_stream.gateway.settings import StepSettings
from craft_stream.gateway.stream.session import Sessions
from craft_stream.gateway.stream.subscriber import Subscriber

logger = logging.getLogger(__name__)

_CATCH_UP_TURNS = 4


class Pacer:
    def __init__(self, hub: Hub, sessions: Sessions, step: StepSettings) -> None:
        self.in_step = step.in_step
        self._hub = hub
        self._sessions = sessions
        default = 1 if step.in_step else 0
        self._wait_for = default if step.wait_for is None else step.wait_for
        self._begun: set[str] = set()

    async def pace(self, panel: str) -> None:
        """Call before each bar of a replay: returns when the subscribers are ready for it."""
        if panel not in self._begun:
            if not self._has_enough(panel):
                logger.info("waiting for %d subscriber(s) to %s", self._wait_for, panel)
            await self._hub.until(lambda: self._has_enough(panel))
            self._begun.add(panel)
        await asyncio.sleep(0)
        if self.in_step:
            await self._until_caught_up(panel)
        elif any(one.lossless and one.is_behind for one in self._awaited(panel)):
            # Catching up takes several turns of the loop per forecast. Idle ones cost little.
            for _ in range(_CATCH_UP_TURNS):
                await asyncio.sleep(0)

    def stop_waiting(self) -> None:
        """Begin without the subscribers that have not come."""
        self._wait_for = 0
        self._hub.progress.set()

    async def finish(self) -> None:
        """In step, the last forecast is waited for as every other was."""
        if self.in_step:
            for panel in list(self._hub.local_panels):
                await self._until_caught_up(panel)

    def _awaited(self, panel: str) -> list[Subscriber]:
        """A screen left open takes only the latest, and must not start a simulation in step."""
        started = (one for one in self._sessions.subscribers_of(panel) if one.started)
        return [one for one in started if one.lossless or not self.in_step]

    def _has_enough(self, panel: str) -> bool:
        return len(self._awaited(panel)) >= self._wait_for

    async def _until_caught_up(self, panel: str) -> None:
        await self._hub.until(lambda: not any(one.is_behind for one in self._awaited(panel)))

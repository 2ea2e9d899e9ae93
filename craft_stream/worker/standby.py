"""Waiting for a panel's lease, and asking busier workers for a share of their panels."""

import asyncio
import logging
import time
from collections.abc import Callable

from craft_stream.errors import InputError
from craft_stream.store.lease import LEASE_SECONDS, Lease, Rival, describe_worker
from craft_stream.store.reader import Reader

logger = logging.getLogger(__name__)

POLL_SECONDS = 1.0
_ASKING_POLL_SECONDS = 0.1
_ANSWER_SECONDS = 3.0
_OWNERS_HEAD_START_SECONDS = 3.0


def is_worth_handing_over(owner_load: int, heir_load: int) -> bool:
    return owner_load >= heir_load + 2


class Standby:
    """Shared by a worker's panels. It asks for one at a time, so that the loads it gives hold."""

    def __init__(self, reader: Reader, load: Callable[[], int]) -> None:
        self._reader = reader
        self._load = load
        self._asking = asyncio.Lock()
        self._bars_seen: dict[str, int] = {}
        self._holders: dict[str, str] = {}

    async def wait_for(self, lease: Lease) -> None:
        """Return holding the lease."""
        while True:
            await self._let_owner_restore(lease.panel)
            if (holder := await lease.claim()) is None or await self._is_given(lease, holder):
                self._holders.pop(lease.panel, None)
                self._bars_seen.pop(lease.panel, None)
                return
            if self._holders.get(lease.panel) != holder.worker:
                self._holders[lease.panel] = holder.worker
                logger.info("%s: standing by for %s.", lease.panel, describe_worker(holder.worker))
            await asyncio.sleep(POLL_SECONDS)

    async def _let_owner_restore(self, panel: str) -> None:
        """If Redis lost bars, it may have lost the lease too, but their owner still has them."""
        meta = await self._reader.meta(panel)
        bars, seen = meta.position.bars if meta else 0, self._bars_seen.get(panel, 0)
        self._bars_seen[panel] = bars
        if bars < seen:
            logger.warning("%s: Redis came back with %d of %d bars.", panel, bars, seen)
            await asyncio.sleep(_OWNERS_HEAD_START_SECONDS)

    async def _is_given(self, lease: Lease, holder: Rival) -> bool:
        if self._asking.locked() or not is_worth_handing_over(holder.load, self._load()):
            return False
        async with self._asking:
            deadline = time.monotonic() + _ANSWER_SECONDS
            await lease.claim(self._load(), asking=True)
            while time.monotonic() < deadline:
                await asyncio.sleep(_ASKING_POLL_SECONDS)
                if await lease.claim() is None:
                    return True
        return False


async def claim_or_refuse(lease: Lease) -> None:
    """Take the lease, waiting only as long as that of a dead worker could last."""
    deadline = time.monotonic() + LEASE_SECONDS + POLL_SECONDS
    while (holder := await lease.claim()) is not None:
        if time.monotonic() > deadline:
            raise InputError(
                f"panel {lease.panel!r} is being written by {describe_worker(holder.worker)}; "
                "stop that, or use another --panel name"
            )
        await asyncio.sleep(_ASKING_POLL_SECONDS)

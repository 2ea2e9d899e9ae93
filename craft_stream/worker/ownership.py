"""Which worker owns a panel: standing by for its lease, and evening out the workers' loads."""

import asyncio
import logging

from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.store.lease import LEASE_SECONDS, Lease, OtherWorker, describe_worker
from craft_stream.store.reader import Reader

logger = logging.getLogger(__name__)

POLL_SECONDS = 1.0
_FAST_POLL_SECONDS = 0.1
_ANSWER_SECONDS = 3.0
_OWNERS_HEAD_START_SECONDS = 3.0

Handover = asyncio.Future[OtherWorker]
"""Set to the successor when the panel is to be handed over."""


def _is_worth_handing_over(owner_load: int, successor_load: int) -> bool:
    """With a difference of one, the two would only trade places."""
    return owner_load >= successor_load + 2


class Ownership:
    """A worker's share of the panels that several workers may run."""

    def __init__(self, reader: Reader, clock: Clock) -> None:
        self._reader = reader
        self._clock = clock
        self._handovers: dict[str, Handover] = {}
        self._seen_bars: dict[str, int] = {}
        """Of the panels stood by for. It outlasts an outage of Redis, which ends ``stand_by``."""
        self._seen_holders: dict[str, str] = {}
        self._stood_by_for: set[str] = set()
        # One panel is asked for at a time, so that the load given with the request stays true.
        self._asking = asyncio.Lock()

    @property
    def load(self) -> int:
        """How many panels this worker owns and is willing to share."""
        return sum(not handover.done() for handover in self._handovers.values())

    def has_stood_by(self, panel: str) -> bool:
        """Whether another worker has owned the panel since this one started."""
        return panel in self._stood_by_for

    def note_lost(self, panel: str) -> None:
        self._stood_by_for.add(panel)

    async def stand_by(self, lease: Lease) -> Handover:
        """Return holding the lease, however long that takes."""
        panel = lease.panel
        while True:
            await self._let_owner_restore(panel)
            if holder := await lease.claim():
                self._stood_by_for.add(panel)
            if holder is None or await self._ask_for(lease, holder):
                break
            if holder.worker != self._seen_holders.get(panel):
                self._seen_holders[panel] = holder.worker
                logger.info("%s: standing by for %s.", panel, describe_worker(holder.worker))
            await asyncio.sleep(POLL_SECONDS)
        self._seen_bars.pop(panel, None)
        self._seen_holders.pop(panel, None)
        self._handovers[panel] = Handover()
        return self._handovers[panel]

    async def claim_or_refuse(self, lease: Lease) -> Handover:
        """Take the lease for good, waiting only as long as that of a dead worker could last."""
        deadline = self._clock.monotonic() + LEASE_SECONDS + POLL_SECONDS
        while (holder := await lease.claim()) is not None:
            if self._clock.monotonic() > deadline:
                raise InputError(
                    f"panel {lease.panel!r} is being written by {describe_worker(holder.worker)}; "
                    "stop that, or use another --panel name"
                )
            await asyncio.sleep(_FAST_POLL_SECONDS)
        return Handover()  # never set

    def consider(self, panel: str, successor: OtherWorker) -> None:
        """Another worker asks for the panel. Hand it over if that evens the loads."""
        handover = self._handovers.get(panel)
        if handover and not handover.done() and _is_worth_handing_over(self.load, successor.load):
            handover.set_result(successor)

    def give_up(self, panel: str) -> None:
        self._handovers.pop(panel, None)

    async def _let_owner_restore(self, panel: str) -> None:
        """If Redis lost bars, it may have lost the lease too, but their owner still has them."""
        meta = await self._reader.meta(panel)
        bars = meta.position.bars if meta else 0
        seen_bars = self._seen_bars.get(panel, 0)
        self._seen_bars[panel] = bars
        if bars < seen_bars:
            logger.warning("%s: Redis came back with %d of %d bars.", panel, bars, seen_bars)
            await asyncio.sleep(_OWNERS_HEAD_START_SECONDS)

    async def _ask_for(self, lease: Lease, holder: OtherWorker) -> bool:
        """Ask a busier worker for the panel. True if the lease is ours now."""
        if self._asking.locked() or not _is_worth_handing_over(holder.load, self.load):
            return False
        async with self._asking:
            deadline = self._clock.monotonic() + _ANSWER_SECONDS
            await lease.claim(self.load, asking=True)
            while self._clock.monotonic() < deadline:
                await asyncio.sleep(_FAST_POLL_SECONDS)
                if await lease.claim() is None:
                    return True
        return False

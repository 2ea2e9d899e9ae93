"""Writing a panel to Redis: its bars, snapshots and report, and the renewals of its lease."""

import asyncio
import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace

from craft_stream.clock import Clock
from craft_stream.net import Backoff
from craft_stream.store.compression import compress
from craft_stream.store.connection import RedisAway, redis_errors
from craft_stream.store.keys import PANELS
from craft_stream.store.lease import Command, Lease, LeaseLost, OtherWorker
from craft_stream.store.reader import Reader
from craft_stream.store.worker_report import WorkerReport
from craft_stream.store.write_buffer import PendingBar, Snapshot, WriteBuffer

logger = logging.getLogger(__name__)

MAX_PENDING_BARS = 256
MAX_PENDING_BYTES = 16 * 2**20
BARS_PER_COMMIT = 32
BYTES_PER_COMMIT = 4 * 2**20
"""A single bar may be larger."""
_RENEW_SECONDS = 1.0
_FIRST_RETRY_SECONDS = 0.05
_LONGEST_RETRY_SECONDS = 0.5


@dataclass(frozen=True)
class Receipt:
    """What came of one write."""

    committed: list[PendingBar] = field(default_factory=list)
    """The bars that Redis has now confirmed, oldest first."""
    state_changed: bool = False
    """Whether the report in Redis now gives another state."""
    successor: OtherWorker | None = None
    """A worker that asks to be given the panel."""
    needs_restore: bool = False
    """Redis has lost what it had confirmed, and takes nothing more until ``restore``."""
    needs_portfolios: bool = False
    """They have changed. Redis takes nothing more until the buffer rests on the new revision."""


async def _compressed(snapshot: Snapshot) -> Snapshot:
    return Snapshot(snapshot.id, await asyncio.to_thread(compress, snapshot.data))


class Committer:
    """One task calls ``wait_for_work`` and ``write`` in turn, for as long as it owns the panel.

    Each write names the number of bars it follows, so none can be applied twice. Every method
    that writes raises ``LeaseLost`` once another worker has the panel.
    """

    def __init__(
        self, lease: Lease, buffer: WriteBuffer, report: WorkerReport, clock: Clock
    ) -> None:
        self._lease = lease
        self._buffer = buffer
        self._report = report
        self._clock = clock
        self._backoff = Backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        self._unwritten_snapshot: Snapshot | None = None
        self._written_state: tuple[str, ...] = ()
        self._report_due = 0.0
        self._is_listed = False
        self._work = asyncio.Event()
        self._progress = asyncio.Event()

    def wake(self) -> None:
        """Call after adding to the buffer or changing the report's state."""
        self._work.set()

    def queue_snapshot(self, snapshot: Snapshot) -> None:
        """It is written once its last bar has been."""
        self._unwritten_snapshot = snapshot
        self.wake()

    async def wait_for_room(self) -> None:
        buffer = self._buffer
        while len(buffer.pending) >= MAX_PENDING_BARS or buffer.pending_bytes >= MAX_PENDING_BYTES:
            await self._next_progress()

    async def flush(self) -> None:
        """Wait until Redis has confirmed every bar, and the report's state."""
        while not self._is_flushed:
            await self._next_progress()

    async def adopt(self, rebuilt: Snapshot | None) -> None:
        """The first write under a new lease. From here on, every earlier owner is fenced off.

        ``rebuilt`` replaces the stored snapshots. This write alone raises ``RedisAway``.
        """
        stored = await _compressed(rebuilt) if rebuilt else None
        commands = self._buffer.adopt_commands(self._lease.fence, stored)
        commands.append(self._report_command())
        reply = await self._lease.transact(commands, self._buffer.position.bars, "adopt")
        if reply.verdict != "done":
            raise LeaseLost
        await self._list_panel()

    async def wait_for_work(self) -> None:
        """Until there is something to write or to try again, or the lease is due for renewal."""
        if self._report.blocked:
            await asyncio.sleep(self._backoff.next_delay())
            return
        if not self._is_listed:
            with suppress(RedisAway):  # tried again before the next write
                await self._list_panel()
        if self._is_flushed and not self._unwritten_snapshot:
            self._work.clear()
            timer = asyncio.get_running_loop().call_later(_RENEW_SECONDS, self.wake)
            await self._work.wait()
            timer.cancel()

    async def write(self, load: int) -> Receipt:
        """Renew the lease, and write a snapshot or the oldest pending bars, if there are any.

        ``load`` is how many panels this worker owns, or 0 if it will not hand this one over.
        """
        buffer = self._buffer
        snapshot = self._unwritten_snapshot
        try:
            if snapshot and snapshot.id.bars <= buffer.confirmed_bars:
                receipt = await self._transact(load, snapshot=snapshot)
            else:
                # Less than the stream keeps, so that a file that missed one commit can catch up.
                most = min(BARS_PER_COMMIT, max(buffer.keep_forecasts - 1, 1))
                receipt = await self._transact(load, buffer.bars_within(most, BYTES_PER_COMMIT))
        except RedisAway as error:
            return await self._note_failure(error, load)
        if not (receipt.needs_restore or receipt.needs_portfolios):
            self._note_success()
        return receipt

    async def restore(self, snapshot: Snapshot, load: int) -> Receipt:
        """Write the whole panel again from memory, over whatever Redis has left of it."""
        self._unwritten_snapshot = None
        self._written_state = ()
        self._is_listed = False
        buffer = self._buffer
        snapshot = await _compressed(snapshot)
        try:
            found = await Reader(self._lease.client).meta(self._lease.panel)
            found_bars = found.position.bars if found else 0
            restored_bars = buffer.position.bars
            commands = buffer.restore_commands(self._lease.fence, found, snapshot)
            reply = await self._lease.transact(
                commands, found_bars, "restore", revision=buffer.revision
            )
        except RedisAway as error:
            return await self._note_failure(error, load)
        if reply.verdict != "done":
            return Receipt(needs_portfolios=reply.verdict == "revised")
        logger.warning(
            "%s: Redis came back %s, so the panel was written again from memory.",
            self._lease.panel,
            f"with {found_bars:,} of {buffer.confirmed_bars:,} bars" if found else "empty",
        )
        self._note_success()
        return Receipt(buffer.confirm(restored_bars))

    @property
    def _state(self) -> tuple[str, ...]:
        """The part of the report whose change is written at once."""
        return self._report.state, self._report.detail, self._report.blocked

    @property
    def _is_flushed(self) -> bool:
        return not self._buffer.pending and self._state == self._written_state

    async def _next_progress(self) -> None:
        self._progress.clear()
        await self._progress.wait()

    def _report_command(self) -> Command:
        return "SET", self._lease.keys.status, self._report.encode()

    async def _transact(
        self, load: int, new_bars: int = 0, snapshot: Snapshot | None = None
    ) -> Receipt:
        """Write either ``new_bars`` or ``snapshot``, and the report if it is due."""
        buffer = self._buffer
        if snapshot:
            stored = await _compressed(snapshot)
            commands = buffer.snapshot_commands(stored)
        else:
            commands = buffer.bar_commands(new_bars)
        grows = bool(commands)
        state = self._state
        state_changed = state != self._written_state
        now = self._clock.monotonic()
        with_report = not grows or state_changed or now >= self._report_due
        if with_report:
            self._report.pending_bars = len(buffer.pending) - new_bars
            commands.append(self._report_command())

        expected_bars = buffer.confirmed_bars
        reply = await self._lease.transact(
            commands, expected_bars, load=load, grows=grows, revision=buffer.revision
        )
        if reply.verdict == "moved" and reply.stored_bars <= buffer.position.bars:
            # An earlier commit was applied, but its reply never came.
            return Receipt(buffer.confirm(reply.stored_bars))
        if reply.verdict == "revised":
            return Receipt(needs_portfolios=True)
        if reply.verdict != "done":
            return Receipt(needs_restore=True)

        self._written_state = state
        if with_report:
            self._report_due = now + _RENEW_SECONDS
        if snapshot:
            buffer.confirm_snapshot(stored)
            if self._unwritten_snapshot is snapshot:
                self._unwritten_snapshot = None
        return Receipt(buffer.confirm(expected_bars + new_bars), state_changed, reply.successor)

    async def _list_panel(self) -> None:
        # Apart from the transaction, since on a cluster this key lies on another node.
        with redis_errors():
            await self._lease.client.sadd(PANELS, self._lease.panel)
        self._is_listed = True

    def _note_success(self) -> None:
        self._backoff.reset()
        if self._report.blocked:
            self._report.blocked = ""
            logger.warning("%s: Redis takes commits again.", self._lease.panel)
        self._progress.set()

    async def _note_failure(self, error: RedisAway, load: int) -> Receipt:
        self._report.redis_retries += 1
        self._is_listed = False
        if not self._report.blocked:
            logger.warning("%s: %s. Retrying.", self._lease.panel, str(error).rstrip("."))
        self._report.blocked = str(error)
        # A full server still takes this, so the lease stays ours and gateways learn the cause.
        with suppress(RedisAway):
            receipt = await self._transact(load)
            return replace(receipt, needs_restore=False)  # that must wait until there is room
        return Receipt()

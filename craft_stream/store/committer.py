"""The one task that writes a panel to Redis: commits, snapshots, reports and lease renewals."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Protocol

from craft_stream.net import Backoff
from craft_stream.store.connection import RedisAway, redis_errors
from craft_stream.store.journal import SnapshotId
from craft_stream.store.keys import PANELS
from craft_stream.store.lease import Command, Lease, LeaseLost, Outcome, Rival
from craft_stream.store.reader import Reader
from craft_stream.store.worker_report import Report
from craft_stream.store.write_buffer import Entry, Ledger

logger = logging.getLogger(__name__)

MAX_PENDING_BARS = 256
_BARS_A_COMMIT = 32
_RENEW_SECONDS = 1.0
_FIRST_RETRY_SECONDS = 0.05
_LONGEST_RETRY_SECONDS = 0.5


class Owner(Protocol):
    """What the committer asks of, and tells, the one it works for."""

    @property
    def load(self) -> int:
        """How many panels the worker owns; 0 if it will not hand this one over."""

    def committed(self, entry: Entry) -> None: ...

    def state_written(self) -> None: ...

    def asked_by(self, heir: Rival) -> None: ...


class Committer:
    """Each write names the number of bars it follows, so none can be applied twice."""

    def __init__(self, lease: Lease, ledger: Ledger, report: Report, owner: Owner) -> None:
        self._lease = lease
        self._ledger = ledger
        self._report = report
        self._owner = owner
        self._snapshot: tuple[SnapshotId, bytes] | None = None
        self._written_state: tuple[str, ...] = ()
        self._report_due = 0.0
        self._is_listed = False
        self._work = asyncio.Event()
        self._progress = asyncio.Event()

    def wake(self) -> None:
        """Call after adding to the ledger or changing the report's state."""
        self._work.set()

    def save_snapshot(self) -> None:
        self._snapshot = self._ledger.take_snapshot()
        self.wake()

    async def wait_for_room(self) -> None:
        while len(self._ledger.pending) >= MAX_PENDING_BARS:
            await self._next_progress()

    async def flush(self) -> None:
        """Wait until Redis has confirmed every bar, and the report's state."""
        while self._ledger.pending or self._state != self._written_state:
            await self._next_progress()

    async def adopt(self, new_model: bool) -> None:
        """The first write under a new lease. From here on, every earlier owner is fenced off."""
        commands = self._ledger.adopt_commands(self._lease.fence, new_model)
        commands.append(("SET", self._lease.keys.status, self._report.encode()))
        outcome = await self._lease.transact(commands, self._ledger.position.bars, "adopt")
        if outcome.verdict != "done":
            raise LeaseLost
        await self._list_panel()

    async def run(self) -> None:
        """Write until cancelled, or until ``LeaseLost``. Waits for as long as Redis is away."""
        backoff = Backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        while True:
            self._work.clear()
            try:
                await self._write()
            except RedisAway as error:
                await self._note_failure(error)
                await asyncio.sleep(backoff.next_delay())
                continue
            backoff.reset()
            if self._report.blocked:
                self._report.blocked = ""
                logger.warning("%s: Redis takes commits again.", self._lease.panel)
            self._progress.set()
            if not (self._ledger.pending or self._snapshot or self._state != self._written_state):
                timer = asyncio.get_running_loop().call_later(_RENEW_SECONDS, self.wake)
                await self._work.wait()
                timer.cancel()

    @property
    def _state(self) -> tuple[str, ...]:
        return self._report.state, self._report.detail, self._report.blocked

    async def _next_progress(self) -> None:
        self._progress.clear()
        await self._progress.wait()

    async def _write(self) -> None:
        ledger, snapshot = self._ledger, self._snapshot
        if snapshot and snapshot[0].bars <= ledger.confirmed_bars:
            outcome = await self._transact(ledger.snapshot_commands(*snapshot))
            if outcome.verdict == "done":
                ledger.confirm_snapshot(snapshot[0])
                self._snapshot = None if self._snapshot is snapshot else self._snapshot
        else:
            count = min(len(ledger.pending), _BARS_A_COMMIT)
            outcome = await self._transact(ledger.commit_commands(count) if count else [], count)
        if outcome.verdict == "moved" and outcome.stored_bars <= ledger.position.bars:
            self._settle(outcome.stored_bars)  # applied earlier, but the reply never came
        elif outcome.verdict != "done":
            await self._restore(outcome.stored_bars)
        if not self._is_listed:
            await self._list_panel()

    async def _transact(self, commands: list[Command], new_bars: int = 0) -> Outcome:
        expected, state, now = self._ledger.confirmed_bars, self._state, time.monotonic()
        grows = bool(commands)
        reports = not commands or state != self._written_state or now >= self._report_due
        if reports:
            self._report.pending_bars = len(self._ledger.pending) - new_bars
            commands.append(("SET", self._lease.keys.status, self._report.encode()))
        outcome = await self._lease.transact(commands, expected, load=self._owner.load, grows=grows)
        if outcome.verdict == "done":
            self._settle(expected + new_bars)
            if reports:
                self._report_due = now + _RENEW_SECONDS
            if state != self._written_state:
                self._written_state = state
                self._owner.state_written()
        if outcome.heir:
            self._owner.asked_by(outcome.heir)
        return outcome

    def _settle(self, bars: int) -> None:
        for entry in self._ledger.confirm(bars):
            self._owner.committed(entry)

    async def _restore(self, stored_bars: int) -> None:
        ledger, panel = self._ledger, self._lease.panel
        found = await Reader(self._lease.client).meta(panel)
        bars = ledger.position.bars
        commands = ledger.restore_commands(self._lease.fence, found)
        self._snapshot, self._written_state, self._is_listed = None, (), False
        expected = found.position.bars if found else 0
        if (await self._lease.transact(commands, expected, "restore")).verdict == "done":
            logger.warning(
                "%s: Redis came back %s, so the panel was written again from memory.",
                panel,
                f"with {stored_bars:,} of {ledger.confirmed_bars:,} bars" if found else "empty",
            )
            self._settle(bars)

    async def _list_panel(self) -> None:
        with redis_errors():
            await self._lease.client.sadd(PANELS, self._lease.panel)
        self._is_listed = True

    async def _note_failure(self, error: RedisAway) -> None:
        self._report.redis_retries += 1
        self._is_listed = False
        if not self._report.blocked:
            logger.warning("%s: %s Retrying.", self._lease.panel, f"{error}".rstrip(".") + ".")
        self._report.blocked = str(error)
        # A full server still takes this, so the lease stays ours and gateways learn the cause.
        with suppress(RedisAway):
            await self._transact([])

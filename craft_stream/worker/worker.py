"""A process's share of the panels: lease, recover, run, let go."""

import asyncio
import gc
import logging
import sys
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, Self

from craft_stream.errors import InputError, ServiceError
from craft_stream.model.engine import warm_kernels
from craft_stream.protocol.messages import PanelState
from craft_stream.store.connection import Client, RedisAway
from craft_stream.store.lease import Lease, LeaseLost, Rival, new_worker_id
from craft_stream.store.meta import Definition, Position
from craft_stream.store.reader import Reader
from craft_stream.store.recovery import check_same_panel, define, load, recover
from craft_stream.store.worker_report import Report
from craft_stream.store.write_buffer import Ledger
from craft_stream.worker.pipeline import REPLAY, Audience, Panel, PanelSpec
from craft_stream.worker.refit_thread import PanelRefits
from craft_stream.worker.standby import (
    POLL_SECONDS,
    Standby,
    claim_or_refuse,
    is_worth_handing_over,
)

logger = logging.getLogger(__name__)

Drive = Callable[[Panel], Awaitable[object]]
Check = Callable[[Position], object]

_STOP_SECONDS = 5.0
_RELEASE_SECONDS = 1.0
_GIL_TURN_SECONDS = 0.0005

_warming = ThreadPoolExecutor(1, "kernels")


@cache
def load_kernels(preset: str) -> Future[None]:
    """Begin loading the kernels on a thread, unless that has been done."""

    def warm() -> None:
        # What is loaded stays for good. Bursts of trades set off full collections, and each
        # that walked it would take 0.1 s.
        gc.freeze()
        warm_kernels(preset)
        gc.freeze()

    return _warming.submit(warm)


async def _stop(task: asyncio.Future[Any]) -> None:
    task.cancel()
    await asyncio.wait([task])
    if not task.cancelled():
        task.exception()


async def _keep_claiming(lease: Lease) -> None:
    while True:
        await asyncio.sleep(POLL_SECONDS)
        with suppress(RedisAway):
            await lease.claim()


class Worker:
    """``async with Worker(client) as worker``, then one ``worker.run`` task a panel."""

    def __init__(self, client: Client, gateway: Audience | None = None) -> None:
        self.gateway = gateway
        self._client = client
        self.reader = Reader(client)
        self._id = new_worker_id()
        self._standby = Standby(self.reader, lambda: self.load)
        self._refit_thread = ThreadPoolExecutor(1, "refit")
        self._one_recovery = asyncio.Lock()
        self._running: set[str] = set()
        self._owned: dict[str, asyncio.Future[Rival]] = {}
        """For each panel, a future that is set when it is to be handed over."""

    async def __aenter__(self) -> Self:
        # By default a busy thread keeps the GIL for 5 ms each time the loop wants it back.
        self._switch_interval = sys.getswitchinterval()
        sys.setswitchinterval(_GIL_TURN_SECONDS)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._refit_thread.shutdown(wait=False, cancel_futures=True)
        sys.setswitchinterval(self._switch_interval)

    @property
    def load(self) -> int:
        return sum(not handover.done() for handover in self._owned.values())

    def asked_for(self, panel: str, heir: Rival) -> None:
        handover = self._owned[panel]
        if not handover.done() and is_worth_handing_over(self.load, heir.load):
            handover.set_result(heir)

    async def run(self, spec: PanelSpec, drive: Drive, check: Check | None = None) -> None:
        """Own the panel whenever its lease can be had, until ``drive`` returns or raises.

        ``drive`` is cancelled when the panel passes to another worker, and called anew when it
        comes back. A replay neither stands by nor hands over. ``check`` may refuse the stored
        position, before anything is written.
        """
        if spec.portfolios:
            spec.portfolios.check(spec.symbols, spec.model.forecast_horizons)
        if spec.name in self._running:
            raise InputError(f"two panels are named {spec.name!r}")
        self._running.add(spec.name)
        is_away = False
        try:
            await asyncio.shield(asyncio.wrap_future(load_kernels(spec.model.preset)))
            while True:
                try:
                    if await self._take_turn(spec, drive, check):
                        return
                    is_away = False
                except LeaseLost:
                    if spec.source == REPLAY:
                        raise ServiceError(
                            f"another process took over panel {spec.name!r}"
                        ) from None
                    logger.warning("%s: another worker took over.", spec.name)
                except _NotStarted as failure:
                    if not is_away:
                        logger.warning("%s: %s. Retrying.", spec.name, str(failure).rstrip("."))
                    is_away = True
                    await asyncio.sleep(POLL_SECONDS / 2)
        finally:
            self._running.discard(spec.name)

    async def _take_turn(self, spec: PanelSpec, drive: Drive, check: Check | None) -> bool:
        """One ownership of the panel. True if its source has ended."""
        lease = Lease(self._client, spec.name, self._id)
        wanted = define(spec.symbols, spec.bar_size, spec.timed, spec.source, spec.model)
        handover: asyncio.Future[Rival] = asyncio.get_running_loop().create_future()
        try:
            try:
                meta = await self.reader.meta(spec.name)
                if meta and meta.position.bars:
                    check_same_panel(spec.name, meta.definition, wanted)
                    if check:
                        check(meta.position)
                await (claim_or_refuse if spec.source == REPLAY else self._standby.wait_for)(lease)
                self._owned[spec.name] = handover
                panel = await self._open(spec, lease, wanted)
            except RedisAway as error:
                raise _NotStarted(error) from None
            return await _drive_panel(panel, drive, handover)
        finally:
            if self._owned.pop(spec.name, None) is not None:
                with suppress(RedisAway, TimeoutError):
                    async with asyncio.timeout(_RELEASE_SECONDS):
                        await lease.release(handover.result() if handover.done() else None)
                if self.gateway:
                    self.gateway.status_changed(spec.name)

    async def _open(self, spec: PanelSpec, lease: Lease, wanted: Definition) -> Panel:
        report = Report()
        refits = PanelRefits(self._refit_thread, report.refit_time)
        renewals = asyncio.create_task(_keep_claiming(lease))
        try:
            async with self._one_recovery:
                stored = await load(self.reader, spec.name)
                recovered = await asyncio.to_thread(recover, spec.name, stored, wanted, refits)
        finally:
            await _stop(renewals)
        ledger = Ledger(lease.keys, stored, recovered, spec.keep_forecasts)
        panel = Panel(spec, self, lease, ledger, report, refits)
        await panel.committer.adopt(new_model=bool(recovered.rebuilt_because))
        if recovered.rebuilt_because:
            logger.warning(
                "%s: rebuilt from %s stored bars, because %s. Forecasts up to seq %d stay as "
                "they were.",
                spec.name,
                f"{len(stored.journal):,}",
                recovered.rebuilt_because,
                ledger.position.seq,
            )
        elif ledger.position.bars:
            bars, seq = ledger.position.bars, ledger.position.seq
            logger.info("%s: resuming after bar %s, seq %d.", spec.name, f"{bars:,}", seq)
        return panel


class _NotStarted(Exception):
    """Redis failed before the source was started, so the turn can simply be tried again."""


async def _drive_panel(panel: Panel, drive: Drive, handover: asyncio.Future[Rival]) -> bool:
    committing = asyncio.create_task(panel.committer.run())
    driving = asyncio.ensure_future(drive(panel))
    last_word: tuple[PanelState, str] = ("feed_down", "the worker was stopped")
    try:
        endings: list[asyncio.Future[Any]] = [committing, driving, handover]
        await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
        if committing.done():
            committing.result()
        if not driving.done():
            last_word = ("feed_down", "moving to another worker")
            logger.info("%s: handing over to a worker with fewer panels.", panel.spec.name)
            return False
        if error := driving.exception():
            is_plain = isinstance(error, InputError | ServiceError)
            last_word = ("feed_down", str(error) if is_plain else "the worker failed")
            raise error
        last_word = ("ended", "")
        await _flush(panel, committing, None)
        if committing.done():
            committing.result()
        return True
    finally:
        try:
            await _stop(driving)
            panel.close()
            await panel.report(*last_word)
            await _flush(panel, committing, _STOP_SECONDS)
        finally:
            await _stop(committing)
        if lost := len(panel.ledger.pending):
            logger.warning("%s: the last %d bars were not committed.", panel.spec.name, lost)


async def _flush(panel: Panel, committing: asyncio.Task[None], seconds: float | None) -> None:
    flushing = asyncio.create_task(panel.committer.flush())
    try:
        await asyncio.wait(
            [flushing, committing], timeout=seconds, return_when=asyncio.FIRST_COMPLETED
        )
    finally:
        flushing.cancel()

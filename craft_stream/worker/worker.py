"""A process's panels. For each: take the lease, recover, feed, commit, publish, and let go."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import cache
from typing import Any, Protocol, Self

from craft_stream.clock import SYSTEM_CLOCK, Clock
from craft_stream.errors import InputError, ServiceError
from craft_stream.model.engine import warm_kernels
from craft_stream.model.forecast import Forecast
from craft_stream.protocol.messages import PanelState
from craft_stream.store.connection import RedisAway, RedisClient
from craft_stream.store.lease import Lease, LeaseLost, new_worker_id
from craft_stream.store.meta import Definition, Position
from craft_stream.store.reader import Reader
from craft_stream.store.recovery import check_same_panel, define, load, recover
from craft_stream.store.worker_report import WorkerReport
from craft_stream.store.write_buffer import WriteBuffer
from craft_stream.worker.ownership import POLL_SECONDS, Handover, Ownership
from craft_stream.worker.pipeline import PanelPipeline, PanelSpec
from craft_stream.worker.refit_thread import RefitExecutor

logger = logging.getLogger(__name__)

Drive = Callable[[PanelPipeline], Awaitable[object]]
"""A source: feeds the panel its bars, and returns when there are no more."""
Check = Callable[[Position], object]
"""May refuse the stored position by raising, before anything is written."""
_Claim = Callable[[Lease], Awaitable[Handover]]

_STOP_SECONDS = 5.0
_RELEASE_SECONDS = 1.0

_kernel_thread = ThreadPoolExecutor(1, "kernels")


@cache
def load_kernels(preset: str) -> Future[None]:
    """Begin loading the kernels on a thread, unless that has been done."""
    return _kernel_thread.submit(warm_kernels, preset)


class Publisher(Protocol):
    """A gateway in the same process, which is told at once what others must read from Redis."""

    def publish(self, panel: str, forecast: Forecast, payload: bytes) -> None: ...

    def status_changed(self, panel: str) -> None: ...


class _NotStarted(Exception):
    """Redis failed before the source was started, so the panel can simply be opened again."""


class Worker:
    """``async with Worker(client) as worker``, then one ``worker.run`` task per panel."""

    def __init__(
        self, client: RedisClient, publisher: Publisher | None = None, clock: Clock = SYSTEM_CLOCK
    ) -> None:
        self.reader = Reader(client)
        self.clock = clock
        self._client = client
        self._publisher = publisher
        self._id = new_worker_id()
        self._ownership = Ownership(self.reader, clock)
        self._refit_thread = ThreadPoolExecutor(1, "refit")
        self._one_recovery = asyncio.Lock()
        self._running: set[str] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._refit_thread.shutdown(wait=False, cancel_futures=True)

    @property
    def load(self) -> int:
        return self._ownership.load

    async def run(self, spec: PanelSpec, drive: Drive, check: Check | None = None) -> None:
        """Own the panel whenever its lease can be had, until ``drive`` returns or raises.

        ``drive`` is cancelled when the panel passes to another worker, and called anew when it
        comes back.
        """
        async with self._admitted(spec):
            has_ended = False
            while not has_ended:
                try:
                    has_ended = await self._own(spec, drive, self._ownership.stand_by, check)
                except LeaseLost:
                    logger.warning("%s: another worker took over.", spec.name)

    async def run_alone(self, spec: PanelSpec, drive: Drive) -> None:
        """Like ``run``, for a source that no other worker has: no standing by, no handing over."""
        async with self._admitted(spec):
            try:
                await self._own(spec, drive, self._ownership.claim_or_refuse, None)
            except LeaseLost:
                raise ServiceError(f"another process took over panel {spec.name!r}") from None

    @asynccontextmanager
    async def _admitted(self, spec: PanelSpec) -> AsyncIterator[None]:
        if spec.portfolios:
            spec.portfolios.check(spec.symbols, spec.model.forecast_horizons)
        if spec.name in self._running:
            raise InputError(f"two panels are named {spec.name!r}")
        self._running.add(spec.name)
        try:
            await asyncio.shield(asyncio.wrap_future(load_kernels(spec.model.preset)))
            yield
        finally:
            self._running.discard(spec.name)

    async def _own(self, spec: PanelSpec, drive: Drive, claim: _Claim, check: Check | None) -> bool:
        """Own the panel once, as soon as Redis answers. True if its source has ended."""
        has_warned = False
        while True:
            try:
                return await self._try_to_own(spec, drive, claim, check)
            except _NotStarted as failure:
                if not has_warned:
                    logger.warning("%s: %s. Retrying.", spec.name, str(failure).rstrip("."))
                has_warned = True
                await asyncio.sleep(POLL_SECONDS / 2)

    async def _try_to_own(
        self, spec: PanelSpec, drive: Drive, claim: _Claim, check: Check | None
    ) -> bool:
        lease = Lease(self._client, spec.name, self._id)
        wanted = define(spec.symbols, spec.bar_size, spec.timed, spec.source, spec.model)
        handover = None
        try:
            try:
                await self._check_stored(spec.name, wanted, check)
                handover = await claim(lease)
                panel = await self._recover(spec, lease, wanted)
            except RedisAway as error:
                raise _NotStarted(error) from None
            return await self._run_pipeline(panel, drive, handover)
        finally:
            if handover is not None:
                await self._release(lease, handover)

    async def _check_stored(self, name: str, wanted: Definition, check: Check | None) -> None:
        """Refuse now what could not be continued, rather than after standing by for it."""
        meta = await self.reader.meta(name)
        if meta and meta.position.bars:
            check_same_panel(name, meta.definition, wanted)
            if check:
                check(meta.position)

    async def _recover(self, spec: PanelSpec, lease: Lease, wanted: Definition) -> PanelPipeline:
        report = WorkerReport()
        refits = RefitExecutor(self._refit_thread, report.refit_time, self.clock)
        renewals = asyncio.create_task(_keep_claiming(lease))
        try:
            async with self._one_recovery:
                stored = await load(self.reader, spec.name)
                recovered = await asyncio.to_thread(recover, spec.name, stored, wanted, refits)
            # A rebuilt model is stored at once, and a snapshot needs the result of its refit.
            if recovered.rebuilt_because:
                await refits.finish(recovered.engine.running_refit)
        finally:
            await _stop(renewals)
        buffer = WriteBuffer(
            lease.keys,
            recovered.meta,
            journal=stored.journal,
            snapshots=stored.snapshots,
            counts=recovered.engine.counts(),
            keep_forecasts=spec.keep_forecasts,
        )
        panel = PanelPipeline(spec, recovered.engine, refits, lease, buffer, report, self.clock)
        await panel.adopt(is_rebuilt=bool(recovered.rebuilt_because))
        position = panel.position
        if recovered.rebuilt_because:
            logger.warning(
                "%s: rebuilt from %s stored bars, because %s. Forecasts up to seq %d stay as "
                "they were.",
                spec.name,
                f"{len(stored.journal):,}",
                recovered.rebuilt_because,
                position.seq,
            )
        elif position.bars:
            bars = f"{position.bars:,}"
            logger.info("%s: resuming after bar %s, seq %d.", spec.name, bars, position.seq)
        return panel

    async def _run_pipeline(self, panel: PanelPipeline, drive: Drive, handover: Handover) -> bool:
        """Feed and commit side by side. True if the source ended, False for a handover."""
        name = panel.spec.name
        committing = asyncio.create_task(self._commit_and_publish(panel))
        driving = asyncio.ensure_future(drive(panel))
        final_state: tuple[PanelState, str] = ("feed_down", "the worker was stopped")
        try:
            endings: list[asyncio.Future[Any]] = [committing, driving, handover]
            await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
            _raise_if_failed(committing)
            if not driving.done():
                final_state = ("feed_down", "moving to another worker")
                logger.info("%s: handing over to a worker with fewer panels.", name)
                return False
            if error := driving.exception():
                is_plain = isinstance(error, InputError | ServiceError)
                final_state = ("feed_down", str(error) if is_plain else "the worker failed")
                raise error
            final_state = ("ended", "")
            await _flush(panel, committing, None)
            _raise_if_failed(committing)
            return True
        finally:
            try:
                await _stop(driving)
                panel.cancel_idle_snapshot()
                await panel.report(*final_state)
                await _flush(panel, committing, _STOP_SECONDS)
            finally:
                await _stop(committing)
            if panel.pending_bars:
                logger.warning("%s: the last %d bars were not committed.", name, panel.pending_bars)

    async def _commit_and_publish(self, panel: PanelPipeline) -> None:
        """Until cancelled, or until ``LeaseLost``. Keeps trying for as long as Redis is away."""
        name = panel.spec.name
        while True:
            await panel.wait_for_work()
            receipt = await panel.commit(self.load)
            if self._publisher:
                for bar in receipt.committed:
                    if bar.encoded:
                        self._publisher.publish(name, bar.encoded.forecast, bar.encoded.payload)
                if receipt.state_changed:
                    self._publisher.status_changed(name)
            if receipt.successor:
                self._ownership.consider(name, receipt.successor)

    async def _release(self, lease: Lease, handover: Handover) -> None:
        self._ownership.give_up(lease.panel)
        successor = handover.result() if handover.done() else None
        with suppress(RedisAway, TimeoutError):
            async with asyncio.timeout(_RELEASE_SECONDS):
                await lease.release(successor)
        if self._publisher:
            self._publisher.status_changed(lease.panel)


async def _keep_claiming(lease: Lease) -> None:
    while True:
        await asyncio.sleep(POLL_SECONDS)
        with suppress(RedisAway):
            await lease.claim()


async def _flush(
    panel: PanelPipeline, committing: asyncio.Task[None], seconds: float | None
) -> None:
    """Until all is committed, or committing has failed, or the time is up."""
    flushing = asyncio.create_task(panel.flush())
    try:
        await asyncio.wait(
            [flushing, committing], timeout=seconds, return_when=asyncio.FIRST_COMPLETED
        )
    finally:
        flushing.cancel()


def _raise_if_failed(task: asyncio.Task[None]) -> None:
    if task.done():
        task.result()


async def _stop(task: asyncio.Future[Any]) -> None:
    task.cancel()
    await asyncio.wait([task])
    if not task.cancelled():
        task.exception()  # marks it as seen

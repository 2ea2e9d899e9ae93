"""A process's panels. For each: take the lease, recover, feed, commit, publish, and let go."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

from craft_stream.clock import SYSTEM_CLOCK, Clock
from craft_stream.errors import InputError, ServiceError
from craft_stream.model.forecast import Forecast
from craft_stream.model.warming import warm_kernels
from craft_stream.portfolios.monitor import Monitor
from craft_stream.portfolios.seeding import Arrival, Seed
from craft_stream.protocol.messages import PanelState
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.store.connection import RedisAway, RedisClient
from craft_stream.store.journal import actions_in
from craft_stream.store.lease import Lease, LeaseLost, new_worker_id
from craft_stream.store.meta import Definition, Meta
from craft_stream.store.reader import Reader
from craft_stream.store.recovery import check_same_panel, define, load, recover
from craft_stream.store.worker_report import WorkerReport
from craft_stream.store.write_buffer import EncodedForecast, WriteBuffer
from craft_stream.worker.archive import Archive, check_folder
from craft_stream.worker.bar_inputs import BarInputs
from craft_stream.worker.ownership import POLL_SECONDS, Handover, Ownership
from craft_stream.worker.panel_spec import REPLAY, PanelSpec
from craft_stream.worker.pipeline import PanelPipeline
from craft_stream.worker.portfolio_keeper import PortfolioKeeper, seed_portfolios
from craft_stream.worker.refit_thread import RefitExecutor

logger = logging.getLogger(__name__)

Drive = Callable[[PanelPipeline], Awaitable[object]]
"""A source: feeds the panel its bars, and returns when there are no more."""
Check = Callable[[Meta], object]
"""May refuse what is stored by raising, before anything is written."""
Record = Callable[[EncodedForecast], object]
"""Is given each forecast once it is committed and published."""
_Claim = Callable[[Lease], Awaitable[Handover]]

_STOP_SECONDS = 5.0
_RELEASE_SECONDS = 1.0
_STOPPED, _MOVING = "the worker was stopped", "moving to another worker"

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


class _Job(NamedTuple):
    spec: PanelSpec
    drive: Drive
    claim: _Claim
    check: Check | None = None
    record: Record | None = None


class Worker:
    """``async with Worker(client) as worker``, then one ``worker.run`` task per panel.

    ``config_saved_at`` is the time of the file that the panels' portfolios were read from.
    """

    def __init__(
        self,
        client: RedisClient,
        publisher: Publisher | None = None,
        clock: Clock = SYSTEM_CLOCK,
        *,
        archive: Path | None = None,
        config_saved_at: int | None = None,
    ) -> None:
        self.reader = Reader(client)
        self.clock = clock
        self._client = client
        self._publisher = publisher
        self._archive_folder = archive
        self._config_saved_at = config_saved_at
        self._id = new_worker_id()
        self._ownership = Ownership(self.reader, clock)
        self._refit_thread = ThreadPoolExecutor(1, "refit")
        self._one_recovery = asyncio.Lock()
        self._running: set[str] = set()

    async def __aenter__(self) -> Self:
        if self._archive_folder:
            check_folder(self._archive_folder)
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
                    has_ended = await self._own(_Job(spec, drive, self._ownership.stand_by, check))
                except LeaseLost:
                    self._ownership.note_lost(spec.name)
                    logger.warning("%s: another worker took over.", spec.name)

    async def run_alone(self, spec: PanelSpec, drive: Drive, record: Record | None = None) -> None:
        """Like ``run``, for a source that no other worker has: no standing by, no handing over."""
        async with self._admitted(spec):
            try:
                await self._own(_Job(spec, drive, self._ownership.claim_or_refuse, record=record))
            except LeaseLost:
                raise ServiceError(f"another process took over panel {spec.name!r}") from None

    @asynccontextmanager
    async def _admitted(self, spec: PanelSpec) -> AsyncIterator[None]:
        spec.check_portfolios()
        if spec.name in self._running:
            raise InputError(f"two panels are named {spec.name!r}")
        self._running.add(spec.name)
        try:
            await asyncio.shield(asyncio.wrap_future(load_kernels(spec.model.preset)))
            yield
        finally:
            self._running.discard(spec.name)

    async def _own(self, job: _Job) -> bool:
        """Own the panel once, as soon as Redis answers. True if its source has ended."""
        has_warned = False
        while True:
            try:
                return await self._try_to_own(job)
            except _NotStarted as failure:
                if not has_warned:
                    logger.warning("%s: %s. Retrying.", job.spec.name, str(failure).rstrip("."))
                has_warned = True
                await asyncio.sleep(POLL_SECONDS / 2)

    async def _try_to_own(self, job: _Job) -> bool:
        spec = job.spec
        report = WorkerReport()
        lease = Lease(self._client, spec.name, self._id)
        wanted = define(spec.symbols, spec.bar_size, spec.timed, spec.source, spec.model)
        handover = None
        try:
            try:
                await self._check_stored(spec.name, wanted, job.check)
                handover = await job.claim(lease)
                panel = await self._recover(spec, lease, wanted, report)
            except RedisAway as error:
                raise _NotStarted(error) from None
            return await self._run_pipeline(panel, job, report, handover)
        finally:
            if handover is not None:
                await self._release(lease, handover)

    async def _check_stored(self, name: str, wanted: Definition, check: Check | None) -> None:
        """Refuse now what could not be continued, rather than after standing by for it."""
        meta = await self.reader.meta(name)
        if meta and meta.position.bars:
            check_same_panel(name, meta.definition, wanted)
            if check:
                check(meta)

    async def _recover(
        self, spec: PanelSpec, lease: Lease, wanted: Definition, report: WorkerReport
    ) -> PanelPipeline:
        refits = RefitExecutor(self._refit_thread, report.refit_time, self.clock)
        renewals = asyncio.create_task(_keep_claiming(lease))
        try:
            async with self._one_recovery:
                stored = await load(self.reader, spec.name)
                recovered = await asyncio.to_thread(recover, spec.name, stored, wanted, refits)
            # A rebuilt model is stored at once, and a snapshot needs the result of its refit.
            if recovered.news:
                await refits.finish(recovered.engine.running_refit)
        finally:
            await _stop(renewals)
        monitor_fields = (
            await self.reader.monitor(spec.name) if recovered.meta.position.bars else {}
        )
        monitor = Monitor.restore(spec.name, monitor_fields, recovered.engine.forecast)
        portfolio_hash = self.reader.portfolios(spec.name)
        portfolios = await seed_portfolios(portfolio_hash, spec, await self._seed(spec), self.clock)
        buffer = WriteBuffer(
            lease.keys,
            recovered.meta,
            journal=stored.journal,
            snapshots=stored.snapshots,
            counts=recovered.engine.counts(),
            keep_forecasts=spec.keep_forecasts,
            keep_bytes=spec.keep_bytes,
            monitor=monitor_fields,
            revision=portfolios.revision,
        )
        keeper = PortfolioKeeper(spec, portfolio_hash, portfolios, monitor, buffer, self.clock)
        inputs = BarInputs(spec.name, recovered.engine, actions_in(stored.journal))
        panel = PanelPipeline(
            spec, recovered.engine, inputs, refits, lease, buffer, keeper, report, self.clock
        )
        await panel.adopt(is_rebuilt=bool(recovered.news))
        position = panel.position
        if recovered.news:
            logger.warning(
                "%s: %s. Forecasts up to seq %d stay as they were.",
                spec.name,
                recovered.news,
                position.seq,
            )
        elif position.bars:
            bars = f"{position.bars:,}"
            logger.info("%s: resuming after bar %s, seq %d.", spec.name, bars, position.seq)
        return panel

    async def _seed(self, spec: PanelSpec) -> Seed:
        """Before the first write, while the report in Redis is still the last owner's."""
        arrival = Arrival.REPLAY if spec.source == REPLAY else Arrival.START
        if self._ownership.has_stood_by(spec.name):
            status = await self.reader.status(spec.name)
            let_go = status is not None and status.report.detail in (_STOPPED, _MOVING)
            arrival = Arrival.HANDOVER if let_go else Arrival.FAILOVER
        return Seed(spec.portfolios or PortfolioSettings.parse({}), self._config_saved_at, arrival)

    async def _run_pipeline(
        self, panel: PanelPipeline, job: _Job, report: WorkerReport, handover: Handover
    ) -> bool:
        """Feed and commit side by side. True if the source ended, False for a handover."""
        name = panel.spec.name
        archive = None
        if self._archive_folder:
            archive = Archive(
                self._archive_folder, name, panel.definition.epoch, self.reader, report
            )
        committing = asyncio.create_task(self._commit_and_publish(panel, job.record, archive))
        driving = asyncio.ensure_future(job.drive(panel))
        final_state: tuple[PanelState, str] = ("feed_down", _STOPPED)
        try:
            endings: list[asyncio.Future[Any]] = [committing, driving, handover]
            await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
            _raise_if_failed(committing)
            if not driving.done():
                final_state = ("feed_down", _MOVING)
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
            if archive:
                await archive.finish(panel.committed_seq)
            if panel.pending_bars:
                logger.warning("%s: the last %d bars were not committed.", name, panel.pending_bars)

    async def _commit_and_publish(
        self, panel: PanelPipeline, record: Record | None, archive: Archive | None
    ) -> None:
        """Until cancelled, or until ``LeaseLost``. Keeps trying for as long as Redis is away."""
        name = panel.spec.name
        while True:
            await panel.wait_for_work()
            receipt = await panel.commit(self.load)
            forecasts = [bar.output.encoded for bar in receipt.committed if bar.output.encoded]
            if self._publisher:
                for encoded in forecasts:
                    self._publisher.publish(name, encoded.forecast, encoded.payload)
                if receipt.state_changed:
                    self._publisher.status_changed(name)
            if receipt.successor:
                self._ownership.consider(name, receipt.successor)
            if record:
                for encoded in forecasts:
                    record(encoded)
            if archive:
                payloads = [(encoded.forecast.seq, encoded.payload) for encoded in forecasts]
                await archive.update(panel.committed_seq, payloads)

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

"""One panel in a worker: a bar goes through the engine, into the write buffer, then to Redis."""

import asyncio
import logging
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Protocol

from craft_stream.clock import Clock
from craft_stream.market.bars import Bar
from craft_stream.market.times import SECOND
from craft_stream.model.engine import Engine
from craft_stream.model.forecast import Forecast
from craft_stream.portfolios.monitor import Monitor
from craft_stream.portfolios.stored import PortfolioSet, StoredVersion
from craft_stream.protocol.messages import PanelState
from craft_stream.store import journal
from craft_stream.store.committer import Committer, Receipt
from craft_stream.store.connection import RedisAway
from craft_stream.store.journal import SnapshotId
from craft_stream.store.lease import Lease
from craft_stream.store.meta import Definition, Position
from craft_stream.store.worker_report import WorkerReport
from craft_stream.store.write_buffer import Snapshot, WriteBuffer
from craft_stream.worker.bar_inputs import BarInputs
from craft_stream.worker.panel_spec import PanelSpec
from craft_stream.worker.portfolio_keeper import BarInput, PortfolioKeeper
from craft_stream.worker.position_changes import holders_growth
from craft_stream.worker.refit_thread import RefitExecutor

logger = logging.getLogger(__name__)

_PUBLISH_SECONDS = 0.002
"""A refit waits this long after its bar's commit, while the forecast goes out."""
_RESTORE_WAIT_SECONDS = 0.5
"""A restore waits this long at a time for a refit, and the lease is renewed in between."""
_RETRY_SECONDS = 0.1

_IDLE_SECONDS = 0.02
"""A snapshot that is not overdue waits this long after a bar, leaving the loop to subscribers."""
_IDLE_SNAPSHOT_BARS = 100
_IDLE_SNAPSHOT_STAGGER_BARS = 25
_LEAST_SNAPSHOT_SECONDS = 2.0
_SLOW_PANEL_SECONDS = 100.0
"""After this long a tenth of the bars will do, so that slow panels are quick to take over."""


class BarSink(Protocol):
    """What a live source sees of the panel it feeds."""

    inputs: BarInputs
    """The source has it annotate each bar, just before ``update``."""

    @property
    def symbols(self) -> tuple[str, ...]:
        """Those of the newest bar, and of the cursor."""

    @property
    def position(self) -> Position: ...

    @property
    def last_time(self) -> int | None:
        """The end of the newest bar."""

    @property
    def cursor(self) -> bytes | None:
        """The source's own position, as committed with that bar."""

    @property
    def bars_until_forecast(self) -> int:
        """Warm-up bars still needed; 0 once forecasting."""

    async def update(
        self,
        bar: Bar,
        *,
        cursor: bytes | None = None,
        counters: Mapping[str, int] | None = None,
        backfill: bool = False,
    ) -> None:
        """Learn the bar, and queue it to be committed with its forecast and ``cursor``.

        Waits while the queue is full. ``counters`` are running totals of what the source dropped
        or repaired, by cause. ``backfill`` marks a bar of the past, whose forecast must not pass
        for a fresh one.
        """

    async def report(self, state: PanelState, detail: str = "") -> None:
        """Tell subscribers what the source is doing."""

    def watch_portfolios(self, watcher: Callable[[PortfolioSet], object] | None) -> None:
        """``watcher`` is given the stored portfolios now, and whenever they have changed."""


class PanelPipeline:
    """The ``BarSink`` of a recovered panel, for as long as its lease is held.

    Two tasks use it. The source's calls ``update``. The worker's calls ``wait_for_work`` and
    ``commit`` in turn, and publishes what that returns.
    """

    def __init__(
        self,
        spec: PanelSpec,
        engine: Engine,
        inputs: BarInputs,
        refits: RefitExecutor,
        lease: Lease,
        buffer: WriteBuffer,
        portfolios: PortfolioKeeper,
        report: WorkerReport,
        clock: Clock,
    ) -> None:
        self.spec = spec
        self.engine = engine
        self.inputs = inputs
        self._refits = refits
        self._buffer = buffer
        self._portfolios = portfolios
        self._report = report
        self._clock = clock
        self._committer = Committer(lease, buffer, report, clock)
        self._source_state: tuple[PanelState, str] = ("live", "")
        self._is_resumed = engine.seq > 0
        self._has_been_live = False
        self._has_only_backfill = False
        self._snapshot_bars = buffer.snapshots[-1].bars if buffer.snapshots else 0
        self._snapshot_time = clock.monotonic()
        # Panels that started together should not all take their snapshots after the same bar.
        stagger = zlib.crc32(spec.name.encode()) % _IDLE_SNAPSHOT_STAGGER_BARS
        self._idle_snapshot_bars = _IDLE_SNAPSHOT_BARS + stagger
        self._snapshot_timer: asyncio.TimerHandle | None = None
        self._update_report()

    @property
    def definition(self) -> Definition:
        return self._buffer.definition

    @property
    def position(self) -> Position:
        """Of the newest bar, committed or not."""
        return self._buffer.position

    @property
    def symbols(self) -> tuple[str, ...]:
        return self.definition.symbols

    @property
    def committed_seq(self) -> int:
        pending = self._buffer.pending
        return self.position.seq - sum(bar.output.encoded is not None for bar in pending)

    @property
    def pending_bars(self) -> int:
        return len(self._buffer.pending)

    @property
    def last_time(self) -> int | None:
        return self.position.time

    @property
    def cursor(self) -> bytes | None:
        return self.position.cursor

    @property
    def bars_until_forecast(self) -> int:
        return self.engine.bars_until_forecast

    async def update(
        self,
        bar: Bar,
        *,
        cursor: bytes | None = None,
        counters: Mapping[str, int] | None = None,
        backfill: bool = False,
    ) -> None:
        await self.enqueue(bar, cursor=cursor, counters=counters, backfill=backfill)
        await asyncio.sleep(0)  # the turn of the commit, and of the other panels

    async def enqueue(
        self,
        bar: Bar,
        *,
        cursor: bytes | None = None,
        counters: Mapping[str, int] | None = None,
        backfill: bool = False,
        recorded: Mapping[str, StoredVersion] | None = None,
    ) -> Forecast | None:
        """``update``, but the commit is not sent until the caller next waits for something.

        The bar's own commit multiplies stored quantities by its splits, and stores the portfolios
        that were ``recorded`` for it.
        """
        received_at = self._clock.monotonic()
        if self.spec.forecast_source(backfill) == "live":
            self._report.tick_lag = (self._clock.now() - bar.time) / SECOND
        await self._committer.wait_for_room()
        if self._bars_since_snapshot >= journal.SNAPSHOT_EVERY:
            await self._refits.finish(self.engine.running_refit)
            self._queue_snapshot()
        await self._refits.finish(self.engine.awaited_refit)

        # With no lag the engine waits for its own refit, and with a backlog speed matters more.
        has_backlog = bool(self._buffer.pending)
        if self.spec.model.refit_lag and not has_backlog and not backfill:
            self._refits.hold()
        growth = holders_growth(bar, self.engine.last)
        forecast, count_changes, warnings, taken = self.engine.update(bar)
        self.inputs.note_learnt(bar)
        for warning in warnings:
            logger.warning("%s: %s", self.spec.name, warning)
        splits = [one for one in bar.inputs.actions if (one.symbol, one.split) in taken]
        given = BarInput(
            forecast, self.position.seq + 1, bar.after_gap, backfill, splits, growth, recorded or {}
        )
        self._buffer.add(bar, self._portfolios.output_of(given), count_changes, cursor, received_at)
        if has_backlog:
            self._refits.release()

        self._has_been_live |= not backfill
        self._has_only_backfill = not self._has_been_live
        if counters is not None:
            self.set_counters(counters)
        self._update_report()
        self._committer.wake()
        self._plan_idle_snapshot()
        return forecast

    async def report(self, state: PanelState, detail: str = "") -> None:
        self._source_state = state, detail
        self._update_report()
        self._committer.wake()

    def watch_portfolios(self, watcher: Callable[[PortfolioSet], object] | None) -> None:
        self._portfolios.watch(watcher)

    def set_counters(self, counters: Mapping[str, int]) -> None:
        """Publish the source's running totals with the next report."""
        self._report.counters = {cause: int(total) for cause, total in counters.items()}

    async def flush(self) -> None:
        """Wait until every bar so far is committed and published."""
        await self._committer.flush()

    async def adopt(self, is_rebuilt: bool) -> None:
        """The first write, before any bar. A rebuilt model replaces the stored snapshots."""
        await self._committer.adopt(self._take_snapshot() if is_rebuilt else None)

    async def wait_for_work(self) -> None:
        await self._committer.wait_for_work()

    async def commit(self, load: int) -> Receipt:
        """One write to Redis. ``load`` is as for ``Committer.write``."""
        receipt = await self._write(load)
        if receipt.needs_portfolios:
            try:
                await self._portfolios.catch_up()
                receipt = await self._write(load)  # at once, since other writers wait for it
            except RedisAway:
                await asyncio.sleep(_RETRY_SECONDS)
        self._portfolios.confirm(receipt.committed)
        now = self._clock.monotonic()
        for bar in receipt.committed:
            self._report.latency.observe(now - bar.received_at)
        if receipt.committed and self.engine.running_refit:
            asyncio.get_running_loop().call_later(_PUBLISH_SECONDS, self._refits.release)
        return receipt

    def cancel_idle_snapshot(self) -> None:
        if self._snapshot_timer:
            self._snapshot_timer.cancel()
            self._snapshot_timer = None

    def continue_from(self, monitor: Monitor) -> None:
        """Before any bar: go on from the track records of forecasts that were made again."""
        self._portfolios.continue_from(monitor)

    async def _write(self, load: int) -> Receipt:
        receipt = await self._committer.write(load)
        return await self._restore(load) if receipt.needs_restore else receipt

    async def _restore(self, load: int) -> Receipt:
        with suppress(TimeoutError):
            async with asyncio.timeout(_RESTORE_WAIT_SECONDS):
                await self._refits.finish(self.engine.running_refit)
        if self.engine.running_refit:
            return Receipt()  # the next write finds Redis behind again
        return await self._committer.restore(self._take_snapshot(), load)

    def _update_report(self) -> None:
        state, detail = self._source_state
        bars_to_go = self.engine.bars_until_forecast
        if state == "live" and (bars_to_go or not self.engine.seq):
            state = "warming_up"
        elif state == "live" and self._has_only_backfill and self._is_resumed:
            state, detail = "stale", "catching up on missed bars"
        elif state == "live" and self._has_only_backfill:
            state = "warming_up"
        self._report.state = state
        self._report.detail = detail
        self._report.bars_until_forecast = bars_to_go

    @property
    def _bars_since_snapshot(self) -> int:
        return self.position.bars - self._snapshot_bars

    def _plan_idle_snapshot(self) -> None:
        """Take the next snapshot between two bars, before it is overdue and has to delay one."""
        seconds = self._clock.monotonic() - self._snapshot_time
        enough_bars = self._idle_snapshot_bars
        if seconds > _SLOW_PANEL_SECONDS:
            enough_bars //= 10
        is_due = seconds > _LEAST_SNAPSHOT_SECONDS and self._bars_since_snapshot >= enough_bars
        if is_due and not self._snapshot_timer:
            loop = asyncio.get_running_loop()
            self._snapshot_timer = loop.call_later(_IDLE_SECONDS, self._snapshot_if_idle)

    def _snapshot_if_idle(self) -> None:
        self._snapshot_timer = None
        # The engine is ahead of the buffer if a forecast could not be encoded.
        if self.engine.seq == self.position.seq and not self.engine.running_refit:
            self._queue_snapshot()

    def _queue_snapshot(self) -> None:
        self.cancel_idle_snapshot()
        self._snapshot_bars = self.position.bars
        self._snapshot_time = self._clock.monotonic()
        self._committer.queue_snapshot(self._take_snapshot())

    def _take_snapshot(self) -> Snapshot:
        """Only while no refit runs: the engine would block the loop until it had ended."""
        return Snapshot(SnapshotId(self.position.bars, self.position.seq), self.engine.snapshot())

"""A panel's pipeline: bar, engine, commit, then subscribers."""

import asyncio
import time
import zlib
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from craft_stream.market.bars import Bar
from craft_stream.market.times import SECOND
from craft_stream.model.forecast import Forecast
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.encoding import Source, encode_forecast
from craft_stream.protocol.messages import PanelState
from craft_stream.protocol.portfolios import PortfolioSettings
from craft_stream.store import journal
from craft_stream.store.committer import Committer
from craft_stream.store.lease import Lease, Rival
from craft_stream.store.worker_report import Report
from craft_stream.store.write_buffer import Entry, Ledger
from craft_stream.worker.refit_thread import PanelRefits

REPLAY = "replay"
"""The ``source`` of a panel that is fed from files."""

_TO_SEND_SECONDS = 0.002
"""A refit waits this long after its bar's commit, while the forecast goes out."""
_QUIET_AFTER_SECONDS = 0.02
"""Snapshots wait this long, to leave the loop to subscribers just after a bar."""
_UNHURRIED_SNAPSHOT_BARS = 100
_UNHURRIED_SECONDS = 2.0
_LEISURELY_SECONDS = 100.0
"""After this long a tenth of the bars will do, so that slow panels are quick to take over."""


@dataclass(frozen=True)
class PanelSpec:
    name: str
    symbols: tuple[str, ...]
    model: ModelSettings
    source: str
    """What feeds it, such as a venue's name. A stored panel takes no other source."""
    bar_size: int | None
    timed: bool = True
    portfolios: PortfolioSettings | None = None
    grace: int = 0
    keep_forecasts: int = 1000

    def encode(self, forecast: Forecast, backfill: bool = False) -> bytes:
        source: Source = "replay" if self.source == REPLAY else "backfill" if backfill else "live"
        return encode_forecast(
            forecast,
            self.name,
            self.portfolios,
            source=source,
            bar_size=self.bar_size,
            grace=self.grace,
        )


class Audience(Protocol):
    """A gateway in the same process."""

    @property
    def in_step(self) -> bool: ...

    async def pace(self, panel: str) -> None: ...

    def publish(self, panel: str, forecast: Forecast, payload: bytes) -> None: ...

    def status_changed(self, panel: str) -> None: ...


class Host(Protocol):
    """The worker that owns the panel."""

    @property
    def gateway(self) -> Audience | None: ...

    @property
    def load(self) -> int: ...

    def asked_for(self, panel: str, heir: Rival) -> None: ...


class Panel:
    """The ``BarSink`` of a recovered panel, for as long as its lease is held."""

    def __init__(
        self,
        spec: PanelSpec,
        host: Host,
        lease: Lease,
        ledger: Ledger,
        report: Report,
        refits: PanelRefits,
    ) -> None:
        self.spec = spec
        self.ledger = ledger
        self.committer = Committer(lease, ledger, report, self)
        self.on_forecast: Callable[[bytes, Forecast], None] | None = None
        """Called before the commit is sent, so that a file it writes is not behind Redis."""
        self._host = host
        self._engine = ledger.engine
        self._report = report
        self._refits = refits
        self._source_state: tuple[PanelState, str] = ("live", "")
        self._has_been_live = self._is_catching_up = False
        self._unpublished: deque[tuple[Forecast | None, float]] = deque()
        self._snapshot_bars = ledger.snapshots[-1].bars if ledger.snapshots else 0
        self._snapshot_time = time.monotonic()
        # Panels that started together should not all take their snapshots after the same bar.
        self._quiet_snapshot_bars = _UNHURRIED_SNAPSHOT_BARS + zlib.crc32(spec.name.encode()) % 25
        self._snapshot_timer: asyncio.TimerHandle | None = None
        self._update_report()

    @property
    def last_time(self) -> int | None:
        return self.ledger.position.time

    @property
    def cursor(self) -> bytes | None:
        return self.ledger.position.cursor

    @property
    def bars_until_forecast(self) -> int:
        return self._engine.bars_until_forecast

    async def process(
        self,
        bar: Bar,
        *,
        cursor: bytes | None = None,
        counters: Mapping[str, int] | None = None,
        backfill: bool = False,
    ) -> None:
        """Returns once the bar is queued for its commit. Waits while the queue is full."""
        started = time.perf_counter()
        if self.spec.source != REPLAY and not backfill:
            self._report.tick_lag = (time.time_ns() - bar.time) / SECOND
        await self.committer.wait_for_room()
        if (refit := self._engine.awaited_refit) is not None:
            self._refits.release()
            await asyncio.shield(asyncio.wrap_future(refit))
        # With no lag the step waits for its own refit, and with a backlog speed matters more.
        if self.spec.model.refit_lag and not self._unpublished and not backfill:
            self._refits.hold()
        forecast, count_changes = self._engine.update(bar)
        payload = self.spec.encode(forecast, backfill) if forecast else None
        self.ledger.add(bar, count_changes, payload, cursor)
        self._has_been_live |= not backfill
        self._is_catching_up = not self._has_been_live
        if self._unpublished:
            self._refits.release()
        self._unpublished.append((forecast, started))
        if counters is not None:
            self.count(counters)
        self._update_report()
        self.committer.wake()
        self._plan_snapshot()
        if self.on_forecast and forecast and payload:
            self.on_forecast(payload, forecast)
        await asyncio.sleep(0)

    async def report(self, state: PanelState, detail: str = "") -> None:
        self._source_state = state, detail
        self._update_report()
        self.committer.wake()

    def count(self, counters: Mapping[str, int]) -> None:
        """Publish the source's running totals with the next report."""
        self._report.counters = {cause: int(total) for cause, total in counters.items()}

    def close(self) -> None:
        if self._snapshot_timer:
            self._snapshot_timer.cancel()
            self._snapshot_timer = None

    @property
    def load(self) -> int:
        return 0 if self.spec.source == REPLAY else self._host.load

    def committed(self, entry: Entry) -> None:
        forecast, started = self._unpublished.popleft()
        self._report.latency.observe(time.perf_counter() - started)
        if self._engine.running_refit:
            asyncio.get_running_loop().call_later(_TO_SEND_SECONDS, self._refits.release)
        if self._host.gateway and forecast is not None and entry.forecast:
            self._host.gateway.publish(self.spec.name, forecast, entry.forecast)

    def state_written(self) -> None:
        if self._host.gateway:
            self._host.gateway.status_changed(self.spec.name)

    def asked_by(self, heir: Rival) -> None:
        self._host.asked_for(self.spec.name, heir)

    def _update_report(self) -> None:
        state, detail = self._source_state
        waiting = self._engine.bars_until_forecast
        if state == "live" and (waiting or not self._engine.seq or self._is_catching_up):
            state = "warming_up"
        self._report.state, self._report.detail = state, detail
        self._report.bars_until_forecast = waiting

    def _plan_snapshot(self) -> None:
        """One is taken in a quiet moment if there is one, and at the latest when it is overdue."""
        bars = self.ledger.position.bars - self._snapshot_bars
        seconds, wanted = time.monotonic() - self._snapshot_time, self._quiet_snapshot_bars
        if seconds > _LEISURELY_SECONDS:
            wanted //= 10
        if bars >= journal.SNAPSHOT_EVERY:
            self._snapshot()
        elif seconds > _UNHURRIED_SECONDS and bars >= wanted and not self._snapshot_timer:
            loop = asyncio.get_running_loop()
            self._snapshot_timer = loop.call_later(_QUIET_AFTER_SECONDS, self._snapshot_if_quiet)

    def _snapshot_if_quiet(self) -> None:
        self._snapshot_timer = None
        refit = self._engine.running_refit
        if self._engine.seq == self.ledger.position.seq and (refit is None or refit.done()):
            self._snapshot()

    def _snapshot(self) -> None:
        self.close()
        self._snapshot_bars, self._snapshot_time = self.ledger.position.bars, time.monotonic()
        self.committer.save_snapshot()

"""Playing a history through a panel, from where an earlier run stopped."""

import asyncio
import hashlib
from collections.abc import AsyncGenerator, Iterator, Sequence
from dataclasses import dataclass, field

from craft_stream.errors import InputError, ServiceError
from craft_stream.files.history import History
from craft_stream.gateway.pacing import Pacer
from craft_stream.market.bars import Bar
from craft_stream.market.times import SECOND, format_time
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from craft_stream.portfolios.monitor import Monitor
from craft_stream.portfolios.timeline import Timeline
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.sources.replay.output_file import OutputFile
from craft_stream.sources.replay.resuming_outputs import resume_outputs
from craft_stream.store.journal import encode_bar
from craft_stream.store.settings import PanelSettings
from craft_stream.store.write_buffer import EncodedForecast
from craft_stream.worker.panel_spec import REPLAY, PanelSpec
from craft_stream.worker.pipeline import PanelPipeline
from craft_stream.worker.worker import Worker

_BARS_PER_READ = 256
_MOST_CATCH_UP_SECONDS = 1.0


@dataclass
class ReplayProgress:
    """Kept up to date while a replay runs, so it can be read at any time, also after a stop."""

    phase: str = "starting"
    """One of starting, checking, rewriting, warming up, forecasting and ended."""
    fraction: float = 0.0
    bars: int = 0
    resumed_bars: int = 0
    """Of ``bars``, those that an earlier run had committed."""
    seq: int = 0
    first_time: int | None = None
    last_time: int | None = None
    newest: bytes | None = None
    """The newest forecast message."""
    warnings: list[str] = field(default_factory=list)


def replay_spec(
    history: History,
    model: ModelSettings,
    panel: PanelSettings,
    portfolios: PortfolioSettings | None = None,
) -> PanelSpec:
    if portfolios:
        portfolios.check(history.symbols, model.forecast_horizons)
    return PanelSpec(
        panel.panel,
        tuple(history.symbols),
        model,
        REPLAY,
        history.bar_size,
        history.timed,
        portfolios,
        keep_forecasts=panel.keep_forecasts,
    )


async def replay_panel(
    worker: Worker,
    history: History,
    spec: PanelSpec,
    *,
    speed: float | None = None,
    outputs: Sequence[OutputFile] = (),
    progress: ReplayProgress | None = None,
    pacer: Pacer | None = None,
) -> ReplayProgress:
    """Play to the end. A history too short for any forecast is an ``InputError``."""
    progress = progress or ReplayProgress()
    driver = _ReplayDriver(worker, history, speed, outputs, progress, pacer)
    await worker.run_alone(spec, driver.play, driver.record)
    progress.phase = "ended"
    progress.fraction = 1.0
    return progress


class _ReplayDriver:
    def __init__(
        self,
        worker: Worker,
        history: History,
        speed: float | None,
        outputs: Sequence[OutputFile],
        progress: ReplayProgress,
        pacer: Pacer | None,
    ) -> None:
        self._worker = worker
        self._history = history
        self._speed = speed
        self._outputs = outputs
        self._progress = progress
        self._pacer = pacer
        self._digest = hashlib.blake2b(digest_size=16)
        self._due: float | None = None
        self._bars = self._read()
        self._write_error: ServiceError | None = None

    async def play(self, panel: PanelPipeline) -> None:
        try:
            if panel.position.bars:
                await self._resume(panel)
            async for bar in self._bars:
                self._progress.phase = "warming up" if panel.bars_until_forecast else "forecasting"
                await self._feed(panel, bar)
        finally:
            await self._bars.aclose()
        panel.set_counters(self._history.counters)
        if not panel.position.seq:
            raise InputError(panel.engine.why_no_forecast())
        await panel.flush()
        if self._write_error:
            raise self._write_error

    def record(self, encoded: EncodedForecast) -> None:
        """Only once it is committed, since a change of portfolios can alter it until then."""
        self._progress.seq = encoded.forecast.seq
        self._progress.newest = encoded.payload
        try:
            for output in () if self._write_error else self._outputs:
                output.write(encoded.payload, encoded.forecast)
        except ServiceError as error:
            self._write_error = error  # raised by the source, so that the commits end in order

    async def _resume(self, panel: PanelPipeline) -> None:
        await self._skip_committed(panel, self._bars)
        found = await resume_outputs(self._worker.reader, panel, self._outputs)
        self._progress.newest = found.newest
        self._progress.warnings += found.warnings
        if found.remake:
            self._progress.phase = "rewriting"
            await self._bars.aclose()
            self._bars = self._read()
            await self._remake(panel, found.remake, found.behind)

    async def _read(self) -> AsyncGenerator[Bar, None]:
        """Parsing is done on a thread, a batch at a time, so that it never stalls the loop."""
        bars = self._history.bars()
        while True:
            batch, error = await asyncio.to_thread(self._next_batch, bars)
            for bar, fraction in batch:
                self._progress.fraction = fraction
                yield bar
            if error:
                raise error
            if len(batch) < _BARS_PER_READ:
                return

    def _next_batch(self, bars: Iterator[Bar]) -> tuple[list[tuple[Bar, float]], Exception | None]:
        """Bars with the share of the input read so far, and the error that cut them short."""
        batch: list[tuple[Bar, float]] = []
        try:
            while len(batch) < _BARS_PER_READ and (bar := next(bars, None)):
                batch.append((bar, self._history.progress))
        except InputError as error:
            return batch, error
        return batch, None

    def _advance(self, bar: Bar) -> bytes:
        """Returns the cursor: a digest of every bar so far, by which the same input is known."""
        progress = self._progress
        if progress.first_time is None:
            progress.first_time = bar.time
        progress.last_time = bar.time
        progress.bars += 1
        self._digest.update(encode_bar(bar))
        return self._digest.digest()

    async def _skip_committed(self, panel: PanelPipeline, bars: AsyncGenerator[Bar, None]) -> None:
        """Read past the bars that an earlier run committed, and refuse any other input."""
        position = panel.position
        progress = self._progress
        progress.phase = "checking"
        cursor = None
        before_last = self._digest
        while progress.bars < position.bars and (bar := await anext(bars, None)):
            if progress.bars == position.bars - 1:
                before_last = self._digest.copy()
            cursor = self._advance(bar)
        if cursor != position.cursor:
            [last] = await self._worker.reader.recent_bars(panel.spec.name, 1)
            before_last.update(encode_bar(last))
            cause = f"{position.bars:,} bars of other input, which this input does not begin with"
            if before_last.digest() == position.cursor and progress.bars == position.bars:
                when = format_time(last.time, panel.spec.timed)
                cause = (
                    f"this input, but with other values in its last bar ({when}), which was "
                    "perhaps unfinished; a published bar is never rewritten"
                )
            raise InputError(
                f"panel {panel.spec.name!r} holds {cause}; "
                "give this replay its own name with --panel"
            )
        progress.resumed_bars = position.bars
        progress.seq = position.seq

    async def _remake(
        self, panel: PanelPipeline, timeline: Timeline, outputs: Sequence[OutputFile]
    ) -> None:
        """The same bars give the same forecasts, so a second engine makes the committed ones."""
        spec = panel.spec
        engine = Engine(spec.symbols, spec.model, timed=spec.timed)
        monitor = Monitor()
        portfolios = timeline.by_forecast()
        while engine.bars_seen < panel.position.bars:
            bar = await anext(self._bars)
            if forecast := engine.update(bar).forecast:
                monitor, measurement = monitor.update(forecast, next(portfolios), bar.after_gap)
                self._progress.newest = payload = spec.encode(forecast, measurement)
                for output in outputs:
                    output.write(payload, forecast)
            await asyncio.sleep(0)
        panel.continue_from(monitor)

    async def _feed(self, panel: PanelPipeline, bar: Bar) -> None:
        if self._write_error:
            raise self._write_error
        pacer = self._pacer
        # At full speed the warm-up waits for nobody, so too little history is found at once.
        if pacer and (self._speed or panel.bars_until_forecast <= 1):
            await pacer.pace(panel.spec.name)
        if self._speed:
            await self._wait_for_its_time(panel.spec, bar, self._speed)
        await panel.update(bar, cursor=self._advance(bar), counters=self._history.counters)
        if pacer and (self._speed or pacer.in_step):
            await panel.flush()

    async def _wait_for_its_time(self, spec: PanelSpec, bar: Bar, speed: float) -> None:
        """Time when the market was shut is left out. A bar without a time lasts a second."""
        now = self._worker.clock.monotonic()
        previous = self._progress.last_time
        if self._due is None or previous is None:
            self._due = now
            return
        duration = bar.time - previous
        if spec.bar_size:
            duration = min(duration, spec.bar_size)
        market_seconds = duration / SECOND if spec.timed else 1
        # After a hold-up, carry on at the asked speed rather than rush to catch up.
        self._due = max(self._due + market_seconds / speed, now - _MOST_CATCH_UP_SECONDS)
        await asyncio.sleep(self._due - now)

"""Playing a history through a panel, from where an earlier run stopped."""

import asyncio
from collections.abc import AsyncGenerator, Iterator, Sequence
from dataclasses import dataclass, field

from craft_stream.errors import InputError, ServiceError
from craft_stream.gateway.pacing import Pacer
from craft_stream.market.bars import Bar
from craft_stream.market.times import SECOND
from craft_stream.model.engine import Engine
from craft_stream.portfolios.monitor import Monitor
from craft_stream.portfolios.timeline import Timeline
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.sources.replay.output_file import OutputFile
from craft_stream.sources.replay.replay_input import ReplayInput
from craft_stream.sources.replay.resuming_input import ReplayCursor, SharedCloses
from craft_stream.sources.replay.resuming_outputs import resume_outputs
from craft_stream.store.journal import journal_length
from craft_stream.store.settings import PanelSettings
from craft_stream.store.write_buffer import EncodedForecast
from craft_stream.worker.bar_inputs import BarInputs
from craft_stream.worker.panel_spec import REPLAY, PanelSpec
from craft_stream.worker.pipeline import PanelPipeline
from craft_stream.worker.position_changes import holders_growth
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
    played: ReplayInput, panel: PanelSettings, portfolios: PortfolioSettings | None = None
) -> PanelSpec:
    spec = PanelSpec(
        panel.panel,
        played.symbols,
        played.model,
        REPLAY,
        played.history.bar_size,
        played.history.timed,
        portfolios,
        keep_forecasts=panel.keep_forecasts,
        keep_bytes=panel.keep_bytes,
    )
    spec.check_portfolios()
    return spec


async def replay_panel(
    worker: Worker,
    played: ReplayInput,
    spec: PanelSpec,
    *,
    speed: float | None = None,
    outputs: Sequence[OutputFile] = (),
    progress: ReplayProgress | None = None,
    pacer: Pacer | None = None,
) -> ReplayProgress:
    """Play to the end. A history too short for any forecast is an ``InputError``."""
    progress = progress or ReplayProgress()
    driver = _ReplayDriver(worker, played, speed, outputs, progress, pacer)
    await worker.run_alone(spec, driver.play, driver.record)
    progress.phase = "ended"
    progress.fraction = 1.0
    return progress


class _ReplayDriver:
    def __init__(
        self,
        worker: Worker,
        played: ReplayInput,
        speed: float | None,
        outputs: Sequence[OutputFile],
        progress: ReplayProgress,
        pacer: Pacer | None,
    ) -> None:
        self._worker = worker
        self._played = played
        self._history = played.history
        self._speed = speed
        self._outputs = outputs
        self._progress = progress
        self._pacer = pacer
        self._cursor = ReplayCursor(played.fingerprint())
        self._due: float | None = None
        self._bars = self._read()
        self._write_error: ServiceError | None = None

    async def play(self, panel: PanelPipeline) -> None:
        panel.inputs.calendars = self._played.calendars
        try:
            if panel.position.bars and (bar := await self._resume(panel)):
                await self._feed(panel, bar)
            async for bar in self._bars:
                await self._feed(panel, bar)
        finally:
            await self._bars.aclose()
        panel.set_counters(self._history.counters)
        if self._has_other_symbols(panel):
            self._progress.warnings.append("the symbols stay as they were, since no bar is new.")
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

    def _has_other_symbols(self, panel: PanelPipeline) -> bool:
        return panel.symbols != panel.spec.symbols and not self._played.changes_symbols

    async def _resume(self, panel: PanelPipeline) -> Bar | None:
        """Returns the first new bar, if it had to be read."""
        ahead = await self._skip_committed(panel)
        found = await resume_outputs(
            self._worker.reader,
            panel,
            self._outputs,
            is_mixed=self._cursor.is_mixed,
            has_splits=self._played.has_splits,
        )
        self._progress.newest = found.newest
        self._progress.warnings += found.warnings
        if not found.remake:
            return ahead
        self._progress.phase = "rewriting"
        await self._bars.aclose()
        self._bars = self._read()
        await self._remake(panel, found.remake, found.behind)
        return None

    async def _read(self) -> AsyncGenerator[Bar, None]:
        """Parsing is done on a thread, a batch at a time, so that it never stalls the loop."""
        bars = self._played.bars()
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
        """Returns the cursor."""
        progress = self._progress
        if progress.first_time is None:
            progress.first_time = bar.time
        progress.last_time = bar.time
        progress.bars += 1
        return self._cursor.advance(bar)

    async def _skip_committed(self, panel: PanelPipeline) -> Bar | None:
        """Read past the bars that an earlier run committed, and refuse any other input."""
        reader, progress, symbols = self._worker.reader, self._progress, panel.spec.symbols
        until = panel.last_time or 0
        progress.phase = "checking"
        shared = None
        if self._has_other_symbols(panel):
            shared = await SharedCloses.read(reader, panel, symbols)
        while (bar := await anext(self._bars, None)) and bar.time <= until:
            self._advance(bar)
            if shared:
                shared.compare(bar)
        if shared:
            shared.check()
            new = [symbol for symbol in symbols if symbol not in panel.symbols]
            most = journal_length(panel.spec.model)
            pasts = await asyncio.to_thread(self._history.past_prices, new, until, most)
            panel.inputs.set_symbols(symbols, pasts)
        else:
            await self._cursor.check(reader, panel)
        if self._cursor.continue_from(panel.cursor or b"", bool(shared)):
            progress.warnings.append(
                "the events, actions or calendar have changed, but the bars that were committed "
                "keep those that they were made with."
            )
        progress.resumed_bars = progress.bars
        progress.seq = panel.position.seq
        return bar

    async def _remake(
        self, panel: PanelPipeline, timeline: Timeline, outputs: Sequence[OutputFile]
    ) -> None:
        """The same bars give the same forecasts, so a second engine makes the committed ones."""
        spec = panel.spec
        engine = Engine(spec.symbols, spec.model, timed=spec.timed)
        inputs = BarInputs(spec.name, engine)
        inputs.calendars = self._played.calendars
        monitor = Monitor()
        portfolios = timeline.by_forecast()
        while engine.bars_seen < panel.position.bars:
            bar = inputs.annotate(await anext(self._bars))
            growth = holders_growth(bar, engine.last)
            forecast = engine.update(bar).forecast
            inputs.note_learnt(bar)
            if forecast:
                held = next(portfolios)
                monitor, measurement = monitor.update(forecast, held, bar.after_gap, growth)
                self._progress.newest = payload = spec.encode(forecast, measurement)
                for output in outputs:
                    output.write(payload, forecast)
            await asyncio.sleep(0)
        panel.continue_from(monitor)

    async def _feed(self, panel: PanelPipeline, bar: Bar) -> None:
        if self._write_error:
            raise self._write_error
        self._progress.phase = "warming up" if panel.bars_until_forecast else "forecasting"
        pacer = self._pacer
        # At full speed the warm-up waits for nobody, so too little history is found at once.
        if pacer and (self._speed or panel.bars_until_forecast <= 1):
            await pacer.pace(panel.spec.name)
        if self._speed:
            await self._wait_for_its_time(panel.spec, bar, self._speed)
        await panel.enqueue(
            panel.inputs.annotate(bar),
            cursor=self._advance(bar),
            counters=self._history.counters,
            recorded=self._played.positions_at(bar.time),
        )
        await asyncio.sleep(0)  # the turn of the commit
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

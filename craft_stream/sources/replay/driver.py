"""Playing a history through a panel, from where an earlier run stopped."""

import asyncio
import hashlib
from collections.abc import AsyncGenerator, Iterator, Sequence
from dataclasses import dataclass, field

from craft_stream.errors import InputError
from craft_stream.files.history import History
from craft_stream.gateway.pacing import Pacer
from craft_stream.market.bars import Bar
from craft_stream.market.times import SECOND, format_time
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.encoding import has_portfolios
from craft_stream.protocol.portfolios import PortfolioSettings
from craft_stream.sources.replay.output_file import OutputFile
from craft_stream.store.journal import encode_bar
from craft_stream.store.settings import PanelSettings
from craft_stream.store.write_buffer import EncodedForecast
from craft_stream.worker.pipeline import REPLAY, PanelPipeline, PanelSpec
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
    await worker.run_alone(spec, driver.play)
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

    async def play(self, panel: PanelPipeline) -> None:
        progress = self._progress
        bars = self._read()
        try:
            if panel.position.bars:
                await self._skip_committed(panel, bars)
                if (behind := await self._continue_outputs(panel)) is not None:
                    await bars.aclose()
                    bars = self._read()
                    await self._rewrite(panel, bars, behind)
            async for bar in bars:
                progress.phase = "warming up" if panel.bars_until_forecast else "forecasting"
                await self._feed(panel, bar)
        finally:
            await bars.aclose()
        panel.set_counters(self._history.counters)
        if not progress.seq:
            raise InputError(panel.engine.why_no_forecast())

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

    async def _continue_outputs(self, panel: PanelPipeline) -> list[OutputFile] | None:
        """Returns the outputs that need the committed forecasts made again, or None to skip that.

        After a change of portfolios the list may be empty: the table shown needs them too.
        """
        spec = panel.spec
        seq = panel.position.seq
        warnings = self._progress.warnings
        can_remake = not panel.definition.rebuilt_at
        if not seq:
            return None
        behind = list(self._outputs)
        if stored := await self._worker.reader.newest(spec.name):
            [newest] = stored
            self._progress.newest = newest[1]
            if not has_portfolios(newest[1], spec.portfolios):
                where = "in Redis" if can_remake else "in Redis, in files and as shown"
                warnings.append(
                    f"the portfolios have changed, but forecasts up to seq {seq} keep the old "
                    f"ones {where}."
                )
                if can_remake:
                    return behind
            behind = [one for one in behind if not one.continue_from(newest, can_remake)]
        if can_remake:
            return behind or None
        warnings += [
            f"{output.path} begins at seq {seq + 1}: the panel has been rebuilt, so its earlier "
            "forecasts cannot be made again. For all of them, replay under a new --panel name."
            for output in behind
        ]
        return None

    async def _rewrite(
        self, panel: PanelPipeline, bars: AsyncGenerator[Bar, None], outputs: list[OutputFile]
    ) -> None:
        """The same bars give the same forecasts, so a second engine makes the committed ones."""
        self._progress.phase = "rewriting"
        spec = panel.spec
        engine = Engine(spec.symbols, spec.model, timed=spec.timed)
        while engine.bars_seen < panel.position.bars:
            if forecast := engine.update(await anext(bars)).forecast:
                self._progress.newest = payload = spec.encode(forecast)
                for output in outputs:
                    output.write(payload, forecast)
            await asyncio.sleep(0)

    async def _feed(self, panel: PanelPipeline, bar: Bar) -> None:
        pacer = self._pacer
        # At full speed the warm-up waits for nobody, so too little history is found at once.
        if pacer and (self._speed or panel.bars_until_forecast <= 1):
            await pacer.pace(panel.spec.name)
        if self._speed:
            await self._wait_for_its_time(panel.spec, bar, self._speed)
        encoded = await panel.enqueue(
            bar, cursor=self._advance(bar), counters=self._history.counters
        )
        if encoded:
            self._write(encoded)  # before the commit is sent, so that no file is behind Redis
        await asyncio.sleep(0)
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

    def _write(self, encoded: EncodedForecast) -> None:
        self._progress.seq = encoded.forecast.seq
        self._progress.newest = encoded.payload
        for output in self._outputs:
            output.write(encoded.payload, encoded.forecast)

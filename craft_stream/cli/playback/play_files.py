"""One ``replay`` command from start to end: files, Redis, gateway, and what is printed."""

import asyncio
import logging
import sys
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

import orjson
from rich.console import Console

from craft_stream.cli.display.forecast_table import forecast_table
from craft_stream.cli.display.replay_progress import showing_progress, summary_lines, warning_lines
from craft_stream.cli.process import prepare_for_worker
from craft_stream.errors import InputError
from craft_stream.gateway.server import Gateway
from craft_stream.gateway.settings import GatewaySettings, StepSettings
from craft_stream.sources.replay.driver import ReplayProgress, replay_panel
from craft_stream.sources.replay.jsonl import JsonLines
from craft_stream.sources.replay.output_file import STANDARD_OUTPUT, OutputFile
from craft_stream.sources.replay.replay_input import ReplayInput
from craft_stream.sources.replay.settings import ReplaySettings
from craft_stream.store.connection import connect
from craft_stream.store.reader import Reader
from craft_stream.store.settings import StoreSettings
from craft_stream.worker.panel_spec import PanelSpec
from craft_stream.worker.worker import Worker

logger = logging.getLogger(__name__)

_UNATTENDED_WAIT_SECONDS = 30


def check_outputs(settings: ReplaySettings, inputs: Sequence[Path]) -> None:
    """Refuse an output that would destroy an input, or be read as one by the next run."""
    for path in (settings.out, settings.scenarios_out):
        if path is None or path == STANDARD_OUTPUT:
            continue
        for source in inputs:
            if path.exists() and source.exists() and path.samefile(source):
                raise InputError(f"{path} is an input; write the forecasts to another file")
            if source.is_dir() and source.resolve() in path.resolve().parents:
                raise InputError(f"{path} lies in the input folder {source}; write it elsewhere")


def _open_outputs(settings: ReplaySettings, stack: ExitStack) -> list[OutputFile]:
    outputs: list[OutputFile] = []
    for path in filter(None, (settings.out, settings.scenarios_out)):
        output: OutputFile
        if path.suffix.lower() == ".parquet":
            from craft_stream.sources.replay.parquet_output import ParquetFile

            output = ParquetFile(path, None if path == settings.out else settings.scenarios)
        else:
            output = JsonLines(path)
        outputs.append(stack.enter_context(closing(output)))
    return outputs


@dataclass
class FilePlayback:
    played: ReplayInput
    spec: PanelSpec
    settings: ReplaySettings
    store: StoreSettings
    gateway: GatewaySettings
    step: StepSettings
    config_saved_at: int | None
    progress: ReplayProgress = field(default_factory=ReplayProgress)

    async def run(self) -> None:
        # A resume loads the kernels while the server reads its AOF. A first run may have to
        # compile them, and an early refusal should not wait for that.
        if self.store.state_dir and self.store.state_dir.expanduser().is_dir():
            prepare_for_worker(self.spec.model.preset)
        async with AsyncExitStack() as stack:
            client = await stack.enter_async_context(connect(self.store, temporary=True))
            gateway = None
            if self.settings.serve:
                gateway = await self._serve(Reader(client), stack)
            worker = Worker(client, gateway, config_saved_at=self.config_saved_at)
            await self._play(worker, gateway)
            self._show_newest()
            if gateway and _is_attended():
                logger.info("Still serving at %s. Press Ctrl-C to stop.", gateway.url)
                await asyncio.Event().wait()

    async def _serve(self, reader: Reader, stack: AsyncExitStack) -> Gateway:
        # At full speed a replay would be over before anyone had connected.
        waits_by_default = self.step.wait_for is None and not (
            self.step.in_step or self.settings.speed
        )
        step = StepSettings(wait_for=1) if waits_by_default else self.step
        gateway = Gateway(reader, self.gateway, step, panels=[self.spec.name])
        await stack.enter_async_context(gateway)
        logger.info("Forecasts: %s", gateway.stream_url(self.spec.name))
        logger.info("Dashboard: %s", gateway.url)
        if waits_by_default:
            limit = "" if _is_attended() else f" or after {_UNATTENDED_WAIT_SECONDS} s"
            logger.info(
                "Forecasts start when a client connects%s, and come at full speed.\n"
                "(--wait-for 0 starts at once; --in-step or --speed sets a slower pace.)",
                limit,
            )
            if limit:
                loop = asyncio.get_running_loop()
                loop.call_later(_UNATTENDED_WAIT_SECONDS, gateway.pacer.stop_waiting)
        return gateway

    async def _play(self, worker: Worker, gateway: Gateway | None) -> None:
        started = time.monotonic()
        is_refused = False
        try:
            with ExitStack() as stack, showing_progress(self.progress):
                outputs = _open_outputs(self.settings, stack)
                prepare_for_worker(self.spec.model.preset)
                async with worker:
                    await replay_panel(
                        worker,
                        self.played,
                        self.spec,
                        speed=self.settings.speed,
                        outputs=outputs,
                        progress=self.progress,
                        pacer=gateway.pacer if gateway else None,
                    )
        except InputError:
            is_refused = True
            raise
        finally:
            seconds = time.monotonic() - started
            history = self.played.history
            summary = [] if is_refused else summary_lines(history, self.progress, seconds)
            for line in summary + warning_lines(history, self.progress):
                print(line, file=sys.stderr)
        for path in (output.path for output in outputs if output.path.is_file()):
            print(f"Wrote {path}.", file=sys.stderr)

    def _show_newest(self) -> None:
        """A table on stdout, unless the forecasts themselves went there."""
        out = self.settings.out
        is_piped = out and (out == STANDARD_OUTPUT or str(out).startswith("/dev/"))
        if self.progress.newest and not is_piped:
            Console().print(forecast_table(orjson.loads(self.progress.newest)))


def _is_attended() -> bool:
    return sys.stderr.isatty()

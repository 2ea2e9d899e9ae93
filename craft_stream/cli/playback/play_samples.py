"""Two sample panels played through one gateway."""

import asyncio
import logging
import os
import sys
import tempfile
import webbrowser
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import orjson
from rich.console import Console

from craft_stream.cli.display.forecast_table import forecast_table
from craft_stream.cli.display.replay_progress import showing_progress
from craft_stream.cli.process import prepare_for_worker
from craft_stream.files.history import History, open_history
from craft_stream.files.settings import ReadSettings
from craft_stream.gateway.server import Gateway
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.samples import sample_path
from craft_stream.sources.replay.driver import ReplayProgress, replay_panel, replay_spec
from craft_stream.sources.replay.replay_input import ReplayInput
from craft_stream.store.connection import connect
from craft_stream.store.reader import Reader
from craft_stream.store.settings import PanelSettings, StoreSettings
from craft_stream.text import plain
from craft_stream.worker.worker import Worker

logger = logging.getLogger(__name__)

_RECENT_ROWS = 1300  # of a file of bars: five years of days, which play in seconds
_HEDGED = {
    # Australian dollars worth ten million euros, against New Zealand dollars worth as much.
    "quantities": {"EURAUD": -10_000_000, "EURNZD": 10_000_000},
    "currency": "USD",
    "limits": [{"var": 90_000}, {"es": 110_000}],
}


@dataclass
class _DemoPanel:
    panel: str
    file: str
    caption: str
    bar: str | None = None
    portfolios: dict[str, Any] = field(default_factory=dict)
    progress: ReplayProgress = field(default_factory=ReplayProgress)

    def _read(self) -> History:
        path = sample_path(self.file)
        reading = ReadSettings.parse({"bar": self.bar})
        if self.bar:
            return open_history([path], reading)
        header, *rows = path.read_text().splitlines(keepends=True)
        with tempfile.TemporaryDirectory() as folder:
            recent = Path(folder, self.file)
            recent.write_text(header + "".join(rows[-_RECENT_ROWS:]))
            return open_history([recent], reading)

    async def play(self, worker: Worker, gateway: Gateway) -> None:
        history = await asyncio.to_thread(self._read)
        panel = PanelSettings.parse({"panel": self.panel})
        portfolios = PortfolioSettings.parse({"portfolios": self.portfolios})
        played = ReplayInput(history, ModelSettings.parse({}))
        spec = replay_spec(played, panel, portfolios)
        prepare_for_worker(spec.model.preset)
        await replay_panel(worker, played, spec, progress=self.progress, pacer=gateway.pacer)

    def show(self, heading: str) -> None:
        console = Console()
        console.print()
        console.print(plain(f"{heading}: {self.caption}", "italic"))
        console.print(forecast_table(orjson.loads(self.progress.newest or b"")))


async def run_demo(settings: GatewaySettings, browser: bool) -> None:
    """On a terminal it serves until it is cancelled."""
    real = _DemoPanel(
        "ecb",
        "ecb_rates.csv",
        "real daily euro rates (European Central Bank)",
        portfolios={"hedged": _HEDGED},
    )
    simulated = _DemoPanel(
        "simulated", "simulated_ticks.csv.gz", "SIMULATED trades, 10 s bars", "10s"
    )
    panels = [real.panel, simulated.panel]
    attended = sys.stdout.isatty()
    async with (
        connect(StoreSettings.parse({}), temporary=True) as client,
        Gateway(Reader(client), settings, panels=panels) as gateway,
        Worker(client, gateway) as worker,
    ):
        links = "\n".join(
            [
                f"Dashboard: {gateway.url}",
                f"Portfolio: {gateway.url}?view=portfolio",
                *(f"Forecasts: {gateway.stream_url(p)}" for p in panels),
            ]
        )
        logger.info(links)
        playing = [asyncio.create_task(real.play(worker, gateway))]
        try:
            while not real.progress.newest and not playing[0].done():
                await asyncio.sleep(0.01)
            if real.progress.newest:
                real.show("First forecasts")
                # Only now, so that compiling the bar builder does not delay that forecast.
                playing.append(asyncio.create_task(simulated.play(worker, gateway)))
                if attended and browser:
                    await asyncio.to_thread(_open_browser, gateway.url)
            with showing_progress(real.progress):
                await asyncio.gather(*playing)
        finally:
            for task in playing:
                task.cancel()
            await asyncio.wait(playing)
        for sample in (simulated, real):
            sample.show("Last forecast")
        if attended:
            logger.info("\n%s\nStill serving. Press Ctrl-C to stop.", links)
            await asyncio.Event().wait()


def _open_browser(url: str) -> None:
    # With no screen, a text browser would take over the terminal.
    if sys.platform != "linux" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}:
        webbrowser.open(url)

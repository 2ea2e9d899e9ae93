"""``kill -9`` of a real process. benchmarks/kills.py does it fifty times at full size."""

import asyncio
import random
import subprocess

from benchmarks.kills import REPLAY, kill_once, messages_in, stored_in
from craft_stream.cli.config import read_toml
from craft_stream.files.history import open_history
from craft_stream.files.settings import ReadSettings
from craft_stream.model.engine import Engine
from craft_stream.portfolios.monitor import Monitor
from craft_stream.portfolios.seeding import Arrival, Seed
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.protocol.freshness import without_freshness
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.sources.replay.driver import replay_spec
from craft_stream.store.settings import PanelSettings, StoreSettings
from tests.support.panels import garch_closes, write_closes
from tests.support.workers import SMALL_FLAGS, with_model


def test_killed_and_started_again_it_ends_as_an_unbroken_run(tmp_path):
    file = write_closes(tmp_path / "closes.csv", garch_closes(520, 2))
    history = open_history([file], ReadSettings())
    # Refits back to back, so that nearly every kill falls inside one.
    spec = replay_spec(history, with_model(refit_every=6).model, PanelSettings())
    engine = Engine(spec.symbols, spec.model)
    forecasts = filter(None, (engine.update(bar).forecast for bar in history.bars()))
    config = tmp_path / "desk.toml"
    config.write_text("[portfolios.desk]\nweights = { S0 = 1, S1 = -1 }\nlimits = [{ var = 0.03 }]")
    seed = Seed(PortfolioSettings.parse(read_toml(config)), None, Arrival.REPLAY)
    portfolios = PortfolioSet("", seed.changes(PortfolioSet(), 0))
    monitor, expected = Monitor(), []
    for forecast in forecasts:
        monitor, measurement = monitor.update(forecast, portfolios)
        expected.append(without_freshness(spec.encode(forecast, measurement)))
    assert sum(b"limit_events" in message for message in expected) > 4

    out, state, chance = tmp_path / "out.jsonl", tmp_path / "state", random.Random(0)
    command = [*REPLAY, file, *SMALL_FLAGS, "--refit-every=6", "--state-dir", state, "--out", out]
    command += ["--config", config]
    for share in (0.1, 0.45, 0.6):
        size = share * sum(map(len, expected))
        # The speed only keeps it from ending before the kill.
        kill_once([*command, f"--speed={86400 * 300}"], out, size, chance.uniform(0, 0.02))
    last = subprocess.run(command, check=True, capture_output=True, text=True)

    assert "resuming" in last.stderr
    assert messages_in(out) == expected
    stored = asyncio.run(stored_in(StoreSettings(state_dir=state), spec.name))
    assert stored == (expected, engine.counts())

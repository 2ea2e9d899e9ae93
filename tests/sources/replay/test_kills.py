"""``kill -9`` of a real process. benchmarks/kills.py does it fifty times at full size."""

import asyncio
import json
import random

from typer.testing import CliRunner

from benchmarks.kills import REPLAY, kill_once, messages_in, size_of, stored_in, write_stages
from craft_stream.cli.main import app
from craft_stream.store.settings import StoreSettings
from tests.support.panels import garch_closes, write_closes
from tests.support.workers import SMALL_FLAGS


def replay(*arguments):
    result = CliRunner().invoke(app, ["replay", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr


def test_killed_and_started_again_it_ends_as_an_unbroken_run(tmp_path, valkey):
    file = write_closes(tmp_path / "closes.csv", garch_closes(480, 4))
    whole, out, state = tmp_path / "whole.jsonl", tmp_path / "out.jsonl", tmp_path / "state"
    chance = random.Random(0)
    for stage, share in zip(write_stages(tmp_path, file), (0.5, 0.0, 0.4), strict=True):
        # Refits back to back, so that nearly every kill falls inside one.
        stage += [*SMALL_FLAGS, "--refit-every=6"]
        start = size_of(whole)
        replay(*stage, "--redis", valkey.url, "--out", whole)
        command = [*stage, "--state-dir", state, "--out", out]
        size = start + 1 + share * (size_of(whole) - start)
        # The speed only keeps it from ending before the kill.
        kill_once([*REPLAY, *command, f"--speed={86400 * 150}"], out, size, chance.uniform(0, 0.02))
        replay(*command)

    expected = messages_in(whole)
    assert messages_in(out) == expected
    stored = asyncio.run(stored_in(StoreSettings(state_dir=state), "default"))
    assert stored == asyncio.run(stored_in(StoreSettings(redis=valkey.url), "default"))
    assert stored[0] == expected

    messages = list(map(json.loads, expected))
    assert [one["seq"] for one in messages] == list(range(1, len(messages) + 1))
    assert {" ".join(one["symbols"]) for one in messages} == {"S0 S1 S2", "S0 S1 S2 S3", "S0 S1 S3"}
    assert sum(bool(one["events"]) for one in messages) > 100
    assert sum("limit_events" in one for one in messages) > 0
    # S0 splits by 2 twice and once late by 4. S1 has one reverse split.
    assert messages[-1]["portfolios"]["desk"]["quantities"] == [1600, -12.5]

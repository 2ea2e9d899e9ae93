"""``craft-stream run`` as a process."""

import asyncio
import json
import os
import re
import signal
import sys
from contextlib import asynccontextmanager
from pathlib import Path

from typer.testing import CliRunner
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve

from craft_stream.cli.main import app
from craft_stream.market.times import MILLISECOND, format_time
from tests.support.live import SMALL_MODEL, assert_true_to_tape, in_loop, plans, running
from tests.support.venues import Binance, at, make_tape, mock

ROOT = Path(__file__).parents[2]
MODEL = "".join(f"{key} = {value}\n" for key, value in SMALL_MODEL.items())


@asynccontextmanager
async def command(folder, *arguments):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "craft_stream", *arguments),
        cwd=folder,
        stderr=asyncio.subprocess.PIPE,
        env={key: value for key, value in os.environ.items() if not key.startswith("CRAFT_")},
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def stream_url(process):
    seen = []
    async for line in process.stderr:
        seen.append(line.decode())
        if found := re.search(r"ws://\S+", seen[-1]):
            return found[0]
    raise AssertionError("".join(seen))


async def forecasts_until(socket, time):
    forecasts = []
    while not forecasts or forecasts[-1]["time"] != format_time(time):
        if (message := json.loads(await socket.recv()))["type"] == "forecast":
            forecasts.append(message)
    return forecasts


async def forecasts_across_a_kill(shared, tmp_path):
    async with mock(Binance, shared) as venue:
        urls = "".join(f'{key} = "{url}"\n' for key, url in venue.urls.items())
        panel = '[panels.majors]\nsymbols = ["BTC/USDT", "ETH/USDT"]\nbar = "1m"\n'
        (tmp_path / "c.toml").write_text(f'feed = "binance"\n{urls}{MODEL}{panel}')
        arguments = ("run", "--config", "c.toml", "--port", "0", "--record", "{panel}.jsonl")
        live = []
        for minute, stop in ((63, signal.SIGKILL), (70, signal.SIGHUP)):
            async with command(tmp_path, *arguments) as process:
                url = f"{await stream_url(process)}&after={len(live)}"
                async with connect(url, proxy=None) as socket:
                    while not venue.subscribed():
                        await asyncio.sleep(0.02)
                    await venue.play(at(minute + 0.2))
                    live += await forecasts_until(socket, at(minute))
                process.send_signal(stop)
                errors = (await process.communicate())[1].decode()
            venue.drop()
            venue.skip(at(minute + 3))
    assert process.returncode == 0 and "Traceback" not in errors
    assert "Stopping on SIGHUP" in errors
    return live


def test_a_run_serves_survives_a_restart_and_its_recording_replays_alike(
    shared, tmp_path, monkeypatch
):
    live = asyncio.run(forecasts_across_a_kill(shared, tmp_path))
    assert [forecast["seq"] for forecast in live] == list(range(1, len(live) + 1))

    (tmp_path / "model.toml").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    replay = "replay majors.jsonl --config model.toml --panel majors --out out.jsonl"
    result = CliRunner().invoke(app, replay, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    replayed = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    for again, first in zip(replayed, live, strict=True):
        assert again | {"freshness": None} == first | {"freshness": None}


@in_loop
async def test_the_example_of_an_own_feed_forecasts(valkey, monkeypatch):
    tape = make_tape(["GOLD", "OIL"], 51)

    async def desk(socket):
        assert json.loads(await socket.recv()) == {"subscribe": ["GOLD", "OIL"]}
        for t in tape:
            row = {"ticker": t.symbol, "ms": t.time // MILLISECOND, "px": t.price, "qty": t.size}
            await socket.send(json.dumps([row]))
        await socket.wait_closed()

    monkeypatch.chdir(ROOT)
    async with serve(desk, "127.0.0.1", 0) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        own = plans(feed="examples.own_feed:DeskFeed", feed_url=url, symbols="gold,oil")
        async with running(valkey, own) as run:
            bars, forecasts = await run.bars(at(50)), await run.forecasts()
    assert bars[0].volume is None, "the stream began inside the first bar"
    assert_true_to_tape(bars[1:], tape, ["GOLD", "OIL"])
    assert forecasts[-1]["symbols"] == ["gold", "oil"]

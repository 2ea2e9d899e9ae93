import asyncio
import io
import signal
import sys
from pathlib import Path

from rich.console import Console

from craft_stream.cli.display.watch_view import WatchView
from craft_stream.client.asynchronous import AsyncClient
from tests.support.desk import in_loop, line_with, open_desk

COMMAND = (sys.executable, "-m", "craft_stream")


@in_loop
async def test_serve_relays_to_watch_without_an_engine_and_stops_cleanly(valkey):
    async with open_desk(valkey, stateless=True) as desk:
        panel = await desk.panel().until(2)
        serve = await desk.run(
            *COMMAND, "serve", "--redis", valkey.url, "--port", 0, CRAFT_TOKEN="k"
        )
        url = (await line_with(serve.stderr, "Stream:"))[-1].split()[-1]
        refused = await desk.run(*COMMAND, "watch", "--url", url)
        watch = await desk.run(*COMMAND, "watch", "--url", url, "--symbols", "BBB", CRAFT_TOKEN="k")
        table = "".join(await line_with(watch.stdout, "Calibration"))
        assert table.startswith(" LIVE")
        assert ("forecast 2," in table, "BBB" in table, "AAA" in table) == (True, True, False)
        await panel.step()
        await line_with(watch.stdout, "forecast 3,")
        assert (await refused.communicate())[1].startswith(b"error: a valid token is needed")
        assert refused.returncode == 2
        if (maps := Path(f"/proc/{serve.pid}/maps")).exists():
            assert "llvmlite" not in maps.read_text()
        serve.send_signal(signal.SIGTERM)
        assert (await serve.communicate())[1] == b""
        assert serve.returncode == 0
        assert "not current" in (await line_with(watch.stdout, "DISCONNECTED"))[-1]
        watch.send_signal(signal.SIGINT)
        assert await watch.wait() == 0


@in_loop
async def test_the_banner_says_whether_to_believe_the_table(valkey):
    async def until(text):
        while text not in view.banner().plain:
            view.update(await anext(client))
        console = Console(file=io.StringIO())
        console.print(view)
        return console.file.getvalue()

    view = WatchView(horizons=[2])
    async with open_desk(valkey) as desk, AsyncClient(desk.gateway.url) as client:
        panel = desk.panel()
        await panel.step(5)
        await until(f"WARMING UP  {panel.sink.bars_until_forecast} bars to go")
        await panel.until(1, backfill=True)
        assert "not current" in await until("BACKFILL")
        await panel.step()
        shown = await until("LIVE")
        assert ("2 bars" in shown, "not current" in shown) == (True, False)
        await panel.sink.report("feed_down", "[red]cut\x07")
        assert r"[red]cut\x07; this forecast is not current" in await until("FEED DOWN")
        await asyncio.gather(panel.end(), until("ENDED"))

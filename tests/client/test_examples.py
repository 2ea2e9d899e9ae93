"""The consumers in examples/ and in the manual, as real programs."""

import asyncio
import json
import re
import runpy
import subprocess
import sys
import tomllib

from craft_stream.protocol.positions import PortfolioSettings
from tests.support.browser import required
from tests.support.desk import ROOT, check_against_schema, in_loop, line_with, open_desk
from tests.support.digits import as_published

EXAMPLES = ROOT / "examples"


def equal_var(forecast):
    return as_published(forecast.message()["portfolios"]["equal"]["var"]["0.99"][0])


@in_loop
async def test_the_limit_monitor(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel().until(8)
        portfolio = {"AAA": 10, "BBB": -300}
        risks = [f.portfolio(quantities=portfolio).var[0, -1] for f in panel.forecasts.values()]
        limit = (min(risks) + max(risks)) / 2
        url = desk.gateway.stream_url("main") + "&after=0"
        script = EXAMPLES / "limit_monitor.py"
        monitor = await desk.run(sys.executable, script, url, limit, "AAA=10", "BBB=-300")
        lines = await line_with(monitor.stdout, f"VaR {risks[-1]:,.2f}")
        assert ["OVER THE LIMIT, most of all from BBB" in line for line in lines] == [
            risk > limit for risk in risks
        ]
        assert ["not current" in line for line in lines] == [True] * 7 + [False]
        await panel.step(3, silent=["BBB"])
        await line_with(monitor.stdout, "NO CURRENT FIGURE: no price of BBB for 3 bars")
        await panel.sink.report("feed_down", "cable cut")
        await line_with(monitor.stdout, "NO CURRENT FIGURE: feed_down cable cut")
        await panel.end()
        assert await monitor.wait() == 0


def test_the_option_example_finds_the_risk_that_its_delta_misses(capsys):
    runpy.run_path(str(EXAMPLES / "option_risk.py"))
    figures = re.findall(r"VaR +([\d,]+)", capsys.readouterr().out)
    linear, repriced, stressed = (int(figure.replace(",", "")) for figure in figures)
    assert 0 < 5 * linear < repriced < stressed


@in_loop
async def test_the_node_client_resumes(valkey):
    node = required("node")
    has_it = subprocess.run([node, "-e", "WebSocket"], capture_output=True).returncode == 0
    flags = [] if has_it else ["--experimental-websocket"]
    async with open_desk(valkey, token="key") as desk:
        panel = await desk.panel().until(2)
        script, url = EXAMPLES / "subscribe.mjs", desk.gateway.stream_url("main")
        client = await desk.run(node, *flags, script, url, CRAFT_TOKEN="key", NO_COLOR="1")
        lines = await line_with(client.stdout, "VaR")
        desk.cut_connections()
        await panel.step(4)
        await panel.end()
        lines += (await client.communicate())[0].decode().splitlines()
    assert client.returncode == 0
    printed = [(int(line.split()[0]), float(line.split()[3])) for line in lines]
    assert printed == [(seq, equal_var(panel.forecasts[seq])) for seq in range(2, 7)]


@in_loop
async def test_the_consumer_group_takes_up_what_was_left_unacknowledged(valkey):
    stream = "craft:{main}:forecasts"
    async with open_desk(valkey) as desk:
        panel = await desk.panel().until(6)
        valkey.client.xgroup_create(stream, "risk", id="0")
        valkey.client.xreadgroup("risk", "one", {stream: ">"}, count=2)
        valkey.client.xreadgroup("risk", "two", {stream: ">"}, count=2)
        script = EXAMPLES / "consumer_group.py"
        consumer = await desk.run(sys.executable, script, valkey.url, "main", "one")
        await panel.step()
        lines = await line_with(consumer.stdout, "7 VaR")
    printed = [(int(line.split()[0]), float(line.split()[2])) for line in lines]
    assert printed == [(seq, equal_var(panel.forecasts[seq])) for seq in (1, 2, 5, 6, 7)]


@in_loop
async def test_the_manual(valkey, capsys):
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("consuming", "portfolios"))
    symbols = (ROOT / "replay_data/ecb_rates.csv").read_text().partition("\n")[0].split(",")[1:]
    blocks = {
        kind: re.findall(rf"```{kind}\n(.*?)```", manual, re.S) for kind in ("python", "toml")
    }
    named = PortfolioSettings.parse(tomllib.loads(blocks["toml"][0])).portfolios
    assert PortfolioSettings.parse(tomllib.loads(blocks["toml"][1])).instruments
    for kind in ("limit", "forecast"):
        sample = re.search(rf'```json\n({{"type":"{kind}".*?)```', manual, re.S)[1]
        check_against_schema(json.loads(sample))
    async with open_desk(valkey, write_token="a-long-secret") as desk:
        await desk.panel("ecb", tuple(symbols), portfolios=named, window=5).until(1)
        for code in blocks["python"]:
            await asyncio.to_thread(exec, code.replace("8765", str(desk.gateway.port)), {})
    assert len(capsys.readouterr().out.splitlines()) == 5

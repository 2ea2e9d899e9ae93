"""Two ``run`` processes, a ``portfolio set`` and a ``kill -9``."""

import json
import re
import sys
from contextlib import AsyncExitStack

import pytest

from craft_stream import AsyncClient
from craft_stream.market.times import MINUTE, format_time
from craft_stream.store.keys import panel_keys
from tests.support.desk import Desk, in_loop, line_with
from tests.support.markets import START, switching_prices
from tests.support.workers import SMALL_FLAGS

PRICES = switching_prices(60, 2)
COMMAND = (sys.executable, "-m", "craft_stream")


def add_ticks(valkey, minutes):
    for minute in minutes:
        for symbol, price in zip("AB", PRICES[minute].tolist(), strict=True):
            time = format_time(START + minute * MINUTE)
            valkey.client.xadd("ticks", {"symbol": symbol, "price": price, "time": time})


async def events_until(client, minute):
    """A tick closes the bar before it."""
    events = []
    async for event in client:
        events.append(event)
        if event.type == "forecast" and event.time == format_time(START + minute * MINUTE):
            return events
    raise AssertionError(events)


@in_loop
async def test_a_standby_with_an_old_file_publishes_the_new_positions_and_a_limit_event(
    valkey, tmp_path
):
    async def worker(quantity):
        config = tmp_path / f"{quantity}.toml"
        config.write_text(
            f"[portfolios.desk]\nquantities = {{ A = {quantity} }}\nlimits = [{{ var = 500 }}]"
        )
        process = await desk.run(
            *(
                *COMMAND,
                "run",
                "--feed=redis",
                "--symbols=A,B",
                "--bar=1m",
                "--grace=0",
                "--port=0",
            ),
            *(*SMALL_FLAGS, "--redis", valkey.url, "--config", config, "--archive", tmp_path),
            CRAFT_WRITE_TOKEN="secret",
        )
        lines = await line_with(process.stderr, "ws://")
        return process, re.search(r"ws://\S+", lines[-1])[0]

    async with AsyncExitStack() as stack:
        desk = Desk(stack, None, None)
        add_ticks(valkey, range(46))
        owner, url = await worker(10)
        async with AsyncClient(url) as client:
            before = (await events_until(client, 45))[-1]
        standby, url = await worker(1)
        await line_with(standby.stderr, "standing by")
        client = await stack.enter_async_context(AsyncClient(url, after=before.seq))

        (tmp_path / "new.csv").write_text("symbol,quantity\nA,5000\nB,-100\n")
        arguments = ("set", "desk", tmp_path / "new.csv", "--if-version=1", "--url", url)
        setting = await desk.run(*COMMAND, "portfolio", *arguments, CRAFT_WRITE_TOKEN="secret")
        said, _ = await setting.communicate()
        assert f"version 2. It takes effect with forecast {before.seq + 1}" in said.decode()
        owner.kill()
        await owner.wait()
        add_ticks(valkey, range(46, 50))

        events = await events_until(client, 49)
        await line_with(standby.stderr, "the stored version 2 stays")
        standby.terminate()
        assert await standby.wait() == 0

    [limit] = (event for event in events if event.type == "limit")
    assert (limit.seq, limit.version, limit.state) == (before.seq + 1, 2, "breached")
    after = [event for event in events if event.type == "forecast"]
    risks = [forecast.portfolios["desk"] for forecast in after]
    assert [(risk.version, risk.quantities) for risk in risks] == [(2, [5000, -100])] * 4
    assert limit.value == risks[0].var["0.99"][0] > 500

    # The standby scores the dead owner's last VaR, on the positions that it was for.
    record, old = risks[0].track_record, before.portfolios["desk"]
    assert (record.scored, record.last.var) == (old.track_record.scored + 1, old.var["0.99"][0])
    assert record.last.pnl == pytest.approx(10 * (after[0].last[0] - before.last[0]))

    [archive] = (tmp_path / "default").iterdir()
    lines = archive.read_bytes().splitlines()
    stream = valkey.client.xrange(panel_keys("default").forecasts)
    assert lines == [fields[b"json"] for _, fields in stream]
    assert [json.loads(line)["seq"] for line in lines] == list(range(1, after[-1].seq + 1))

"""From a bar's end to a client's receipt of its forecast, with and without the wait for grace.

    python benchmarks/bar_latency.py [--bars 40]

A loopback Binance trades ten symbols in real time, each at random about 50 times per second.
One ``craft-stream run`` process follows it with two panels at 1 s bars. One panel uses the Binance
feed. The peer uses the same feed with its consecutive ids ignored, so it waits out the grace.
Their forecasts must be equal.
"""

import argparse
import asyncio
import re
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from websockets import ConnectionClosed
from websockets.asyncio.client import connect
from websockets.asyncio.server import ServerConnection, broadcast, serve

from craft_connectors.binance import BinanceFeed
from craft_stream.market.times import MILLISECOND, format_time

SYMBOLS = [f"S{number}USDT" for number in range(10)]
TRADES_PER_SECOND = 50 * len(SYMBOLS)
CONFIG = """
feed_url = "{url}"
rest_url = "none"
symbols = {symbols}
bar = "1s"
history = 46
window = 2
warmup = 20
min_segment = 3
[panels.early]
feed = "binance"
[panels.grace]
feed = "bar_latency:PatientFeed"
"""


class PatientFeed(BinanceFeed):
    consecutive_ids = False


async def trade(sockets: set[ServerConnection]) -> None:
    rng = np.random.default_rng(0)
    prices, ids = np.full(len(SYMBOLS), 100.0), [0] * len(SYMBOLS)
    while len(sockets) < 2:
        await asyncio.sleep(0.01)
    due = time.monotonic()
    while True:
        due += rng.exponential(1 / TRADES_PER_SECOND)
        await asyncio.sleep(due - time.monotonic())
        symbol = rng.integers(len(SYMBOLS))
        prices[symbol] += rng.normal(0, 0.002)
        ids[symbol] += 1
        event = {"e": "aggTrade", "s": SYMBOLS[symbol], "a": ids[symbol], "q": "1"}
        event |= {"p": f"{prices[symbol]:.4f}", "T": time.time_ns() // MILLISECOND}
        broadcast(sockets, orjson.dumps(event))


async def receive(url: str, count: int) -> dict[str, tuple[float, Any]]:
    """For each bar, the milliseconds from its end to its forecast, and the quantiles."""
    received = {}
    async with connect(url, proxy=None) as socket:
        while len(received) < count:
            message = orjson.loads(await socket.recv())
            now = time.time_ns()
            if message["type"] == "forecast":
                end = int(np.datetime64(message["time"].removesuffix("Z"), "ns").astype(int))
                received[format_time(end)] = ((now - end) / MILLISECOND, message["returns"])
    return received


async def main(count: int, folder: Path) -> None:
    sockets: set[ServerConnection] = set()

    async def subscribe(socket: ServerConnection) -> None:
        with suppress(ConnectionClosed):
            await socket.recv()
            sockets.add(socket)
            await socket.wait_closed()

    async with serve(subscribe, "127.0.0.1", 0) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        (folder / "c.toml").write_text(CONFIG.format(url=url, symbols=SYMBOLS))
        trading = asyncio.create_task(trade(sockets))
        options = [
            "--config",
            str(folder / "c.toml"),
            "--state-dir",
            str(folder / "s"),
            "--port",
            "0",
        ]
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "craft_stream", "run", *options),
            cwd=Path(__file__).parent,
            stderr=asyncio.subprocess.PIPE,
        )
        try:
            urls = []
            while len(urls) < 2:
                if not (line := await process.stderr.readline()):
                    raise SystemExit("craft-stream run has stopped")
                urls += re.findall(r"ws://\S+", line.decode())
            early, grace = await asyncio.gather(*(receive(url, count) for url in urls))
        finally:
            process.terminate()
            await process.communicate()
            trading.cancel()
    if any(early[end][1] != grace[end][1] for end in early) or early.keys() != grace.keys():
        raise SystemExit("the two panels' forecasts differ")
    for name, received in (("closed early", early), ("closed after the grace", grace)):
        median, worst = np.percentile([delay for delay, _ in received.values()], [50, 100])
        print(f"{name}: median {median:,.0f} ms, worst {worst:,.0f} ms, over {count} bars")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bars", type=int, default=40)
    with tempfile.TemporaryDirectory() as name:
        asyncio.run(main(parser.parse_args().bars, Path(name)))

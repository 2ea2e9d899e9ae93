"""Ticks a second into committed bars from a loopback websocket, and through the builder alone.

    python benchmarks/ticks_from_websocket.py [--ticks 1000000]

Another process sends Binance frames, one trade each, as fast as they are taken. The peer is a bare
websockets client that only decodes their JSON. The builder's peer is a pandas resampling.
"""

import argparse
import asyncio
import logging
import multiprocessing
import time
from multiprocessing.connection import Connection

import numpy as np
import orjson
import pandas as pd
from websockets.asyncio.client import connect
from websockets.asyncio.server import ServerConnection, serve
from websockets.frames import Frame, Opcode

from craft_stream.cli.process import prepare_for_worker
from craft_stream.market.builder import BarBuilder, warm_builder
from craft_stream.market.settings import BarSettings
from craft_stream.market.ticks import Ticks
from craft_stream.market.times import MILLISECOND, SECOND
from craft_stream.sources.live.panel_plans import plan_panels
from craft_stream.sources.live.run import run_panels
from craft_stream.store.connection import connect as connect_store
from craft_stream.store.settings import StoreSettings
from craft_stream.worker.worker import Worker

SYMBOLS = [f"S{number}USDT" for number in range(10)]
START = 1_770_000_000 * SECOND
TICKS_PER_BAR = 50_000
BATCH = 65_536


def make_ticks(count: int) -> Ticks:
    rows = np.arange(count)
    prices = np.round(100 + np.cumsum(np.random.default_rng(0).normal(0, 0.002, count)), 2)
    times = START + rows * SECOND // TICKS_PER_BAR
    return Ticks.of(times, rows % len(SYMBOLS), prices, np.ones(count), rows // len(SYMBOLS))


def play_venue(count: int, pipe: Connection) -> None:
    frames = []
    for stamp, symbol, price, size, number, _ in zip(
        *(column.tolist() for column in make_ticks(count).columns), strict=True
    ):
        name, stamp = SYMBOLS[symbol], stamp // MILLISECOND
        event = {"e": "aggTrade", "E": stamp, "s": name, "a": number, "p": f"{price:.8f}"}
        event |= {"q": f"{size:.8f}", "f": number, "l": number, "T": stamp, "m": True, "M": True}
        text = orjson.dumps({"stream": f"{name.lower()}@aggTrade", "data": event})
        frames.append(Frame(Opcode.TEXT, text).serialize(mask=False))

    async def send_all(socket: ServerConnection) -> None:
        await socket.recv()
        pipe.send(time.monotonic())
        for start in range(0, count, 1000):
            socket.transport.write(b"".join(frames[start : start + 1000]))
            await socket.drain()
        await socket.wait_closed()

    async def main() -> None:
        async with serve(send_all, "127.0.0.1", 0, compression=None) as server:
            pipe.send(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}")
            await server.serve_forever()

    asyncio.run(main())


async def bare_client(url: str, count: int) -> float:
    async with connect(url, proxy=None, max_queue=4096) as socket:
        await socket.send("subscribe")
        for _ in range(count):
            orjson.loads(await socket.recv(decode=False))
        return time.monotonic()


async def craft_stream(url: str, count: int) -> float:
    """The time at which the bar that the last tick closes is in Redis."""
    options = {"feed": "binance", "feed_url": url, "symbols": SYMBOLS, "bar": "1s", "grace": "0"}
    last_bar = START + count // TICKS_PER_BAR * SECOND
    prepare_for_worker("adaptive")
    async with connect_store(StoreSettings(), temporary=True) as client, Worker(client) as worker:
        task = asyncio.create_task(run_panels(worker, plan_panels(options, {}, None)))
        while not task.done():
            await asyncio.sleep(0.02)
            status = await worker.reader.status("default")
            if status and status.position.time == last_bar:
                break
        finished = time.monotonic()
        bars = await worker.reader.recent_bars("default", count)
        task.cancel()
        await asyncio.wait([task])
    # The stream starts inside the first bar, whose volume is therefore left out.
    if sum(bar.volume.sum() for bar in bars[1:] if bar.volume is not None) != count - TICKS_PER_BAR:
        raise SystemExit("ticks were lost")
    return finished


def builder_rates(count: int) -> tuple[float, float]:
    ticks, builder = make_ticks(count), BarBuilder(len(SYMBOLS), SECOND, BarSettings())
    warm_builder()
    started = time.perf_counter()
    for start in range(0, count, BATCH):
        builder.add(ticks[start : start + BATCH])
    builder.finish()
    built = time.perf_counter()
    frame = pd.DataFrame({"price": ticks.price, "size": ticks.size})
    groups = frame.groupby([ticks.time // SECOND, ticks.symbol])
    groups.agg({"price": ["last", "max", "min"], "size": "sum"})
    return count / (built - started), count / (time.perf_counter() - built)


def show(what: str, ours: float, peer: str, theirs: float) -> None:
    print(f"{what}: {ours:,.0f} ticks/s; {peer}: {theirs:,.0f}; ratio {ours / theirs:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=1_000_000)
    count = max(parser.parse_args().ticks // TICKS_PER_BAR, 2) * TICKS_PER_BAR
    logging.disable(logging.WARNING)
    ours, theirs = multiprocessing.Pipe()
    sent = count + 1000
    venue = multiprocessing.Process(target=play_venue, args=(sent, theirs), daemon=True)
    venue.start()
    url = ours.recv()
    peer = sent / (asyncio.run(bare_client(url, sent)) - ours.recv())
    live = count / (asyncio.run(craft_stream(url, count)) - ours.recv())
    venue.terminate()
    show("websocket to committed bars", live, "bare client", peer)
    builder, pandas = builder_rates(count)
    show("bar builder", builder, "pandas", pandas)


if __name__ == "__main__":
    main()

"""Many subscribers at one bar per second, some stalled, beside a bare websockets broadcast.

    python benchmarks/subscribers.py [--clients 500] [--seconds 120] [--stateless]

The worker with its gateway is one process, and all the clients share another. A forecast is
stamped before its commit is sent, so "commit to receipt" includes the commit itself. With
--stateless, the gateway is a `craft-stream serve` in a third process.
"""

import argparse
import asyncio
import multiprocessing
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import islice
from multiprocessing.connection import Connection
from pathlib import Path

from standard_panel import FULL_LIBRARY_BARS, MEGABYTE, endless_bars, standard_spec

# isort: split
import httpx
import numpy as np
import orjson
import psutil
from websockets.asyncio.client import ClientConnection
from websockets.asyncio.client import connect as dial
from websockets.asyncio.server import broadcast, serve

from craft_stream.cli.process import prepare_for_worker
from craft_stream.gateway.server import Gateway
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.market.times import format_time
from craft_stream.model.settings import ModelSettings
from craft_stream.store.connection import connect
from craft_stream.store.reader import Reader
from craft_stream.store.settings import StoreSettings
from craft_stream.worker.pipeline import PanelPipeline
from craft_stream.worker.worker import Worker

PANEL = "standard"
STALLED_SHARE = 0.05
TARGET_SECONDS = 0.1
_STAMPS = re.compile(rb'"seq":(\d+),"time":"([^"]+)"')
_PUBLISHED = re.compile(rb'"published_at":"([^"]+)"')


async def at_bar_rate(options: argparse.Namespace, pipe: Connection, beat) -> None:
    """When the clients say they are ready, call ``beat`` at the bar rate; then wait for them."""
    await asyncio.to_thread(pipe.recv)
    started = time.monotonic()
    for number in range(options.bars):
        await asyncio.sleep(started + (number + 1) / options.rate - time.monotonic())
        await beat(number)
    await asyncio.to_thread(pipe.recv)


async def run_worker(options: argparse.Namespace, pipe: Connection, folder: str) -> None:
    prepare_for_worker(ModelSettings().preset)
    bars = endless_bars()

    async def drive(panel: PanelPipeline) -> None:
        for bar in islice(bars, options.fill):
            await panel.update(bar, backfill=True)
        await panel.flush()
        pipe.send(gateway and gateway.stream_url(PANEL))
        await at_bar_rate(
            options, pipe, lambda _: panel.update(replace(next(bars), time=time.time_ns()))
        )

    async with AsyncExitStack() as stack:
        client = await stack.enter_async_context(connect(StoreSettings(state_dir=Path(folder))))
        gateway = None
        if not options.stateless:
            settings = GatewaySettings(port=0, max_connections=options.clients)
            gateway = await stack.enter_async_context(Gateway(Reader(client), settings))
        worker = await stack.enter_async_context(Worker(client, gateway))
        await worker.run(standard_spec(PANEL), drive)


async def run_peer(options: argparse.Namespace, pipe: Connection, payload: bytes) -> None:
    """The same bytes with no engine, Redis or back-pressure: the floor for this machine."""
    message = orjson.loads(payload)

    async def beat(number: int) -> None:
        now = format_time(time.time_ns())
        message.update(seq=number + 1, time=now, freshness={"published_at": now})
        broadcast(server.connections, orjson.dumps(message), text=True)

    async with serve(
        lambda client: client.wait_closed(), "127.0.0.1", 0, compression=None, ping_interval=None
    ) as server:
        pipe.send(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/")
        await at_bar_rate(options, pipe, beat)


def in_loop(work, *arguments) -> None:
    asyncio.run(work(*arguments))


@dataclass
class Measurements:
    since_close: list[float] = field(default_factory=list)
    since_commit: list[float] = field(default_factory=list)
    complete: int = 0
    payload: bytes = b""
    memory: list[float] = field(default_factory=list)
    closed: str = ""
    cpu_per_bar: float = 0.0

    async def listen(self, client: ClientConnection, bars: int) -> None:
        """Only the stamps are read, so that 500 clients in one process do not time each other."""
        seqs: list[int] = []
        while len(seqs) < bars:
            data = await client.recv(decode=False)
            now = time.time()
            if data.startswith(b'{"type":"forecast"') and b'"backfill"' not in data[-200:]:
                seq, closed = _STAMPS.search(data).groups()
                published = _PUBLISHED.search(data, len(data) - 200)[1]
                seqs.append(int(seq))
                self.since_close.append(now - datetime.fromisoformat(closed.decode()).timestamp())
                self.since_commit.append(
                    now - datetime.fromisoformat(published.decode()).timestamp()
                )
                self.payload = data
        self.complete += seqs == list(range(seqs[0], seqs[0] + bars))


async def stalled_client(url: str) -> ClientConnection:
    raw = socket.socket()
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    raw.connect(("127.0.0.1", httpx.URL(url).port))
    client = await dial(url, sock=raw, proxy=None, ping_interval=None)
    client.transport.pause_reading()
    return client


async def subscribe(
    options: argparse.Namespace, pipe: Connection, url: str, pid: int
) -> Measurements:
    measured, server = Measurements(), psutil.Process(pid)
    stalled = [await stalled_client(url) for _ in range(options.stalled)]
    healthy = [await dial(url, proxy=None) for _ in range(options.clients - options.stalled)]
    listeners = [asyncio.create_task(measured.listen(client, options.bars)) for client in healthy]
    cpu_before = sum(server.cpu_times()[:2])
    pipe.send("ready")
    deadline = time.monotonic() + 2 * options.seconds + 30
    while not all(task.done() for task in listeners) and time.monotonic() < deadline:
        await asyncio.sleep(1)
        measured.memory.append(server.memory_info().rss / MEGABYTE)
    measured.cpu_per_bar = (sum(server.cpu_times()[:2]) - cpu_before) / options.bars
    if "/v1/" in url:
        async with httpx.AsyncClient(trust_env=False) as http:
            metrics = await http.get(f"http://127.0.0.1:{httpx.URL(url).port}/metrics")
        measured.closed = re.search(r"\ncraft_slow_subscribers_closed_total (\d+)", metrics.text)[1]
    for client in (*stalled, *healthy):
        client.transport.abort()
    pipe.send("done")
    return measured


def measure(options: argparse.Namespace, work, argument) -> Measurements:
    pipe, far_end = multiprocessing.Pipe()
    context = multiprocessing.get_context("spawn")
    process = context.Process(target=in_loop, args=(work, options, far_end, argument), daemon=True)
    process.start()
    far_end.close()
    url, pid = pipe.recv(), process.pid
    with ExitStack() as stack:
        if url is None:
            flags = ["--state-dir", argument, "--port=0", f"--max-connections={options.clients}"]
            command = [sys.executable, "-m", "craft_stream", "serve", *flags]
            gateway = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE))
            stack.callback(gateway.terminate)
            line = next(line for line in gateway.stderr if line.startswith(b"Stream:"))
            url, pid = line.split()[-1].decode(), gateway.pid
        measured = asyncio.run(subscribe(options, pipe, url, pid))
    process.join()
    return measured


def spread(seconds: list[float]) -> str:
    median, high, worst = 1000 * np.quantile(seconds, [0.5, 0.99, 1])
    return f"median {median:.2f} ms, p99 {high:.2f} ms, worst {worst:.2f} ms"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=500)
    parser.add_argument("--seconds", type=int, default=120)
    parser.add_argument("--rate", type=float, default=1, help="bars per second")
    parser.add_argument("--fill", type=int, default=FULL_LIBRARY_BARS, help="bars of history")
    parser.add_argument("--stateless", action="store_true")
    options = parser.parse_args()
    options.bars = round(options.seconds * options.rate)
    options.stalled = int(STALLED_SHARE * options.clients)
    healthy = options.clients - options.stalled
    with tempfile.TemporaryDirectory() as folder:
        ours = measure(options, run_worker, folder)
    peer = measure(options, run_peer, ours.payload)
    high, peer_high = (np.quantile(measured.since_commit, 0.99) for measured in (ours, peer))
    quarters = ", ".join(f"{part.max():.1f}" for part in np.array_split(np.array(ours.memory), 4))
    print(f"{options.bars} forecasts of {len(ours.payload) / 1000:.1f} kB")
    print(f"healthy clients that got every one, in order: {ours.complete} of {healthy}")
    print(f"stalled clients closed by the end: {ours.closed} of {options.stalled}")
    print(f"memory of the gateway's process, by quarter: {quarters} MB")
    print(f"bar close to receipt: {spread(ours.since_close)}")
    print(f"commit to receipt:    {spread(ours.since_commit)}")
    print(f"bare broadcast:       {spread(peer.since_commit)}")
    print(
        f"CPU per bar: {1000 * ours.cpu_per_bar:.1f} ms; broadcast {1000 * peer.cpu_per_bar:.1f} ms"
    )
    print(f"p99 from the commit is {high / peer_high:.2f} times the bare broadcast's")
    return int(ours.complete < healthy or high >= TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())

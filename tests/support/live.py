"""Running live panels inside a test, on a real worker and a real server."""

import asyncio
import functools
import inspect
import os
import ssl
import subprocess
from contextlib import asynccontextmanager, closing, suppress

import numpy as np
import orjson

from craft_stream import net
from craft_stream.clock import SYSTEM_CLOCK
from craft_stream.market.times import MINUTE
from craft_stream.sources.live.panel_plans import PanelOptions, plan_panels
from craft_stream.sources.live.run import run_panels
from craft_stream.store.connection import connect_url
from craft_stream.worker.worker import Worker
from tests.support.browser import required

SMALL_MODEL = {"history": 46, "window": 2, "warmup": 30, "min_segment": 3}
LIBRARY_BARS = 50


def in_loop(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run


def plans(panels=None, redis=None, **values):
    values = {"bar": "1m"} | SMALL_MODEL | values
    groups = PanelOptions.__annotations__.values()
    assert all(any(key in group.model_fields for group in groups) for key in values)
    return plan_panels(values, panels or {}, redis)


def venue_plans(venue, **values):
    return plans(**{"feed": venue.name, "symbols": venue.pair} | venue.urls | values)


class Run:
    def __init__(self, task, reader):
        self.task = task
        self.reader = reader

    async def until(self, condition):
        async with asyncio.timeout(60):
            while True:
                result = condition()
                if result := (await result if inspect.isawaitable(result) else result):
                    return result
                if self.task.done():
                    self.task.result()
                await asyncio.sleep(0.02)

    async def status(self, test=lambda status: True, panel="default"):
        async def passes():
            status = await self.reader.status(panel)
            return status if status and test(status) else None

        return await self.until(passes)

    async def state(self, state, panel="default"):
        return await self.status(lambda status: status.report.state == state, panel)

    async def counted(self, cause, least=1, panel="default"):
        status = await self.status(lambda s: s.report.counters.get(cause, 0) >= least, panel)
        return status.report.counters

    async def bars(self, until, panel="default"):
        """Every bar, once the one that ends at ``until`` is committed."""
        await self.status(lambda status: (status.position.time or 0) >= until, panel)
        return await self.reader.recent_bars(panel, 10_000)

    async def forecasts(self, panel="default"):
        return [orjson.loads(text) for _, text in await self.reader.forecasts(panel, 0, 10_000)]


@asynccontextmanager
async def running(server, panel_plans, clock=SYSTEM_CLOCK, config=None, worker_clock=SYSTEM_CLOCK):
    async with connect_url(server.url) as client, Worker(client, clock=worker_clock) as worker:
        task = asyncio.create_task(run_panels(worker, panel_plans, clock, config))
        try:
            yield Run(task, worker.reader)
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)


@asynccontextmanager
async def following(server, venue, clock=SYSTEM_CLOCK, **values):
    """A run of the venue's usual pair, once it has subscribed."""
    async with running(server, venue_plans(venue, **values), clock) as run:
        await run.until(lambda: venue.subscribed() >= set(venue.pair))
        yield run


def assert_true_to_tape(bars, tape, symbols, size=MINUTE):
    """Each bar's close, volume, high and low, against a plain reading of the trades."""
    groups = {}
    for trade in tape:
        groups.setdefault(((trade.time // size + 1) * size, trade.symbol), []).append(trade)

    def summary(trades):
        prices = [trade.price for trade in trades] or [np.nan]
        return prices[-1], sum(trade.size for trade in trades), max(prices), min(prices)

    expected = [[summary(groups.get((bar.time, symbol), [])) for symbol in symbols] for bar in bars]
    found = [np.transpose([bar.close, bar.volume, bar.high, bar.low]) for bar in bars]
    assert bars
    np.testing.assert_array_equal(found, expected)


def assert_unbroken(bars, size=MINUTE):
    assert set(np.diff([bar.time for bar in bars])) == {size}
    assert not any(bar.after_gap for bar in bars)


def cut_off(venue):
    venue.broken["socket"] = 503
    venue.drop()


async def reconnected(run, venue, symbols=None):
    venue.broken["socket"] = 0
    await run.until(lambda: venue.subscribed() == set(symbols or venue.pair))


def make_certificate(folder):
    """A self-signed certificate for 127.0.0.1 with its key, and a server's context for it."""
    path = folder / "certificate.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", path, "-keyout", folder / "key.pem"]
    subprocess.run([required("openssl"), *request.split(), *files], check=True, capture_output=True)
    path.write_text(path.read_text() + (folder / "key.pem").read_text())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(path)
    return path, context


async def relay(reader, writer, port):
    """Join an accepted connection to a port on loopback, until either side closes."""

    async def copy(source, target):
        with closing(target), suppress(OSError):
            while data := await source.read(2**16):
                target.write(data)

    far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
    await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))


@asynccontextmanager
async def socks_proxy(variable, monkeypatch):
    """A SOCKS5 proxy to loopback ports, named by that variable alone. Gives the ports asked for."""
    ports = []

    async def serve(reader, writer):
        _, methods = await reader.readexactly(2)
        await reader.readexactly(methods)
        writer.write(b"\x05\x00")
        assert await reader.readexactly(8) == b"\x05\x01\x00\x01\x7f\x00\x00\x01"
        ports.append(int.from_bytes(await reader.readexactly(2)))
        writer.write(b"\x05\x00\x00\x01" + bytes(6))
        await relay(reader, writer, ports[-1])

    with closing(await asyncio.start_server(serve, "127.0.0.1", 0)) as server:
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        monkeypatch.setenv(variable, f"socks5://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        monkeypatch.setattr(net, "bypasses_proxy", lambda host: False)
        yield ports

"""A real worker and gateway on a real Redis server, fed one bar at a time by a test."""

import asyncio
import functools
import json
import os
import ssl
import time
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import httpx
import jsonschema
import numpy as np
from pydantic import BaseModel, TypeAdapter
from websockets.asyncio.client import connect as dial

from craft_stream.clock import SYSTEM_CLOCK
from craft_stream.gateway.server import Gateway
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.market.actions import Action
from craft_stream.market.bars import Bar, Inputs
from craft_stream.market.times import MINUTE
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.messages import Message
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.store.connection import connect_url
from craft_stream.store.reader import Reader
from craft_stream.worker.panel_spec import PanelSpec
from craft_stream.worker.worker import Worker

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 90
_TRUST = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # spares each GET the loading of certificates
SYMBOLS = ("AAA", "BBB", "CCC")
SMALL_MODEL = {"window": 3, "warmup": 40, "history": 60, "min_segment": 4}
PORTFOLIO = {"quantities": {"AAA": 100, "CCC": -40}, "levels": [0.9, 0.99], "horizons": [2, 3]}


def in_loop(test):
    """Runs an async test, with a deadline in place of any sleep."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(asyncio.wait_for(test(*args, **kwargs), 2 * PATIENCE))

    return run


async def eventually(condition):
    async with asyncio.timeout(PATIENCE):
        while not (await found if asyncio.iscoroutine(found := condition()) else found):
            await asyncio.sleep(0.02)


@functools.cache
def _checkers():
    schema = json.loads((ROOT / "docs/schema/message.json").read_text())
    return jsonschema.Draft202012Validator(schema), TypeAdapter(Message)


def _undeclared(value):
    if isinstance(value, BaseModel):
        return [*value.model_extra, *_undeclared(list(vars(value).values()))]
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [name for item in items if not isinstance(item, float) for name in _undeclared(item)]
    return []


def check_against_schema(message):
    validator, adapter = _checkers()
    validator.validate(message)
    assert _undeclared(adapter.validate_python(message)) == []


def _no_constant(name):
    raise AssertionError(f"{name} was sent")


class Socket:
    """A stock client. The first message of each type is checked against the published schema."""

    def __init__(self, connection):
        self.connection = connection
        self.seen = []

    async def next(self, *types, **fields):
        """The next message of one of these types with these fields; others are passed over."""
        async with asyncio.timeout(PATIENCE):
            while True:
                text = await self.connection.recv()
                assert isinstance(text, str)
                message = json.loads(text, parse_constant=_no_constant)
                if len(text) < 20_000 and not self.of_type(message["type"]):
                    check_against_schema(message)
                self.seen.append(message)
                if (not types or message["type"] in types) and fields.items() <= message.items():
                    return message

    def of_type(self, kind):
        return [message for message in self.seen if message["type"] == kind]

    @property
    def seqs(self):
        return [message["seq"] for message in self.of_type("forecast")]

    async def send(self, kind, **fields):
        await self.connection.send(json.dumps({"type": kind, **fields}))

    async def ask(self, kind, **fields):
        await self.send(kind, id=f"q{len(self.seen)}", **fields)
        return await self.next(id=f"q{len(self.seen)}")


class Panel:
    """Bars start now unless ``start`` says otherwise, so that no forecast expires in a test."""

    def __init__(self, worker, spec, start, seed):
        self.spec, self.bars, self.forecasts = spec, [], {}
        self._worker, self._ready, self._end = worker, asyncio.Event(), asyncio.Event()
        self.prices = np.full(len(spec.symbols), 100.0)
        self._random = np.random.default_rng(seed)
        self._start = time.time_ns() // MINUTE * MINUTE + 10 * MINUTE if start is None else start
        self.task = asyncio.create_task(worker.run(spec, self._drive))

    async def _drive(self, sink):
        self.sink = sink
        self._ready.set()
        await self._end.wait()

    async def step(
        self,
        count=1,
        *,
        flush=True,
        after_gap=False,
        silent=(),
        splits=None,
        inputs=None,
        **options,
    ):
        await self._ready.wait()
        for _ in range(count):
            moves = self._random.standard_t(4, len(self.prices)) + self._random.standard_normal()
            self.prices = self.prices * np.exp(0.005 * moves)
            close = np.where(np.isin(self.spec.symbols, silent), np.nan, self.prices)
            moment = self._start + len(self.bars) * self.spec.bar_size
            actions = tuple(Action(moment - 1, *split) for split in (splits or {}).items())
            bar = Bar(moment, close, after_gap=after_gap, inputs=inputs or Inputs(actions=actions))
            self.bars.append(bar)
            if forecast := await self.sink.enqueue(self.bars[-1], **options):
                self.forecasts[forecast.seq] = forecast
            await asyncio.sleep(0)
        if flush:
            await self.sink.flush()

    async def until(self, seq, **options):
        await self.step(0)
        while len(self.forecasts) < seq:
            await self.step(self.sink.bars_until_forecast or 1, flush=False, **options)
        await self.step(0)
        return self

    async def end(self):
        self._end.set()
        await self.task

    async def stop(self):
        self.task.cancel()
        await asyncio.wait([self.task])


class Desk:
    def __init__(self, stack, client, clock):
        self.stack = stack
        self.client = client
        self.clock = clock

    async def serve(self, step=None, panels=(), **settings):
        parsed = GatewaySettings.parse({"port": 0} | settings)
        gateway = Gateway(Reader(self.client), parsed, step, panels=panels, clock=self.clock)
        return await self.stack.enter_async_context(gateway)

    def panel(
        self,
        name="main",
        symbols=SYMBOLS,
        *,
        source="venue",
        start=None,
        bar_size=MINUTE,
        seed=0,
        portfolios=None,
        instruments=None,
        keep=1000,
        **model,
    ):
        spec = PanelSpec(
            name,
            symbols,
            ModelSettings.parse(SMALL_MODEL | model),
            source,
            bar_size,
            portfolios=PortfolioSettings.parse(
                {"portfolios": portfolios or {}, "instruments": instruments or {}}
            ),
            keep_forecasts=keep,
        )
        panel = Panel(self.worker, spec, start, seed)
        self.stack.push_async_callback(panel.stop)
        return panel

    async def subscribe(self, query="", panel="main", gateway=None, **options):
        url = f"{(gateway or self.gateway).stream_url(panel)}&{query}"
        connection = await dial(url, proxy=None, **options)
        self.stack.callback(connection.transport.abort)
        return Socket(connection)

    async def get(self, path, **options):
        async with httpx.AsyncClient(trust_env=False, verify=_TRUST, timeout=PATIENCE) as http:
            return await http.get(self.gateway.url + path.lstrip("/"), **options)

    def cut_connections(self):
        for connection in self.gateway._sessions.connections:
            connection.transport.abort()

    async def run(self, *command, **variables):
        """A real process, which ends with the desk at the latest."""
        pipe, environment = asyncio.subprocess.PIPE, os.environ | variables
        process = await asyncio.create_subprocess_exec(
            *map(str, command), stdout=pipe, stderr=pipe, env=environment
        )
        self.stack.push_async_callback(_end, process)
        return process


async def _end(process):
    if process.returncode is None:
        process.kill()
    await process.communicate()


async def line_with(stream, text):
    """The lines of a process's output, up to the first that has the text."""
    lines = []
    while not lines or text not in lines[-1]:
        lines.append((await stream.readline()).decode())
        assert lines[-1], f"the output ended without {text!r}: {lines}"
    return lines


@asynccontextmanager
async def open_desk(
    server, *, stateless=False, step=None, clock=SYSTEM_CLOCK, archive=None, **settings
):
    """With ``stateless``, the gateway knows only what it reads in Redis."""
    async with AsyncExitStack() as stack:
        desk = Desk(stack, await stack.enter_async_context(connect_url(server.url)), clock)
        desk.gateway = await desk.serve(step, () if stateless else ["main"], **settings)
        worker = Worker(desk.client, None if stateless else desk.gateway, clock, archive=archive)
        desk.worker = await stack.enter_async_context(worker)
        yield desk

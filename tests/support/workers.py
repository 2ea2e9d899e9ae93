"""Feeding small panels through a real worker, and what an unbroken engine makes of them."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np

from craft_stream.clock import Clock
from craft_stream.market.bars import Bar
from craft_stream.market.times import MINUTE, SECOND
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.freshness import without_freshness
from craft_stream.settings import flag_name
from craft_stream.store import journal
from craft_stream.store.connection import connect_url
from craft_stream.store.keys import panel_keys
from craft_stream.worker.panel_spec import PanelSpec
from craft_stream.worker.worker import Worker

SMALL = {"window": 3, "history": 120, "warmup": 30, "refit_every": 30}
SMALL_FLAGS = [f"{flag_name(key)}={value}" for key, value in SMALL.items()]
SPEC = PanelSpec("p", ("A", "B"), ModelSettings.parse(SMALL), "test", MINUTE)
KEYS = panel_keys(SPEC.name)


class SkippingClock(Clock):
    """The real time, but ``skipped`` seconds ahead."""

    skipped = 0

    def now(self):
        return super().now() + self.skipped * SECOND

    def monotonic(self):
        return super().monotonic() + self.skipped


def with_model(**settings):
    return replace(SPEC, model=ModelSettings.parse(SMALL | settings))


@cache
def bars(count):
    """A longer series begins with a shorter one."""
    steps = np.random.default_rng(7).standard_t(5, (count, 2))
    closes = 100 * np.exp(np.cumsum(0.002 * steps, axis=0))
    return [Bar((29_000_000 + n) * MINUTE, close) for n, close in enumerate(closes)]


_ORACLE = Engine(SPEC.symbols, SPEC.model)
_ORACLE_STEPS = []


def unbroken(count):
    """The messages of an engine that never met Redis, and its counts at the end."""
    for bar in bars(count)[len(_ORACLE_STEPS) :]:
        forecast = _ORACLE.update(bar).forecast
        message = forecast and without_freshness(SPEC.encode(forecast))
        _ORACLE_STEPS.append((message, _ORACLE.counts()))
    return [message for message, _ in _ORACLE_STEPS[:count] if message], _ORACLE_STEPS[count - 1][1]


def frequent_snapshots():
    """A snapshot every 50 bars and a journal of 200, so that short runs reach both."""
    return patch.multiple(journal, SNAPSHOT_EVERY=50, REACH=20, SHORTEST_JOURNAL=200)


async def feed(sink, count, pause=0.0):
    """Give the sink those of the first ``count`` bars that it has not seen."""
    for bar in bars(count):
        if sink.last_time is None or bar.time > sink.last_time:
            await sink.update(bar, cursor=str(bar.time).encode())
            if pause:
                await asyncio.sleep(pause)


@asynccontextmanager
async def worker_at(url, gateway=None):
    async with connect_url(url) as client, Worker(client, gateway) as worker:
        yield worker


def drive_panel(url, drive, spec=SPEC, gateway=None):
    async def main():
        async with worker_at(url, gateway) as worker:
            await worker.run(spec, drive)

    asyncio.run(main())


def play(url, count, spec=SPEC):
    drive_panel(url, lambda sink: feed(sink, count), spec)


@asynccontextmanager
async def running(*coroutines):
    tasks = [asyncio.create_task(one) for one in coroutines]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        for task in tasks:
            with suppress(asyncio.CancelledError):
                await task


async def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.01)


def stored_forecasts(client, keys=KEYS):
    return [without_freshness(fields[b"json"]) for _, fields in client.xrange(keys.forecasts)]


def stored_counts(client, keys=KEYS):
    return {field.decode(): int(count) for field, count in client.hgetall(keys.counts).items()}


def assert_unbroken(client, count):
    forecasts, counts = unbroken(count)
    assert forecasts and counts
    assert stored_forecasts(client) == forecasts[-SPEC.keep_forecasts :]
    assert stored_counts(client) == counts
    assert int(client.hget(KEYS.meta, "bars")) == count


def everything(client):
    """All that a server holds. The order of a hash's dump can change when it is merely read."""
    keys = client.scan_iter()
    return {k: client.hgetall(k) if client.type(k) == b"hash" else client.dump(k) for k in keys}

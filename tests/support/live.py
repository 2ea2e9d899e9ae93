"""Running live panels inside a test, on a real worker and a real server."""

import asyncio
import functools
import inspect
from contextlib import asynccontextmanager

import numpy as np
import orjson

from craft_stream.market.times import MINUTE
from craft_stream.sources.live.panel_plans import PanelOptions, plan_panels
from craft_stream.sources.live.run import run_panels
from craft_stream.store.connection import connect_url
from craft_stream.worker.worker import Worker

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
async def running(server, panel_plans):
    async with connect_url(server.url) as client, Worker(client) as worker:
        task = asyncio.create_task(run_panels(worker, panel_plans))
        try:
            yield Run(task, worker.reader)
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)


@asynccontextmanager
async def following(server, venue, **values):
    """A run of the venue's usual pair, once it has subscribed."""
    async with running(server, venue_plans(venue, **values)) as run:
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

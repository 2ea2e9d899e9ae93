import asyncio
import threading
import time
from dataclasses import replace

import numpy as np
import orjson
import pytest

from craft_stream.errors import InputError
from craft_stream.market.bars import Bar
from craft_stream.market.times import SECOND
from craft_stream.model.engine import Engine
from craft_stream.store import journal
from craft_stream.store.connection import connect_url
from craft_stream.store.worker_report import decode_report
from craft_stream.worker.worker import Worker
from tests.support.workers import (
    KEYS,
    SPEC,
    SkippingClock,
    assert_unbroken,
    bars,
    drive_panel,
    feed,
    play,
    stored_forecasts,
    unbroken,
    until,
    with_model,
    worker_at,
)


class Witness:
    """In a gateway's place: notes what Redis holds at the moment it is told something."""

    def __init__(self, client):
        self.client = client
        self.published = []
        self.states = []

    def publish(self, panel, forecast, payload):
        [(_, fields)] = self.client.xrange(KEYS.forecasts, forecast.seq, forecast.seq)
        assert fields[b"json"] == payload
        self.published.append(forecast.seq)

    def status_changed(self, panel):
        report = decode_report(self.client.get(KEYS.status))
        if self.states[-1:] != [state := (report.state, report.detail)]:
            self.states.append(state)


def test_forecasts_and_states_are_published_only_once_redis_holds_them(valkey):
    async def drive(panel):
        await feed(panel, 10)
        await panel.flush()
        await feed(panel, 70)
        await panel.flush()
        await panel.report("market_shut", "until Monday")
        await panel.flush()

    witness = Witness(valkey.client)
    drive_panel(valkey.url, drive, gateway=witness)

    assert witness.published == list(range(1, len(unbroken(70)[0]) + 1))
    states = [("warming_up", ""), ("live", ""), ("market_shut", "until Monday"), ("ended", "")]
    assert witness.states == states


def test_a_refused_bar_leaves_no_trace(valkey):
    async def drive(panel):
        await feed(panel, 45)
        for bad in (bars(45)[3], Bar(bars(46)[-1].time, np.array([1.0, -1.0]))):
            with pytest.raises(InputError):
                await panel.update(bad)
        await feed(panel, 50)

    drive_panel(valkey.url, drive)
    assert_unbroken(valkey.client, 50)


def test_the_report_carries_lag_latency_refits_and_drops(valkey):
    async def drive(panel):
        await feed(panel, 79)
        live = replace(bars(80)[-1], time=time.time_ns() - 100 * SECOND)
        await panel.update(live, counters={"late": np.int64(3)})
        await panel.flush()

    drive_panel(valkey.url, drive)

    report = decode_report(valkey.client.get(KEYS.status))
    assert report.counters == {"late": 3}
    assert 100 <= report.tick_lag < 200
    assert sum(report.latency.counts) == 80 and report.latency.sum > 0
    assert sum(report.refit_time.counts) >= 2


def test_a_backfilled_forecast_is_marked_as_one(valkey):
    async def drive(panel):
        for number, bar in enumerate(bars(50), 1):
            await panel.update(bar, backfill=number < 50)

    drive_panel(valkey.url, drive)

    newest = valkey.client.xrevrange(KEYS.forecasts, count=2)
    sources = [orjson.loads(fields[b"json"])["freshness"]["source"] for _, fields in newest]
    assert sources == ["live", "backfill"]


def test_a_refit_with_no_lag_does_not_wait_for_its_own_bar(valkey):
    drive_panel(valkey.url, lambda sink: feed(sink, 80), with_model(refit_lag=0))
    assert valkey.client.hget(KEYS.meta, "bars") == b"80"


def test_a_panel_is_not_live_on_backfill_alone_nor_warming_up_again_after(valkey):
    async def drive(panel):
        for number, bar in enumerate(bars(48), 1):
            await panel.update(bar, backfill=number != 46)
            await panel.flush()
            states.append(decode_report(valkey.client.get(KEYS.status)).state)

    states = []
    drive_panel(valkey.url, drive)
    assert valkey.client.xlen(KEYS.forecasts) > 3
    assert states == 45 * ["warming_up"] + 3 * ["live"]


def test_a_slow_source_gets_its_snapshots_between_bars(valkey):
    clock = SkippingClock()

    async def drive(panel):
        await feed(panel, 12)
        await asyncio.sleep(0.05)
        assert not valkey.client.exists(KEYS.snapshots)
        clock.skipped = 101
        await feed(panel, 13)
        await until(lambda: valkey.client.exists(KEYS.snapshots))

    async def main():
        async with connect_url(valkey.url) as client, Worker(client, clock=clock) as worker:
            await worker.run(SPEC, drive)

    asyncio.run(main())


class HeldRefits:
    """Keeps a worker's refit thread busy until the event loop, if it is free to, lets go."""

    def __init__(self, worker):
        self._gate = threading.Event()
        self._holding = worker._refit_thread.submit(self._gate.wait, 10)

    def release_after(self, seconds):
        asyncio.get_running_loop().call_later(seconds, self._gate.set)

    @property
    def was_released_by_the_loop(self):
        return self._holding.result()


async def feed_until_a_refit_runs(worker, panel):
    await feed(panel, 50)
    held = HeldRefits(worker)
    while not panel.engine.running_refit:
        await feed(panel, panel.position.bars + 1)
    await panel.flush()
    assert not panel.engine.awaited_refit
    return held


def test_an_overdue_snapshot_waits_for_a_refit_without_blocking_the_loop(valkey, monkeypatch):
    async def main():
        async def drive(panel):
            held = await feed_until_a_refit_runs(worker, panel)
            due_at = panel.position
            monkeypatch.setattr(journal, "SNAPSHOT_EVERY", due_at.bars)
            held.release_after(0.05)
            await feed(panel, 90)
            await panel.flush()
            assert held.was_released_by_the_loop
            assert await worker.reader.snapshots("p") == [(due_at.bars, due_at.seq)]

        async with worker_at(valkey.url) as worker:
            await worker.run(SPEC, drive)

    asyncio.run(main())
    play(valkey.url, 100)
    assert_unbroken(valkey.client, 100)


def test_a_restore_waits_for_a_refit_without_blocking_the_loop_or_losing_the_lease(valkey):
    async def main():
        async def drive(panel):
            held = await feed_until_a_refit_runs(worker, panel)
            valkey.client.flushall()
            await panel.report("market_shut")
            await until(lambda: valkey.client.exists(KEYS.lease))
            valkey.client.delete(KEYS.lease)
            await until(lambda: valkey.client.exists(KEYS.lease))
            held.release_after(0)
            await panel.flush()
            assert held.was_released_by_the_loop
            assert len(await worker.reader.snapshots("p")) == 1

        async with worker_at(valkey.url) as worker:
            await worker.run(SPEC, drive)

    asyncio.run(main())
    play(valkey.url, 100)
    assert stored_forecasts(valkey.client)[-20:] == unbroken(100)[0][-20:]


def test_a_rebuilt_model_waits_for_its_refit_without_blocking_the_loop(valkey):
    spec = with_model(factors=1)
    engine = Engine(spec.symbols, spec.model)
    # The first fit starts some bars before the first forecast, so stop between the two.
    count = next(n for n, bar in enumerate(bars(80)) if engine.update(bar).forecast)
    play(valkey.url, count)

    async def main():
        async with worker_at(valkey.url) as worker:
            held = HeldRefits(worker)
            running = asyncio.create_task(worker.run(spec, lambda sink: feed(sink, count + 1)))
            await asyncio.wait([running], timeout=0.5)
            assert not running.done()
            held.release_after(0)
            await running
            assert held.was_released_by_the_loop

    asyncio.run(main())
    assert valkey.client.hkeys(KEYS.snapshots) == [b"%d-0" % count]

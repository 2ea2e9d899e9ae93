import time
from dataclasses import replace

import numpy as np
import orjson
import pytest

from craft_stream.errors import InputError
from craft_stream.market.bars import Bar
from craft_stream.market.times import SECOND
from craft_stream.store.worker_report import decode_report
from craft_stream.worker import pipeline as panel_module
from tests.support.workers import (
    KEYS,
    assert_unbroken,
    bars,
    drive_panel,
    feed,
    unbroken,
    until,
    with_model,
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
        await panel.committer.flush()
        await feed(panel, 70)
        await panel.committer.flush()
        await panel.report("market_shut", "until Monday")
        await panel.committer.flush()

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
                await panel.process(bad)
        await feed(panel, 50)

    drive_panel(valkey.url, drive)
    assert_unbroken(valkey.client, 50)


def test_the_report_carries_lag_latency_refits_and_drops(valkey):
    async def drive(panel):
        await feed(panel, 79)
        live = replace(bars(80)[-1], time=time.time_ns() - 100 * SECOND)
        await panel.process(live, counters={"late": np.int64(3)})
        await panel.committer.flush()

    drive_panel(valkey.url, drive)

    report = decode_report(valkey.client.get(KEYS.status))
    assert report.counters == {"late": 3}
    assert 100 <= report.tick_lag < 200
    assert sum(report.latency.counts) == 80 and report.latency.sum > 0
    assert sum(report.refit_time.counts) >= 2


def test_a_backfilled_forecast_is_marked_as_one(valkey):
    async def drive(panel):
        for number, bar in enumerate(bars(50), 1):
            await panel.process(bar, backfill=number < 50)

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
            await panel.process(bar, backfill=number != 46)
            await panel.committer.flush()
            states.append(decode_report(valkey.client.get(KEYS.status)).state)

    states = []
    drive_panel(valkey.url, drive)
    assert valkey.client.xlen(KEYS.forecasts) > 3
    assert states == 45 * ["warming_up"] + 3 * ["live"]


def test_a_slow_source_gets_its_snapshots_between_bars(valkey, monkeypatch):
    async def drive(panel):
        await feed(panel, 12)
        await until(lambda: valkey.client.exists(KEYS.snapshots))

    monkeypatch.setattr(panel_module, "_UNHURRIED_SECONDS", 0)
    monkeypatch.setattr(panel_module, "_LEISURELY_SECONDS", 0)
    drive_panel(valkey.url, drive)

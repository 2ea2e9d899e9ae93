"""A quiet market, a dead subscription, and telling them apart."""

import asyncio
import json
import time
from contextlib import asynccontextmanager

import numpy as np
import pytest

from craft_connectors import kraken
from craft_stream.market.ticks import Trade
from craft_stream.market.times import MILLISECOND, SECOND
from craft_stream.sources.live.venues import silence_monitor, venue_socket
from craft_stream.sources.live.venues.trade_rates import TradeRates
from tests.support.live import (
    assert_true_to_tape,
    following,
    in_loop,
)
from tests.support.venues import VENUES, Binance, Kraken, at, mock

BAR = 200 * MILLISECOND
BRISK = {"bar": "200ms", "grace": "50ms"}


@pytest.fixture(autouse=True)
def short_silences(monkeypatch):
    monkeypatch.setattr(silence_monitor, "SHORTEST_SILENCE", 0.2)
    monkeypatch.setattr(silence_monitor, "CHECK_SECONDS", 0.1)
    monkeypatch.setattr(venue_socket, "_PING_INTERVAL", 0.02)


def busy(kind, shared):
    return mock(kind, shared, 1, 0.25, every=10 * MILLISECOND)


@asynccontextmanager
async def in_real_time(venue):
    """The venue trades on, with Kraken's heartbeats."""

    async def play():
        origin = venue.now - time.monotonic_ns()
        while True:
            await asyncio.sleep(0.02)
            await venue.play(origin + time.monotonic_ns())
            if isinstance(venue, Kraken):
                await venue.send_raw('{"channel":"heartbeat"}')

    task = asyncio.create_task(play())
    try:
        yield
    finally:
        task.cancel()


@pytest.mark.parametrize(("kind", "dead"), [(Kraken, 2), *((kind, 1) for kind in VENUES)])
@in_loop
async def test_a_dead_subscription_is_found_by_rest_and_renewed(kind, dead, shared, valkey, caplog):
    async with busy(kind, shared) as venue, following(valkey, venue, **BRISK) as run:
        await venue.play(venue.now + SECOND)
        await run.bars(venue.now - 2 * BAR)
        venue.forget_subscription(*kind.pair[:dead])
        async with in_real_time(venue):
            await run.until(lambda: venue.connections > 1 and venue.subscribed() == set(kind.pair))
            bars = await run.bars(venue.now + 2 * BAR)
            assert (await run.counted("stall"))["refilled_trades"]
    assert "that the stream left out" in caplog.text
    assert_true_to_tape(bars[-1:], venue.tape, kind.pair, BAR)
    # Bars that went out without the symbol are followed by a gap.
    if any(np.isnan(bar.close[0]) for bar in bars):
        assert any(bar.after_gap for bar in bars)


@in_loop
async def test_heartbeats_do_not_vouch_for_a_silence_that_cannot_be_checked(shared, valkey):
    async with busy(Kraken, shared) as venue, following(valkey, venue, **BRISK) as run:
        await venue.play(venue.now + SECOND)
        await run.bars(venue.now - 2 * BAR)
        venue.broken["trades"] = 503
        venue.forget_subscription(*venue.pair)
        async with in_real_time(venue):
            status = await run.status(lambda s: "far longer than is usual" in s.report.detail)
            await asyncio.sleep(3 * BAR / SECOND)
            later = await run.reader.status("default")
    assert status.report.state == later.report.state == "stale"
    assert later.position.time == status.position.time


@pytest.mark.parametrize("kind", [Binance, Kraken])
@in_loop
async def test_a_lull_that_rest_bears_out_keeps_the_connection(kind, shared, valkey):
    venue = busy(kind, shared)
    venue.tape = [trade for trade in venue.tape if trade.time < venue.now + SECOND]
    async with venue, following(valkey, venue, feed_timeout="200ms", **BRISK) as run:
        await venue.play(venue.now + SECOND)
        await run.bars(venue.now - 2 * BAR)
        asked = len(venue.requests)
        async with in_real_time(venue):
            await run.until(lambda: len(venue.requests) >= asked + 4)
    assert venue.connections == 1


@in_loop
async def test_without_rest_a_silence_is_answered_by_reconnecting(shared, valkey, impatient):
    options = {"rest_url": "none", "feed_timeout": "200ms"} | BRISK
    async with busy(Binance, shared) as venue, following(valkey, venue, **options) as run:
        await venue.play(venue.now + SECOND)
        await run.until(lambda: venue.connections > 1)


def test_the_usual_lull_is_not_shortened_by_bursts():
    times = [lull * 40 * SECOND + burst * MILLISECOND for lull in range(9) for burst in range(20)]
    rates = TradeRates(["THIN"])
    rates.update([Trade("THIN", at(0) + time, 1.0) for time in times], 0.0)
    assert rates.of["THIN"].usual_lull == pytest.approx(40, rel=0.01)


@in_loop
async def test_krakens_maintenance_is_an_outage(shared, valkey, monkeypatch):
    monkeypatch.setattr(kraken, "_MAINTENANCE_RETRY_SECONDS", 0.05)
    async with mock(Kraken, shared) as venue, following(valkey, venue) as run:
        await venue.play(at(61.5))
        await run.bars(at(61))
        venue.system = "maintenance"
        await venue.send_raw(json.dumps(venue.greeting()[0]))
        status = await run.status(lambda status: "maintenance" in status.report.detail)
        await run.until(lambda: venue.connections > 2)
        venue.system, connections = "online", venue.connections
        await run.until(lambda: venue.connections > connections and venue.subscribed())
        await venue.play(at(63.5))
        assert_true_to_tape(await run.bars(at(63)), venue.tape, venue.pair)
    assert status.report.state == "feed_down"

"""An old forecast never passes for a fresh one, on the socket or over GET."""

import time

import pytest

from craft_stream.market.times import DAY
from tests.support.desk import eventually, in_loop, open_desk
from tests.support.redis_servers import RedisServer
from tests.support.workers import SkippingClock


async def verdicts(desk):
    """What a new subscriber, its status, the latest route and the list each say."""
    client = await desk.subscribe()
    forecast, status = await client.next("forecast"), await client.next("status")
    latest = (await desk.get("/v1/panels/main/forecast")).json()
    [listed] = (await desk.get("/v1/panels")).json()["panels"]
    await client.connection.close()
    assert listed["state"] == status["state"]
    fresh = {forecast["freshness"]["fresh"], latest["freshness"]["fresh"]}
    [agreed] = fresh | {status["fresh"], listed["fresh"]}
    return agreed, status["state"], forecast["freshness"]["source"]


@pytest.mark.parametrize(
    ("panel", "step", "expected"),
    [
        ({}, {}, (True, "live", "live")),
        ({}, {"backfill": True}, (False, "warming_up", "backfill")),
        ({"source": "replay"}, {}, (False, "live", "replay")),
        ({"start": time.time_ns() - DAY}, {}, (False, "stale", "live")),
    ],
)
@in_loop
async def test_only_a_current_live_bar_is_fresh(valkey, panel, step, expected):
    async with open_desk(valkey, stateless=True) as desk:
        await desk.panel(**panel).until(2, **step)
        assert await verdicts(desk) == expected


@in_loop
async def test_each_state_reaches_subscribers_and_a_dead_worker_shows(valkey):
    async with open_desk(valkey, heartbeat="50ms") as desk:
        panel = await desk.panel().until(1)
        client = await desk.subscribe()
        assert (await client.next("heartbeat"))["fresh"]
        for state, fresh in (("feed_down", False), ("market_shut", True), ("stale", False)):
            await panel.sink.report(state, "why")
            await client.next("status", state=state, detail="why", fresh=fresh)
            assert await verdicts(desk) == (fresh, state, "live")
        await panel.sink.report("live")
        await client.next("status", state="live", fresh=True)
        last_report = valkey.client.get("craft:{main}:status")
        await panel.stop()
        await client.next("status", state="feed_down", fresh=False)
        valkey.client.set("craft:{main}:status", last_report)  # all that a killed worker leaves
        await client.next("status", state="stale", detail="no worker is running this panel")
        assert (await client.next("heartbeat"))["state"] == "stale"
        assert await verdicts(desk) == (False, "stale", "live")


@in_loop
async def test_a_status_never_calls_a_stopped_panel_fresh(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel().until(1)
        await panel.sink.report("feed_down", "why")
        client = await desk.subscribe()
        await client.next("status", state="feed_down")
        await panel.step(2)
        await panel.sink.report("live")
        await client.next("status", state="live", seq=3)
    assert not any(s["fresh"] for s in client.of_type("status") if s["state"] == "feed_down")


@in_loop
async def test_a_forecast_expires_when_no_bar_follows(valkey):
    clock = SkippingClock()
    async with open_desk(valkey, clock=clock) as desk:
        await desk.panel().until(1)
        client = await desk.subscribe()
        await client.next("status", state="live", fresh=True)
        clock.skipped = 70
        await client.next("status", state="stale", detail="the next bar is overdue", fresh=False)
        assert await verdicts(desk) == (False, "stale", "live")


@in_loop
async def test_losing_redis_shows_and_the_stream_then_goes_on(tmp_path):
    async def is_ready(desk):
        return (await desk.get("/readyz")).status_code == 200

    with RedisServer(tmp_path, appendonly="yes", appendfsync="always") as server:
        async with open_desk(server, stateless=True) as desk:
            panel = await desk.panel().until(1)
            client = await desk.subscribe()
            await client.next("status", fresh=True)
            server.stop()
            lost = await client.next("status", state="stale", fresh=False)
            assert "Redis" in lost["detail"]
            assert (await (await desk.subscribe()).next())["freshness"]["fresh"] is False
            assert (await desk.get("/healthz")).status_code == 200
            assert not await is_ready(desk)
            assert (await desk.get("/v1/panels/main/forecast")).status_code == 503
            assert "craft_redis_up 0.0" in (await desk.get("/metrics")).text
            server.start()
            await eventually(lambda: is_ready(desk))
            await panel.step(3)
            await client.next("forecast", seq=4)
            assert client.seqs == [1, 2, 3, 4]


@in_loop
async def test_backfill_does_not_end_the_warm_up(valkey):
    async with open_desk(valkey) as desk:
        client, panel = await desk.subscribe(), desk.panel()
        await panel.step(0)
        await panel.sink.report("warming_up", "fetching candles")
        await panel.until(20, backfill=True)
        await client.next("forecast", seq=20)
        assert {status["state"] for status in client.of_type("status")} == {"warming_up"}

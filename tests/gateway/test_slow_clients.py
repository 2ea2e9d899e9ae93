"""A slow client delays nobody and loses nothing in silence; a replay in step waits for it."""

import asyncio
import socket

import numpy as np
import pytest
from websockets import ConnectionClosedError

from craft_stream.gateway.settings import StepSettings
from craft_stream.gateway.stream import channel
from tests.support.desk import eventually, in_loop, open_desk

WIDE = {"quantiles": np.arange(1, 100) / 100}  # 35 kB a message, so buffers fill soon


async def stalled(desk, query=""):
    """A stock client that reads nothing until the test asks it to."""
    raw = socket.socket()
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
    raw.connect(("127.0.0.1", desk.gateway.port))
    return await desk.subscribe(query, sock=raw, max_queue=1)


async def has_metric(desk, line):
    return line in (await desk.get("/metrics")).text


async def read_until_closed(client):
    with pytest.raises(ConnectionClosedError):
        await client.next("nothing")
    assert client.connection.close_code == 1013
    error = client.seen[-1]
    assert (error["code"], error["resume_after"]) == ("too_slow", client.seqs[-1])
    assert f"after={client.seqs[-1]}" in client.connection.close_reason
    assert client.seqs == list(range(1, len(client.seqs) + 1))


@in_loop
async def test_a_stalled_client_is_closed_with_a_point_to_resume_from(valkey):
    async with open_desk(valkey, stall_timeout="200ms") as desk:
        slow = await stalled(desk)
        await desk.panel(**WIDE).until(60)
        await eventually(lambda: has_metric(desk, "craft_slow_subscribers_closed_total 1.0"))
        await read_until_closed(slow)
        patient = await desk.serve()
        resumed = await desk.subscribe(f"after={slow.seqs[-1]}", gateway=patient)
        await resumed.next("forecast", seq=60)
        assert slow.seqs + resumed.seqs == list(range(1, 61))


@in_loop
async def test_one_behind_catches_up_from_redis_and_delays_nobody(valkey, monkeypatch):
    monkeypatch.setattr(channel, "_KEPT_ENTRIES", 4)
    async with open_desk(valkey, stall_timeout="10m") as desk:
        slow, healthy = await stalled(desk), await desk.subscribe()
        reading = asyncio.create_task(healthy.next("forecast", seq=60))
        await desk.panel(**WIDE).until(60)
        await reading
        assert min(s.cursor for s in desk.gateway._sessions.subscribers) < 50
        await slow.next("forecast", seq=60)
        assert slow.seqs == healthy.seqs == list(range(1, 61))


@in_loop
async def test_one_behind_what_redis_keeps_is_closed(valkey, monkeypatch):
    monkeypatch.setattr(channel, "_KEPT_ENTRIES", 4)
    async with open_desk(valkey, stall_timeout="10m") as desk:
        slow = await desk.subscribe("ack=true")
        panel = await desk.panel(keep=5).until(1)
        await slow.next("forecast")
        await panel.step(30)
        await slow.send("ack", seq=1)
        await read_until_closed(slow)


@in_loop
async def test_forecasts_that_redis_lost_are_a_gap_and_no_slowness(valkey):
    async with open_desk(valkey, stateless=True) as desk:
        await desk.panel().until(8)
        valkey.client.xdel("craft:{main}:forecasts", "4-0", "5-0")
        client = await desk.subscribe("after=0")
        await client.next("forecast", seq=8)
    assert client.seqs == [1, 2, 3, 6, 7, 8]
    assert [(gap["after"], gap["next"]) for gap in client.of_type("gap")] == [(3, 6)]


@in_loop
async def test_latest_only_is_told_of_each_skip(valkey):
    async with open_desk(valkey, stall_timeout="10ms") as desk:
        slow = await stalled(desk, "on_slow=latest")
        await desk.panel(**WIDE).until(60)
        await slow.next("forecast", seq=60)
    skipped = [seq for gap in slow.of_type("gap") for seq in range(gap["after"] + 1, gap["next"])]
    assert len(skipped) > 10
    assert sorted(slow.seqs + skipped) == list(range(1, 61))


async def replay(desk, panel, count):
    while len(panel.forecasts) < count:
        await desk.gateway.pacer.pace("main")
        await panel.step()


@pytest.mark.parametrize(("in_step", "wait_for"), [(False, 3), (True, 2)])
@in_loop
async def test_a_replay_waits_for_its_subscribers(valkey, in_step, wait_for):
    """A screen counts among them, unless the replay is in step."""
    async with open_desk(valkey, step=StepSettings(wait_for=wait_for, in_step=in_step)) as desk:
        panel = desk.panel(source="replay")
        playing = asyncio.create_task(replay(desk, panel, 5))
        first, paused = await desk.subscribe(), await desk.subscribe("paused=true")
        screen = await desk.subscribe("on_slow=latest")
        for client in (first, paused, screen):
            await client.ask("analogs")
        assert panel.bars == []
        await paused.send("start")
        await playing
        for client in (first, paused):
            await client.next("forecast", seq=5)
            assert client.seqs == [1, 2, 3, 4, 5]


@in_loop
async def test_in_step_the_next_bar_waits_for_the_ack(valkey):
    async with open_desk(valkey, step=StepSettings(in_step=True)) as desk:
        panel = desk.panel(source="replay")
        playing = asyncio.create_task(replay(desk, panel, 20))
        await desk.subscribe("on_slow=latest&ack=true")
        client = await desk.subscribe("ack=true")
        for seq in range(1, 6):
            await client.next("forecast", seq=seq)
            assert (await client.ask("analogs"))["seq"] == len(panel.forecasts) == seq
            await client.send("ack", seq=seq)
        await client.connection.close()
        await playing  # it goes on when its subscribers leave


@in_loop
async def test_in_step_a_client_that_sends_nothing_sees_every_bar(valkey, monkeypatch):
    monkeypatch.setattr(channel, "_KEPT_ENTRIES", 2)
    async with open_desk(valkey, step=StepSettings(in_step=True), stall_timeout="10ms") as desk:
        panel = desk.panel(source="replay", keep=2, **WIDE)
        playing = asyncio.create_task(replay(desk, panel, 60))
        slow = await stalled(desk)
        await eventually(
            lambda: any(s.socket.unsent_bytes for s in desk.gateway._sessions.subscribers)
        )
        await asyncio.wait([playing], timeout=0.3)
        assert len(panel.forecasts) < 50
        await slow.next("forecast", seq=60)
        assert slow.seqs == list(range(1, 61))
        await playing

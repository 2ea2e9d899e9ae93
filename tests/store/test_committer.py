"""Commits, and what Redis can do to them. Each run must end equal to an unbroken one."""

import asyncio
import shutil
from dataclasses import replace
from itertools import count

import pytest

from craft_stream.errors import InputError
from craft_stream.store import committer, connection, settings, write_buffer
from craft_stream.store.committer import MAX_PENDING_BARS
from craft_stream.store.reader import Reader
from craft_stream.store.worker_report import decode_report
from craft_stream.worker.worker import Worker
from tests.support.lossy_proxy import LossyProxy
from tests.support.redis_servers import KINDS, RedisServer
from tests.support.workers import (
    KEYS,
    SPEC,
    assert_unbroken,
    bars,
    drive_panel,
    feed,
    frequent_snapshots,
    play,
    running,
    stored_counts,
    stored_forecasts,
    unbroken,
    until,
    worker_at,
)


def report_in(server):
    return decode_report(server.client.get(KEYS.status))


def test_hgetall_equals_the_engines_counts_after_every_commit(any_redis):
    async def drive(panel):
        for bar in bars(165):
            await panel.update(bar)
            await panel.flush()
            assert stored_counts(any_redis.client) == panel.engine.counts()

    drive_panel(any_redis.url, drive)
    assert_unbroken(any_redis.client, 165)


def test_streams_and_snapshots_are_bounded(valkey):
    with frequent_snapshots():
        play(valkey.url, 230, replace(SPEC, keep_forecasts=7))

    assert stored_forecasts(valkey.client) == unbroken(230)[0][-7:]
    assert valkey.client.xlen(KEYS.bars) == 200
    assert valkey.client.hlen(KEYS.snapshots) == 2


def test_large_forecasts_and_snapshots_are_bounded_in_bytes(valkey, monkeypatch):
    """The bounds are scaled down to a few of this panel's small messages."""
    size = len(unbroken(110)[0][-1])
    monkeypatch.setattr(committer, "MAX_PENDING_BYTES", 5 * size)
    monkeypatch.setattr(committer, "BYTES_PER_COMMIT", size // 2)
    monkeypatch.setattr(write_buffer, "_KEPT_SNAPSHOT_BYTES", 1000)
    waiting = []

    async def drive(panel):
        await feed(panel, 60)
        await panel.flush()
        for bar in bars(110)[60:]:
            await panel.enqueue(bar)
            waiting.append(panel.pending_bars)

    with frequent_snapshots():
        drive_panel(valkey.url, drive, SPEC)

    assert 4 <= max(waiting) <= 6
    assert valkey.client.hlen(KEYS.snapshots) == 1
    assert_unbroken(valkey.client, 110)


def test_a_consumer_group_reads_forecasts_by_seq_across_a_restart(any_redis):
    play(any_redis.url, 50)
    any_redis.client.xgroup_create(KEYS.forecasts, "risk", "0")
    play(any_redis.url, 60)

    [(_, entries)] = any_redis.client.xreadgroup("risk", "one", {KEYS.forecasts: ">"})
    assert [name for name, _ in entries] == [
        b"%d-0" % n for n in range(1, len(unbroken(60)[0]) + 1)
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_a_lost_reply_never_counts_twice(tmp_path, kind):
    async def main(server):
        commits = count()
        async with LossyProxy(server.port).serving() as proxy, worker_at(proxy.url) as worker:
            # Two in a row, so that the client's own retry is not always enough.
            proxy.loses = lambda request: b"XADD" in request and next(commits) % 5 in (1, 2)
            await worker.run(SPEC, lambda sink: feed(sink, 100, pause=0.002))
        assert proxy.lost >= 2

    with RedisServer(tmp_path, kind) as server:
        asyncio.run(main(server))
        assert_unbroken(server.client, 100)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("comes_back", ["whole", "behind", "empty"])
def test_a_restart_of_redis_loses_nothing(tmp_path, kind, comes_back, caplog, monkeypatch):
    monkeypatch.setattr(write_buffer, "_RESEND_SECONDS", 600)
    server = RedisServer(tmp_path / "redis", kind, appendonly="yes")
    log, copy = server.folder / "appendonlydir", tmp_path / "copy"

    async def drive(panel):
        await feed(panel, 45)
        await panel.flush()
        shutil.copytree(log, copy)
        await feed(panel, 55)
        await panel.flush()
        server.kill()
        await feed(panel, 65)
        await until(lambda: "Retrying" in caplog.text)
        if comes_back != "whole":
            shutil.rmtree(log)
        if comes_back == "behind":
            copy.rename(log)
        server.start()
        await feed(panel, 75)

    with server:
        drive_panel(server.url, drive)
        assert_unbroken(server.client, 75)
        assert server.client.smembers("craft:panels") == {b"p"}
        play(server.url, 80)
        assert_unbroken(server.client, 80)
    said = {"behind": "came back with 45 of 55 bars", "empty": "came back empty"}
    assert said[comes_back] in caplog.text if comes_back in said else "came back" not in caplog.text


def test_an_idle_owner_notices_that_redis_was_emptied(valkey):
    async def drive(panel):
        await feed(panel, 60)
        await panel.flush()
        valkey.client.flushall()
        await until(lambda: valkey.client.exists(KEYS.meta))

    drive_panel(valkey.url, drive)
    assert int(valkey.client.hget(KEYS.meta, "seq")) == len(unbroken(60)[0])


def test_a_stall_fills_a_bounded_buffer_then_holds_the_source(any_redis, monkeypatch, caplog):
    async def drive(panel):
        await feed(panel, 10)
        async with running(feed(panel, 280)) as [feeding]:
            with any_redis.stalled():
                await until(lambda: panel.pending_bars == MAX_PENDING_BARS)
                await until(lambda: "Retrying" in caplog.text)
                assert panel.pending_bars == MAX_PENDING_BARS
                assert not feeding.done()
            await feeding

    monkeypatch.setattr(connection, "TIMEOUT_SECONDS", 0.5)
    drive_panel(any_redis.url, drive)
    assert_unbroken(any_redis.client, 280)


def test_a_full_redis_takes_no_half_commit_and_the_panel_says_why(any_redis):
    async def main():
        async def drive(panel):
            await feed(panel, 50)
            await panel.flush()
            any_redis.client.config_set("maxmemory", 1)
            await feed(panel, 80)
            await until(lambda: report_in(any_redis).blocked)

            status = await Reader(client).status("p")
            assert status.alive and "maxmemory" in status.report.blocked
            assert_unbroken(any_redis.client, 50)
            any_redis.client.config_set("maxmemory", 0)

        async with connection.connect_url(any_redis.url) as client, Worker(client) as worker:
            await worker.run(SPEC, drive)

    asyncio.run(main())
    assert_unbroken(any_redis.client, 80)
    assert not report_in(any_redis).blocked
    assert report_in(any_redis).redis_retries


@pytest.mark.parametrize("key", [KEYS.forecasts, KEYS.bars])
def test_a_foreign_entry_stops_the_panel_and_nothing_is_half_committed(any_redis, key):
    def record():
        return [any_redis.client.dump(one) for one in (KEYS.forecasts, KEYS.bars, KEYS.counts)]

    async def drive(panel):
        await feed(panel, 50)
        await panel.flush()
        any_redis.client.xadd(key, {"json": "{}"})
        before.extend(record())
        await feed(panel, 60)

    before = []
    with pytest.raises(InputError, match="another program"):
        drive_panel(any_redis.url, drive)
    assert record() == before


@pytest.mark.parametrize(("given", "kept"), [({}, 5), ({"keep_forecasts": 20}, 20)])
def test_kept_forecasts_are_bounded_in_bytes_unless_a_number_is_given(
    valkey, monkeypatch, given, kept
):
    monkeypatch.setattr(settings, "KEPT_FORECAST_BYTES", 6 * len(unbroken(70)[0][-1]))
    panel = settings.PanelSettings.parse(given)
    spec = replace(SPEC, keep_forecasts=panel.keep_forecasts, keep_bytes=panel.keep_bytes)
    drive_panel(valkey.url, lambda pipeline: feed(pipeline, 70), spec)
    assert valkey.client.xlen(KEYS.forecasts) == kept

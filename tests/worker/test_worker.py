import asyncio
import signal
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import redis

from craft_stream.errors import InputError, ServiceError
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.store import committer
from craft_stream.store.keys import panel_keys
from craft_stream.store.worker_report import decode_report
from craft_stream.worker import ownership
from craft_stream.worker import worker as worker_module
from tests.support.redis_servers import KINDS, redis_cluster
from tests.support.workers import (
    KEYS,
    SPEC,
    assert_unbroken,
    drive_panel,
    feed,
    play,
    running,
    stored_counts,
    unbroken,
    until,
    worker_at,
)


@pytest.fixture
def brisk(monkeypatch):
    monkeypatch.setattr(ownership, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(committer, "_RENEW_SECONDS", 0.05)


def feed_and_stay(count):
    async def drive(sink):
        await feed(sink, count)
        await asyncio.Event().wait()

    return drive


def stored_bars(client, keys=KEYS):
    return int(client.hget(keys.meta, "bars") or 0)


def test_a_standby_carries_on_when_the_owner_is_stopped(any_redis, brisk, caplog):
    async def main():
        async with worker_at(any_redis.url) as first, worker_at(any_redis.url) as second:
            async with running(first.run(SPEC, feed_and_stay(50))):
                await until(lambda: stored_bars(any_redis.client) == 50)
                waiting = asyncio.create_task(second.run(SPEC, lambda sink: feed(sink, 70)))
                await until(lambda: "standing by" in caplog.text)
                assert stored_bars(any_redis.client) == 50
            await waiting

    caplog.set_level("INFO")
    asyncio.run(main())
    assert_unbroken(any_redis.client, 70)


def test_a_paused_owner_is_succeeded_and_cannot_write_when_it_wakes(valkey, tmp_path):
    """Real processes and the real lease time."""
    log, client = tmp_path / "log", valkey.client
    command = [sys.executable, "-m", "tests.support.worker_process", valkey.url, "100000"]

    async def main():
        async def succeed(sink):
            owner.send_signal(signal.SIGCONT)
            await until(lambda: "standing by" in log.read_text())
            await feed(sink, total)
            owner.terminate()
            await asyncio.to_thread(owner.wait)

        async with worker_at(valkey.url) as standing_by:
            await until(lambda: stored_bars(client) > 45)
            owner.send_signal(signal.SIGSTOP)
            assert 0 < client.pttl(KEYS.lease) <= 1000 * (10 - ownership.POLL_SECONDS - 2)
            total = stored_bars(client) + 20
            await standing_by.run(SPEC, succeed)
        return total

    root = Path(__file__).parents[2]
    with log.open("w") as errors, subprocess.Popen(command, stderr=errors, cwd=root) as owner:
        try:
            total = asyncio.run(main())
        finally:
            owner.kill()

    assert owner.returncode == 0
    assert "another worker took over" in log.read_text()
    assert_unbroken(client, total)


@pytest.mark.parametrize("kind", KINDS)
def test_workers_share_panels_on_a_cluster_and_inherit_each_others(tmp_path, kind, brisk):
    specs = [replace(SPEC, name=name) for name in ("alpha", "beta", "gamma", "delta", "eps")]
    keys = [panel_keys(spec.name) for spec in specs]
    available = 45

    async def drive(sink):
        while True:
            await feed(sink, available)
            await asyncio.sleep(0.02)

    async def reach(client, count):
        nonlocal available
        available = count
        await until(lambda: all(stored_bars(client, one) == count for one in keys))

    def shares(client):
        return sorted(Counter(client.hget(one.lease, "worker") for one in keys).values())

    async def main(url, client):
        async with worker_at(url) as first, worker_at(url) as second:
            async with running(*(first.run(spec, drive) for spec in specs)) as tasks:
                await reach(client, 45)
                async with running(*(second.run(spec, drive) for spec in specs)):
                    await until(lambda: (first.load, second.load) == (3, 2))
                    await reach(client, 50)
                    assert shares(client) == [2, 3]
                    for task in tasks:
                        task.cancel()
                    await until(lambda: second.load == 5)
                    await reach(client, 55)
            assert await first.reader.panels() == sorted(spec.name for spec in specs)

    with redis_cluster(tmp_path, kind) as nodes:
        client = redis.RedisCluster.from_url(nodes[0].url, protocol=2)
        asyncio.run(main(nodes[1].url, client))

        assert all(node.client.keys("craft:{*") for node in nodes)
        forecasts, counts = unbroken(55)
        for one in keys:
            names = [name for name, _ in client.xrange(one.forecasts)]
            assert names == [b"%d-0" % seq for seq in range(1, len(forecasts) + 1)]
            assert stored_counts(client, one) == counts


def test_after_a_wipe_a_standby_lets_the_owner_restore_the_panel(valkey, caplog, monkeypatch):
    async def main():
        async with (
            worker_at(valkey.url) as first,
            worker_at(valkey.url) as second,
            running(first.run(SPEC, feed_and_stay(50))),
        ):
            await until(lambda: stored_bars(valkey.client) == 50)
            epoch = (await first.reader.meta("p")).definition.epoch
            async with running(second.run(SPEC, feed_and_stay(0))):
                await until(lambda: "standing by" in caplog.text)
                valkey.client.flushall()
                await until(lambda: stored_bars(valkey.client) == 50)
                assert (await first.reader.meta("p")).definition.epoch == epoch
                assert (first.load, second.load) == (1, 0)

    monkeypatch.setattr(ownership, "POLL_SECONDS", 0.05)  # so that it looks before the owner does
    caplog.set_level("INFO")
    asyncio.run(main())


def test_a_failing_source_keeps_its_bars_says_why_and_frees_the_lease(valkey):
    async def drive(sink):
        await feed(sink, 50)
        raise ServiceError("the venue refused the key")

    with pytest.raises(ServiceError, match="refused the key"):
        drive_panel(valkey.url, drive)

    assert_unbroken(valkey.client, 50)
    report = decode_report(valkey.client.get(KEYS.status))
    assert (report.state, report.detail) == ("feed_down", "the venue refused the key")
    assert not valkey.client.exists(KEYS.lease)


def test_a_stop_does_not_wait_for_ever_on_a_missing_redis(valkey, monkeypatch, caplog):
    async def main():
        async def drive(panel):
            await feed(panel, 5)
            await panel.flush()
            valkey.kill()
            await feed_and_stay(8)(panel)

        async with worker_at(valkey.url) as worker, running(worker.run(SPEC, drive)):
            await until(lambda: "Retrying" in caplog.text)

    monkeypatch.setattr(worker_module, "_STOP_SECONDS", 0.1)
    asyncio.run(main())
    assert "bars were not committed" in caplog.text


def test_a_worker_waits_for_a_redis_that_went_away_before_it_began(valkey, caplog):
    async def main():
        async with worker_at(valkey.url) as worker:
            valkey.stop()
            async with running(worker.run(SPEC, lambda sink: feed(sink, 50))) as [task]:
                await until(lambda: "Retrying" in caplog.text)
                valkey.start()
                await task

    asyncio.run(main())
    assert_unbroken(valkey.client, 50)


def test_a_portfolio_of_unknown_symbols_is_refused_before_any_bar(valkey):
    portfolios = PortfolioSettings.parse({"portfolios": {"desk": {"weights": {"C": 1.0}}}})
    with pytest.raises(InputError, match="unknown symbol 'C'"):
        play(valkey.url, 50, replace(SPEC, portfolios=portfolios))
    assert not valkey.client.keys()

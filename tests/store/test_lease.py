import asyncio
import os
import subprocess

import pytest

from craft_stream.store.connection import connect_url
from craft_stream.store.lease import Lease, LeaseLost, OtherWorker, new_worker_id
from tests.support.redis_servers import redis_cluster
from tests.support.workers import KEYS


def with_leases(server, scenario, first="first"):
    async def main():
        async with connect_url(server.url) as client:
            await scenario(Lease(client, "p", first), Lease(client, "p", "second"))

    asyncio.run(main())


async def adopt(lease):
    assert await lease.claim() is None
    reply = await lease.transact([("HSET", KEYS.meta, "fence", lease.fence)], 0, "adopt")
    assert reply.verdict == "done"


def test_an_old_owner_stays_fenced_off_after_its_successor_has_gone(any_redis):
    async def scenario(first, second):
        await adopt(first)
        assert await second.claim() == OtherWorker("first", 0)
        any_redis.client.delete(KEYS.lease)
        assert await second.claim() is None
        with pytest.raises(LeaseLost):
            await first.transact([("SET", KEYS.status, "late")], 0)

        await adopt(second)
        await second.release()
        for mode in ("commit", "restore", "adopt"):
            with pytest.raises(LeaseLost):
                await first.transact([("SET", KEYS.status, "late")], 0, mode)
        assert not any_redis.client.exists(KEYS.status, KEYS.lease)

    with_leases(any_redis, scenario)


def test_a_lapsed_lease_that_nobody_took_is_simply_renewed(any_redis):
    async def scenario(first, second):
        await adopt(first)
        any_redis.client.delete(KEYS.lease)
        assert (await first.transact([], 0, load=4)).verdict == "done"
        assert await second.claim() == OtherWorker("first", 4)
        assert 0 < any_redis.client.pttl(KEYS.lease) <= 6000

    with_leases(any_redis, scenario)


def test_only_the_holder_can_release_and_a_successor_comes_first(any_redis):
    async def scenario(first, second):
        await adopt(first)
        await second.release()
        await second.claim(2, asking=True)
        successor = (await first.transact([], 0)).successor
        assert successor == OtherWorker("second", 2)

        await first.release(successor)
        assert (await first.claim()).worker == "second"
        assert await second.claim() is None
        assert second.fence > first.fence

    with_leases(any_redis, scenario)


def test_a_dead_neighbour_is_succeeded_at_once_but_not_a_live_one(valkey):
    with subprocess.Popen(["sleep", "100"]) as neighbour:
        name = new_worker_id().replace(f":{os.getpid()}:", f":{neighbour.pid}:")

        async def scenario(first, second):
            await adopt(first)
            assert await second.claim() is not None
            neighbour.kill()
            neighbour.wait()
            assert await second.claim() is None

        try:
            with_leases(valkey, scenario, name)
        finally:
            neighbour.kill()


def test_a_script_is_loaded_while_another_node_of_the_cluster_is_down(tmp_path):
    async def main(nodes):
        async with connect_url(nodes[0].url) as client:
            home = client.get_node_from_key(KEYS.lease).port
            next(node for node in nodes if node.port != home).kill()
            await adopt(Lease(client, "p", "first"))

    with redis_cluster(tmp_path) as nodes:
        asyncio.run(main(nodes))

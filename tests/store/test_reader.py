import asyncio

import numpy as np
import pytest

from craft_stream.store.connection import RedisAway, connect_url
from craft_stream.store.reader import Reader
from tests.support.workers import SPEC, bars, play, running, unbroken


def read(server, scenario):
    async def main():
        async with connect_url(server.url) as client:
            await scenario(Reader(client))

    asyncio.run(main())


def seqs(forecasts):
    return [seq for seq, _ in forecasts]


def test_what_a_gateway_reads(any_redis):
    play(any_redis.url, 60)
    last = len(unbroken(60)[0])

    async def scenario(reader):
        assert await reader.panels() == ["p"]
        assert await reader.status("other") is None
        status = await reader.status("p")
        assert (status.alive, status.report.state) == (False, "ended")
        assert (status.position.bars, status.position.seq) == (60, last)
        assert status.definition.model_settings() == SPEC.model
        assert seqs(await reader.forecasts("p", 3, 2)) == [4, 5]
        assert await reader.forecasts("p", 10**30, 2) == []
        assert seqs(await reader.newest("p", 2)) == [last - 1, last]
        assert await reader.tail("p", last, seconds=0) == []
        recent = await reader.recent_bars("p", 3)
        np.testing.assert_array_equal([b.close for b in recent], [b.close for b in bars(60)[-3:]])

    read(any_redis, scenario)


def test_tail_returns_when_a_forecast_is_committed(valkey):
    async def scenario(reader):
        async with running(asyncio.to_thread(play, valkey.url, 41)) as [playing]:
            while not (found := await reader.tail("p", 0)):
                pass
            await playing
        assert found[0][0] == 1

    read(valkey, scenario)


def test_a_missing_server_is_one_kind_of_error(valkey):
    async def scenario(reader):
        valkey.kill()
        for asking in (reader.ping, lambda: reader.status("p"), lambda: reader.tail("p", 0)):
            with pytest.raises(RedisAway):
                await asking()

    read(valkey, scenario)


def test_a_cancellation_is_never_swallowed(valkey):
    async def scenario(reader):
        async def poll():
            while True:
                await reader.ping()

        for turns in range(1, 20):
            polling = asyncio.create_task(poll())
            for _ in range(turns):
                await asyncio.sleep(0)
            polling.cancel()
            await asyncio.wait([polling], timeout=20)
            assert polling.cancelled()

    read(valkey, scenario)

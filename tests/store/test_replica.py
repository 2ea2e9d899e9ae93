import asyncio

from craft_stream.protocol.freshness import without_freshness
from craft_stream.store.connection import connect_url
from craft_stream.store.reader import Reader
from craft_stream.store.replica import Replica
from tests.support.workers import (
    SPEC,
    frequent_snapshots,
    play,
    stored_forecasts,
    unbroken,
    with_model,
)


def reproduced(server, seqs, spec=SPEC):
    async def main():
        async with connect_url(server.url) as client:
            replica = Replica(Reader(client), "p")
            return [await replica.forecast_at(seq) for seq in seqs]

    # Encoded only at the end: a forecast must stay valid while the replica rolls on.
    return [one and without_freshness(spec.encode(one)) for one in asyncio.run(main())]


def test_recent_forecasts_are_reproduced_exactly_in_any_order(valkey):
    with frequent_snapshots():
        play(valkey.url, 230)
    expected = unbroken(230)[0]
    last = len(expected)
    seqs = [last - 50, last - 49, last - 49, last, last - 3]

    assert reproduced(valkey, seqs) == [expected[seq - 1] for seq in seqs]
    assert reproduced(valkey, [-1, 0, 1, last + 1]) == [None] * 4


def test_a_young_panel_needs_no_snapshot(any_redis):
    assert reproduced(any_redis, [1]) == [None]
    play(any_redis.url, 60)
    assert reproduced(any_redis, [1, 9]) == [unbroken(60)[0][0], unbroken(60)[0][8]]


def test_forecasts_from_before_a_rebuild_are_not_passed_off(valkey):
    play(valkey.url, 60)
    play(valkey.url, 62, with_model(factors=1))
    stored = stored_forecasts(valkey.client)

    found = reproduced(valkey, [len(stored) - 2, len(stored)], with_model(factors=1))
    assert found == [None, stored[-1]]

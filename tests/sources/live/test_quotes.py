"""Feeds that give a bid and an ask in place of trades."""

import asyncio
import json

from websockets.asyncio.server import serve

from craft_stream import Feed, Quote
from tests.support.live import (
    assert_true_to_tape,
    in_loop,
    plans,
    running,
)
from tests.support.venues import at, make_tape

PAIR = ("EURUSD", "USDJPY")
MIDS = [t._replace(price=round(t.price * 8) / 8, size=0.0) for t in make_tape(PAIR, 4)]
BAD = [(101, 99), (None, 100), (100, 0), (float("nan"), 100)]


class QuoteFeed(Feed):
    def parse(self, frame):
        yield Quote(**json.loads(frame))


def quotes():
    """Spreads from nothing up, around prices that a float holds exactly."""
    for number, mid in enumerate(MIDS):
        half_spread = number % 3 / 16
        sides = [(mid.price - half_spread, mid.price + half_spread), *BAD * (number == 20)]
        for bid, ask in sides:
            yield {"symbol": mid.symbol, "time": mid.time, "bid": bid, "ask": ask}


async def assert_mid_prices(run):
    assert_true_to_tape((await run.bars(at(3)))[1:], MIDS, PAIR)
    counters = await run.counted("crossed_quote")
    assert [counters[c] for c in ("crossed_quote", "one_sided_quote", "bad_frame")] == [1, 3, 0]


@in_loop
async def test_a_feed_of_ones_own(valkey):
    async def desk(socket):
        await asyncio.sleep(0.1)
        for quote in quotes():
            await socket.send(json.dumps(quote))
        await socket.wait_closed()

    async with serve(desk, "127.0.0.1", 0) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with running(
            valkey, plans(feed=f"{__name__}:QuoteFeed", feed_url=url, symbols=PAIR)
        ) as run:
            await assert_mid_prices(run)


@in_loop
async def test_a_redis_stream(valkey):
    for quote in quotes():
        valkey.client.xadd(
            "ticks", {key: value for key, value in quote.items() if value is not None}
        )
    async with running(valkey, plans(redis=valkey.url, feed="redis", symbols=PAIR)) as run:
        await assert_mid_prices(run)

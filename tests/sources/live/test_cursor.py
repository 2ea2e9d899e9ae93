"""Cursors that earlier releases stored.

The files in stored/ were written by release 134afdf, following the mock Binance and a Redis stream
of ``make_tape``'s invented trades.
"""

from pathlib import Path

import orjson
import pytest

from craft_stream.errors import InputError
from craft_stream.market.times import format_time
from craft_stream.sources.live.cursor import Checkpoint, decode_cursor, encode_cursor
from craft_stream.store.keys import panel_keys
from tests.store.stored.write import load
from tests.support.live import (
    assert_true_to_tape,
    assert_unbroken,
    following,
    in_loop,
    plans,
    running,
)
from tests.support.venues import Binance, at, make_tape, mock

STORED = Path(__file__).with_name("stored")
KEYS = panel_keys("default")
PAIR = ("BTC-USD", "ETH-USD")


def restore(server, name):
    """Gives the seq of the last stored forecast."""
    load(server.client, STORED / name)
    [(_, fields)] = server.client.xrevrange(KEYS.forecasts, count=1)
    return orjson.loads(fields.popitem()[1])["seq"]


def assert_resumed(forecasts, last_seq, first_new_bar, log):
    seqs = [forecast["seq"] for forecast in forecasts]
    assert seqs == list(range(seqs[0], seqs[-1] + 1))
    assert forecasts[seqs.index(last_seq + 1)]["time"] == format_time(first_new_bar)
    assert "upgraded to model version" in log and "rebuilt" not in log


@in_loop
async def test_a_venue_panel_resumes_inside_its_open_bar(shared, valkey, caplog):
    caplog.set_level("INFO")
    last_seq = restore(valkey, "binance-cursor-1.jsonl")
    async with mock(Binance, shared, now=63.2) as venue, following(valkey, venue) as run:
        await venue.play(at(65.5))
        bars, forecasts = await run.bars(at(65)), await run.forecasts()
        assert (await run.counted("refilled_trades"))["duplicate"] >= 3
    assert_resumed(forecasts, last_seq, at(63), caplog.text)
    assert all(kind == "trades" and "fromId" in query for kind, query, _ in venue.requests)
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, venue.pair)


@in_loop
async def test_a_redis_panel_resumes_at_its_offset(valkey, caplog):
    caplog.set_level("INFO")
    last_seq = restore(valkey, "redis-cursor-1.jsonl")
    tape, pipe = make_tape(PAIR, 51), valkey.client.pipeline()
    for number, t in enumerate(tape, 1):
        fields = {"symbol": t.symbol, "price": t.price, "size": t.size, "time": t.time}
        pipe.xadd("ticks", fields, id=f"{number}-0")
    pipe.execute()
    async with running(valkey, plans(redis=valkey.url, feed="redis", symbols=PAIR)) as run:
        bars, forecasts = await run.bars(at(50)), await run.forecasts()
    assert_resumed(forecasts, last_seq, at(41), caplog.text)
    assert_unbroken(bars)
    assert_true_to_tape(bars, tape, PAIR)


def test_an_old_cursor_is_written_again_by_name_and_its_fields_are_checked(valkey):
    restore(valkey, "binance-cursor-1.jsonl")
    old = valkey.client.hget(KEYS.meta, "cursor")
    [plan] = plans(feed="binance", feed_url="ws://127.0.0.1:0", symbols=Binance.pair)
    builder, position, counters = decode_cursor(plan, old, at(62))
    new = encode_cursor(counters, Checkpoint(builder.state(), position))
    by_name = orjson.loads(new)["builder"]["symbols"]
    by_position = orjson.loads(old)["builder"]["symbols"]
    assert list(map(list, zip(*by_name.values(), strict=True))) == by_position
    assert decode_cursor(plan, new, at(62)).position == position
    for name in (b"complete_until", b"counters", b"closed_until"):
        with pytest.raises(InputError, match="stored"):
            decode_cursor(plan, new.replace(b'"%s"' % name, b'"renamed"'), at(62))

"""Ticks from a Redis Stream."""

import time

import numpy as np
import orjson
import pytest

from craft_connectors import redis_stream
from craft_stream.errors import InputError
from craft_stream.market.times import HOUR, MILLISECOND, MINUTE, SECOND, format_time
from craft_stream.store.keys import panel_keys
from tests.support.live import assert_true_to_tape, assert_unbroken, in_loop, plans, running
from tests.support.redis_servers import RedisServer
from tests.support.venues import at, make_tape

PAIR = ("BTC-USD", "ETH-USD")
TAPE = make_tape(PAIR, 51)


def write(server, start, end, stream="ticks"):
    pipe = server.client.pipeline()
    for t in TAPE:
        if at(start) <= t.time < at(end):
            fields = {"symbol": t.symbol, "price": t.price, "size": t.size}
            pipe.xadd(stream, fields | {"time": format_time(t.time)})
    pipe.execute()


def stream_plans(server, **values):
    return plans(redis=server.url, **{"feed": "redis", "symbols": PAIR} | values)


@in_loop
async def test_a_restart_neither_skips_nor_repeats_a_tick(any_redis, monkeypatch):
    monkeypatch.setattr(redis_stream, "_PAGE", 70)
    # Each run stops as soon as it has reached its bar, often inside a page that holds several.
    for written, reached in [((0, 10.5), 3), ((10.5, 20.3), 20), ((20.3, 51), 27), ((51, 51), 50)]:
        write(any_redis, *written)
        async with running(any_redis, stream_plans(any_redis)) as run:
            bars = await run.bars(at(reached))
            forecasts = await run.forecasts()
    assert len(bars) == 50 and [f["seq"] for f in forecasts] == list(range(1, len(forecasts) + 1))
    assert {f["freshness"]["source"] for f in forecasts} == {"backfill"}
    assert_unbroken(bars)
    assert_true_to_tape(bars, TAPE, PAIR)


@in_loop
async def test_it_merges_cryptofeeds_stream_per_symbol(valkey, monkeypatch):
    monkeypatch.setattr(redis_stream, "_PAGE", 50)
    tape = [t for t in TAPE if t.time < at(20.5) and (t.symbol == PAIR[0] or t.id % 4 == 0)]
    pipe = valkey.client.pipeline()
    for t in tape:
        fields = {"exchange": "COINBASE", "symbol": t.symbol, "side": "buy", "amount": t.size}
        fields |= {"price": t.price, "id": t.id, "type": "None", "timestamp": t.time / SECOND}
        pipe.xadd(f"trades-COINBASE-{t.symbol}", fields, id=f"{t.time // MILLISECOND}-*")
    pipe.execute()
    # Stamped as if written in real time, long ago: the timer then closes the last bar too.
    async with running(valkey, stream_plans(valkey, stream="trades-COINBASE-{symbol}")) as run:
        bars = await run.bars(at(21))
    assert len(bars) == 21
    assert_true_to_tape(bars, tape, PAIR)


@in_loop
async def test_bad_entries_are_counted_and_skipped(valkey):
    write(valkey, 0, 1.5)
    good = {"symbol": PAIR[0], "price": 100, "time": at(1.5)}
    wrong = [{"price": "x"}, {"time": "soon"}, {"time": "inf"}, {"price": -1}, {"symbol": "DOGE"}]
    for fields in [{"hello": 1}, *(good | change for change in wrong), good | {"time": at(999)}]:
        valkey.client.xadd("ticks", fields)
    write(valkey, 1.5, 3.5)
    async with running(valkey, stream_plans(valkey)) as run:
        assert_true_to_tape(await run.bars(at(3)), TAPE, PAIR)
        counters = await run.counted("far_future")
    assert [counters[c] for c in ("bad_frame", "invalid_price", "unknown_symbol")] == [4, 1, 1]


@in_loop
async def test_entries_trimmed_before_they_were_read_are_a_gap(valkey):
    write(valkey, 0, 5.5)
    async with running(valkey, stream_plans(valkey)) as run:
        await run.bars(at(5))
    valkey.client.xtrim("ticks", 0, approximate=False)
    write(valkey, 9, 11.5)
    async with running(valkey, stream_plans(valkey)) as run:
        bars = await run.bars(at(11))
    assert [(b.time, b.after_gap) for b in bars[4:]] == [(at(5), 0), (at(10), 1), (at(11), 0)]


@in_loop
async def test_a_live_producers_last_bar_closes_on_the_timer(valkey):
    async with running(valkey, stream_plans(valkey, bar="200ms", grace="100ms")) as run:
        started = time.time_ns()
        valkey.client.xadd("ticks", {"symbol": PAIR[0], "price": 7})
        [bar] = await run.bars(started)
        await run.status(lambda status: "no price yet for ETH-USD" in status.report.detail)
    np.testing.assert_equal(bar.close, [7, np.nan])
    assert bar.time - started < MINUTE


@in_loop
async def test_it_carries_on_when_the_ticks_server_comes_back(valkey, tmp_path):
    with RedisServer(tmp_path / "ticks", appendonly="yes") as source:
        write(source, 0, 2.5)
        async with running(valkey, stream_plans(valkey, feed_url=source.url)) as run:
            await run.bars(at(2))
            source.stop()
            await run.state("feed_down")
            source.start()
            write(source, 2.5, 5.5)
            bars = await run.bars(at(5))
    assert_unbroken(bars)
    assert_true_to_tape(bars, TAPE, PAIR)


@in_loop
async def test_old_ticks_stamped_an_hour_ahead_do_not_pass_for_live(valkey, caplog):
    first = time.time_ns() - 5 * MINUTE
    for second, price in enumerate(100 + np.random.default_rng(0).normal(0, 0.01, 60).cumsum()):
        written = first + second * SECOND
        for symbol in PAIR:
            fields = {"symbol": symbol, "price": float(price), "time": written + HOUR}
            valkey.client.xadd("ticks", fields, id=f"{written // MILLISECOND}-*")
    async with running(valkey, stream_plans(valkey, bar="1s")) as run:
        await run.bars(first + HOUR + 57 * SECOND)
        await run.state("stale")
        assert {f["freshness"]["source"] for f in await run.forecasts()} == {"backfill"}
    assert "stamped after they are written, by 3,600 s" in caplog.text


@in_loop
async def test_a_change_of_stream_is_a_gap(valkey, caplog):
    for stream, start, end in (("ticks", 0, 5.5), ("other", 5.5, 8.5)):
        write(valkey, start, end, stream)
        async with running(valkey, stream_plans(valkey, stream=stream)) as run:
            bars = await run.bars(at(int(end)))
    assert [bar.time for bar in bars if bar.after_gap] == [at(6)]
    assert "came from ticks, and now come from other" in caplog.text


@in_loop
async def test_a_newer_cursor_is_refused_before_a_rebuild_changes_anything(valkey):
    keys = panel_keys("default")
    write(valkey, 0, 3.5)
    async with running(valkey, stream_plans(valkey)) as run:
        await run.bars(at(3))
    cursor = orjson.loads(valkey.client.hget(keys.meta, "cursor"))
    valkey.client.hset(keys.meta, "cursor", orjson.dumps(cursor | {"version": 99}))
    before = [valkey.client.dump(key) for key in keys]
    async with running(valkey, stream_plans(valkey, window=3)) as run:
        with pytest.raises(InputError, match="newer"):
            await run.task
    assert [valkey.client.dump(key) for key in keys] == before


@in_loop
async def test_a_key_that_is_not_a_stream_is_named(valkey):
    valkey.client.set("ticks", "text")
    async with running(valkey, stream_plans(valkey)) as run:
        with pytest.raises(InputError, match="--stream: cannot read ticks"):
            await run.task


GOOD = {"symbol": PAIR[0], "price": 7}


@pytest.mark.parametrize(
    ("stream", "fields", "seen"),
    [
        ("tick", GOOD, "there is no stream 'ticks' yet; this server has 'tick'"),
        ("ticks", None, "the stream 'ticks' is empty"),
        ("ticks", {"data": "{}"}, "a tick has no symbol; its fields are ['data']"),
        ("ticks", GOOD | {"price": "7,5"}, "a tick's price is not a number: '7,5'"),
        (
            "ticks",
            GOOD | {"symbol": "btc-usd"},
            "ticks for 'btc-usd', but none so far for 'BTC-USD'",
        ),
        ("ticks", GOOD | {"price": 0}, "every tick so far is left out as invalid_price"),
    ],
)
@in_loop
async def test_a_stream_that_gives_no_prices_says_what_was_seen(
    stream, fields, seen, valkey, caplog
):
    valkey.client.xadd(stream, fields or GOOD)
    if not fields:
        valkey.client.xtrim(stream, 0, approximate=False)
    async with running(valkey, stream_plans(valkey)) as run:
        await run.status(lambda status: seen in status.report.detail)
    assert caplog.text.count(seen) == 1


@in_loop
async def test_a_login_that_is_refused_on_reconnecting_is_tried_again(valkey, tmp_path):
    with RedisServer(tmp_path / "ticks") as source:
        acl = source.client.execute_command
        acl("ACL", "SETUSER", "reader", "on", ">secret", "~*", "+@all")
        write(source, 0, 2.5)
        url = source.url.replace("//", "//reader:secret@")
        async with running(valkey, stream_plans(valkey, feed_url=url)) as run:
            await run.bars(at(2))
            acl("ACL", "SETUSER", "reader", "off")
            acl("CLIENT", "KILL", "USER", "reader")
            await run.status(lambda status: "refused access" in status.report.detail)
            acl("ACL", "SETUSER", "reader", "on")
            write(source, 2.5, 5.5)
            assert_true_to_tape(await run.bars(at(5)), TAPE, PAIR)

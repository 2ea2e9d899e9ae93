"""The real ccxt, against exchanges on loopback."""

import asyncio

import numpy as np
import pytest

from craft_connectors.ccxt_feed import exchange_feed, exchanges, trade_stream
from craft_stream.errors import InputError, ServiceError
from craft_stream.market.recording import Recording
from craft_stream.market.times import MILLISECOND, SECOND
from tests.support.exchanges import EXCHANGES, BinanceFutures, Okx
from tests.support.live import (
    LIBRARY_BARS,
    assert_true_to_tape,
    assert_unbroken,
    cut_off,
    following,
    in_loop,
    plans,
    reconnected,
    running,
    socks_proxy,
    venue_plans,
)
from tests.support.venues import at, mock


@pytest.fixture(autouse=True)
def unpaced(monkeypatch):
    def new_exchange(*arguments, make=exchanges.new_exchange):
        exchange = make(*arguments)
        exchange.enableRateLimit = False
        assert "127.0.0.1" in str(exchange.urls["api"]) and ".com" not in str(exchange.urls["api"])
        return exchange

    monkeypatch.setattr(exchanges, "new_exchange", new_exchange)
    monkeypatch.setattr(trade_stream, "SETTLING_SECONDS", 0.05)


@pytest.mark.parametrize("kind", EXCHANGES)
@in_loop
async def test_bars_are_whole_through_warm_up_a_break_and_a_restart(kind, shared, valkey, tmp_path):
    record = tmp_path / "record.jsonl"
    async with mock(kind, shared) as venue:
        async with following(valkey, venue, record=record) as run:
            await venue.play(at(61.5))
            await run.bars(at(61))
            cut_off(venue)
            # Only Binance can go further back than its latest trades.
            venue.recent_trades = 10 if kind is BinanceFutures else 500
            venue.skip(at(63.2))
            await reconnected(run, venue)
            await venue.send([t for t in venue.skip(at(64.5)) for _ in range(2)])
            await run.bars(at(64))
        venue.drop()
        venue.skip(at(65.7))
        async with following(valkey, venue, record=record) as run:
            await venue.send([t for t in venue.tape if at(64) < t.time < venue.now])
            await venue.play(at(67.5))
            bars = await run.bars(at(67))
            counters = await run.counted("refilled_trades")
    assert len(bars) >= LIBRARY_BARS and not counters["incomplete_bar"]
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, kind.pair)
    recorded = Recording(record.read_text().splitlines(), "record").bars()
    assert [bar.time for bar in recorded] == [bar.time for bar in bars]


@pytest.mark.parametrize("has_candles", [True, False])
@in_loop
async def test_a_break_beyond_the_latest_trades_takes_candles_or_is_a_gap(
    has_candles, shared, valkey
):
    async with mock(Okx, shared) as venue, following(valkey, venue) as run:
        await venue.play(at(61.5))
        await run.bars(at(61))
        venue.recent_trades, venue.broken["candles"] = 5, 0 if has_candles else 400
        cut_off(venue)
        venue.skip(at(66.2))
        await reconnected(run, venue)
        await venue.play(at(66.5))
        await run.until(lambda: len(venue.requests) > 12)
        await asyncio.sleep(0.1)
        await venue.play(at(68.5))
        bars = await run.bars(at(68))
    assert any(bar.after_gap for bar in bars) != has_candles
    assert_true_to_tape([bar for bar in bars if bar.volume is not None], venue.tape, venue.pair)


@in_loop
async def test_a_quiet_stream_closes_its_bar_and_a_dead_one_is_renewed(shared, valkey):
    venue = mock(Okx, shared, 1, 0.5, every=50 * MILLISECOND)
    options = {"bar": "1s", "grace": "50ms", "feed_timeout": "500ms"}
    async with venue, following(valkey, venue, **options) as run:
        await venue.play(venue.now + 2 * SECOND)
        assert (await run.bars(venue.now))[-1].time == venue.now and venue.connections == 1
        venue.skip(venue.now + SECOND)
        await run.until(lambda: venue.connections == 2)


@in_loop
async def test_a_delisted_market_is_left_out_and_an_unknown_one_is_named(
    shared, valkey, monkeypatch
):
    monkeypatch.setattr(exchange_feed, "_MARKETS_KEPT_SECONDS", 0)
    panels = {"good": {"symbols": "btc/usdt,ETH/USDT:USDT"}, "bad": {"symbols": "NOPE/USDT"}}
    async with (
        mock(Okx, shared) as venue,
        socks_proxy("all_proxy", monkeypatch) as relayed,
        running(valkey, venue_plans(venue, panels=panels)) as run,
    ):
        await run.status(lambda s: "know the symbol 'NOPE/USDT'" in s.report.detail, "bad")
        await reconnected(run, venue)
        await venue.play(at(61.5))
        await run.bars(at(61), "good")
        venue.inactive = Okx.pair[1:]
        venue.drop()
        await reconnected(run, venue, Okx.pair[:1])
        await venue.play(at(63.5))
        assert not np.isnan((await run.bars(at(63), "good"))[-1].close[0])
    assert len(relayed) >= venue.connections + len(venue.requests)


@in_loop
async def test_a_blocked_region_names_other_feeds(shared, valkey):
    async with mock(BinanceFutures, shared) as venue:
        venue.broken["markets"] = 451
        async with running(valkey, venue_plans(venue)) as run:
            with pytest.raises(ServiceError, match=r"region.*--feed coinbase"):
                await asyncio.wait_for(run.task, 20)


@pytest.mark.parametrize(
    ("feed", "hint"), [("ccxt:bybitt", "ccxt:bybit?"), ("ccxt", "try ccxt:okx")]
)
def test_an_unknown_exchange_is_refused(feed, hint):
    with pytest.raises(InputError, match=hint):
        plans(feed=feed, symbols="BTC/USDT")

"""Warm-up, the join to the stream, and mending what an outage or a restart missed."""

import json
from unittest.mock import AsyncMock

import numpy as np
import pytest

from craft_stream.clock import SYSTEM_CLOCK
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND, format_time
from craft_stream.sources.live.bar_publisher import BarPublisher
from craft_stream.sources.live.cursor import (
    decode_cursor,
)
from craft_stream.sources.live.feed_status import FeedStatus
from craft_stream.sources.live.venues.backfill import Backfill
from craft_stream.sources.live.venues.delistings import Delistings
from craft_stream.sources.live.venues.gap_recovery import GapRecovery
from craft_stream.sources.live.venues.trade_queue import TradeBatch
from craft_stream.sources.live.venues.venue import Venue
from craft_stream.store.worker_report import WorkerReport
from craft_stream.worker.pipeline import PanelPipeline
from tests.support.live import (
    LIBRARY_BARS,
    assert_true_to_tape,
    assert_unbroken,
    cut_off,
    following,
    in_loop,
    reconnected,
    venue_plans,
)
from tests.support.venues import (
    START,
    VENUES,
    Alpaca,
    Binance,
    Coinbase,
    Kraken,
    at,
    make_tape,
    mock,
)

every_venue = pytest.mark.parametrize("kind", VENUES)


@every_venue
@in_loop
async def test_history_joins_the_stream_with_no_hole_or_partial_bar(kind, shared, valkey):
    async with mock(kind, shared) as venue, following(valkey, venue) as run:
        await venue.play(at(60.8))
        await run.bars(at(60))
        await venue.play(at(61.5))
        await run.bars(at(61))
        await venue.play(at(62.5))
        bars, forecasts = await run.bars(at(62)), await run.forecasts()
    assert len(bars) >= LIBRARY_BARS + 2
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, kind.pair)
    sources = [forecast["freshness"]["source"] for forecast in forecasts]
    assert set(sources[:-3]) == {"backfill"} and sources[-2:] == ["live", "live"]
    assert forecasts[-1]["last"] == bars[-1].close.tolist()


@in_loop
async def test_a_new_panel_warms_up_then_is_live_at_once_on_the_newest_candle(
    shared, valkey, monkeypatch
):
    states, report = [], PanelPipeline.report
    monkeypatch.setattr(
        PanelPipeline, "report", lambda p, *news: states.append(news[0]) or report(p, *news)
    )
    async with mock(Binance, shared, now=60.1) as venue, following(valkey, venue) as run:
        await venue.play(at(60.3))
        await run.state("live")
        await run.until(lambda: "live" in states)
        *earlier, newest = await run.forecasts()
        assert set(states[: states.index("live")]) == {"warming_up"}
    assert (newest["time"], newest["freshness"]["source"]) == (format_time(at(60)), "live")
    assert {forecast["freshness"]["source"] for forecast in earlier} == {"backfill"}


@in_loop
async def test_a_refill_after_a_long_silence_counts_no_trade_twice(shared):
    async with mock(Alpaca, shared, 2, 2, every=SECOND) as server:
        [plan] = venue_plans(server, bar="5m")
        sink = AsyncMock(cursor=None, last_time=None, bars_until_forecast=0)
        venue, cursor = Venue("alpaca", plan.feed, SYSTEM_CLOCK), decode_cursor(plan, None, None)
        publisher = BarPublisher(plan, sink, SYSTEM_CLOCK, {}, None)
        backfill = Backfill(plan, venue, Delistings(plan, list), SYSTEM_CLOCK, bool)
        status = FeedStatus(plan, sink)
        recovery = GapRecovery(plan, cursor, backfill, publisher, status, SYSTEM_CLOCK, venue.clock)
        frames = map(json.dumps, server.frames(server.tape))
        trades = [trade for frame in frames for trade in plan.feed.parse(frame)]
        await recovery.take(
            TradeBatch(trades=trades, confirmed=at(4.5)), at(4.5), list, is_doubted=False
        )
        await recovery.take(TradeBatch(confirmed=at(4.6)), at(4.6), list, is_doubted=False)
        await venue.close()
    assert server.requests
    assert_true_to_tape(cursor.builder.finish(), server.tape, server.pair, 5 * MINUTE)


@every_venue
@in_loop
async def test_disconnects_and_duplicates_give_the_bars_of_a_clean_run(kind, shared, valkey):
    async def bars_of(panel, is_rough):
        async with mock(kind, shared) as venue, following(valkey, venue, panel=panel) as run:
            await venue.play(at(61.2))
            await run.bars(at(61), panel)
            for minute in (62, 65, 68):
                await venue.play(at(minute + 0.3))
                await run.bars(at(minute), panel)
                if is_rough:
                    repeated = [t for t in venue.tape if at(minute - 0.5) < t.time < venue.now]
                    cut_off(venue)
                    venue.skip(at(minute + 1.7))
                    await reconnected(run, venue)
                    await venue.send(repeated)
                    await venue.send([t for t in venue.skip(at(minute + 2)) for _ in range(2)])
            await venue.play(at(72.5))
            bars = await run.bars(at(72), panel)
            return bars, (await run.counted("reconnect", 3 * is_rough, panel))

    clean, _ = await bars_of("clean", False)
    rough, counters = await bars_of("rough", True)
    assert counters["duplicate"] and counters["refilled_trades"] and not counters["gap"]
    for expected, found in zip(clean, rough, strict=True):
        for name in ("time", "close", "volume", "high", "low", "variance", "after_gap"):
            np.testing.assert_equal(getattr(found, name), getattr(expected, name), name)


@pytest.mark.parametrize(
    ("kind", "minutes_away"), [(Binance, 3), (Kraken, 30), (Coinbase, 30), (Alpaca, 3)]
)
@in_loop
async def test_a_restart_refills_what_it_missed(kind, minutes_away, shared, valkey):
    async with mock(kind, shared, 100) as venue:
        async with following(valkey, venue) as run:
            await venue.play(at(62.4))
            await run.bars(at(62))
        venue.drop()
        venue.skip(at(62.4 + minutes_away))
        async with following(valkey, venue) as run:
            await venue.play(at(64.5 + minutes_away))
            bars = await run.bars(at(64 + minutes_away))
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, kind.pair)


@in_loop
async def test_an_outage_that_cannot_be_refilled_is_a_gap_and_never_flat_bars(shared, valkey):
    async with mock(Binance, shared) as venue, following(valkey, venue) as run:
        await venue.play(at(62.4))
        await run.bars(at(62))
        venue.broken.update(candles=500, trades=404)
        cut_off(venue)
        await run.state("feed_down")
        venue.skip(at(67.5))
        await reconnected(run, venue)
        await venue.play(at(69.5))
        *_, before, after, last = await run.bars(at(69))
        assert (await run.counted("gap"))["incomplete_bar"] == 1
    assert (before.time, after.time, after.after_gap) == (at(62), at(68), True)
    # Its close was seen, but not all of its volume or range.
    assert not np.isnan(after.close).any() and after.volume is None and after.high is None
    assert not last.after_gap
    assert_true_to_tape([before, last], venue.tape, venue.pair)


@every_venue
@in_loop
async def test_candles_stand_in_when_past_trades_cannot_be_had(kind, shared, valkey):
    async with mock(kind, shared) as venue, following(valkey, venue) as run:
        venue.broken["trades"], venue.lag = 404, 0
        await venue.play(at(62.4))
        await run.bars(at(62))
        cut_off(venue)
        venue.skip(at(66.5))
        await reconnected(run, venue)
        await venue.play(at(68.5))
        bars = await run.bars(at(68))
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, kind.pair)


@pytest.mark.parametrize("kind", [Binance, Coinbase, Kraken])
@in_loop
async def test_a_jump_in_trade_ids_is_refilled(kind, shared, valkey):
    async with mock(kind, shared) as venue, following(valkey, venue) as run:
        await venue.play(at(61.3))
        await run.bars(at(61))
        trades = venue.skip(at(63.5))
        await venue.send(trades[:10] + trades[25:])
        bars = await run.bars(at(63))
    assert venue.connections == 1
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, kind.pair)


@in_loop
async def test_a_jump_in_trade_ids_that_cannot_be_refilled_is_flagged(shared, valkey):
    async with mock(Kraken, shared) as venue, following(valkey, venue) as run:
        await venue.play(at(61.3))
        await run.bars(at(61))
        venue.broken.update(candles=404, trades=404)
        missed = venue.skip(at(65.5))
        await venue.play(at(67.5))
        *_, before, after, last = await run.bars(at(67))
        assert (await run.counted("missed_trades"))["missed_trades"] == len(missed)
    assert (before.time, after.time, after.after_gap) == (at(61), at(66), True)
    assert_true_to_tape([last], venue.tape, venue.pair)


@in_loop
async def test_a_heartbeat_exposes_dropped_trades_and_closes_the_bar(shared, valkey):
    async with mock(Coinbase, shared) as venue, following(valkey, venue) as run:
        await venue.play(at(61.5))
        await run.bars(at(61))
        venue.skip(at(62.1))
        for _ in range(8):
            await venue.heartbeat()
        bars = await run.bars(at(62))
    assert_true_to_tape(bars, venue.tape, venue.pair)


@in_loop
async def test_a_hole_in_the_venues_own_candles_is_a_gap(shared, valkey):
    async with mock(Binance, shared) as venue, following(valkey, venue) as run:
        venue.missing_candles = range(at(40), at(44))
        await venue.play(at(61))
        bars = await run.bars(at(60))
    assert [bar.time for bar in bars if bar.after_gap] == [at(45)]
    assert not [bar for bar in bars if at(40) < bar.time < at(45)]


@in_loop
async def test_an_outage_deeper_than_the_venues_candles_is_a_gap(shared, valkey):
    async with mock(Kraken, shared, 100) as venue, following(valkey, venue) as run:
        await venue.play(at(61.5))
        await run.bars(at(61))
        cut_off(venue)
        venue.depth = 10
        venue.skip(at(90.5))
        await reconnected(run, venue)
        await venue.play(at(91.5))
        bars = await run.bars(at(91))
    assert [bar.time for bar in bars if bar.after_gap] in ([at(82)], [at(81)])
    assert_true_to_tape(bars, venue.tape, venue.pair)


@pytest.mark.parametrize(("kind", "bar"), [(Binance, "10s"), (Coinbase, "1m"), (Alpaca, "2m")])
@in_loop
async def test_warm_up_pages_through_enough_candles_to_fill_the_library(kind, bar, shared, valkey):
    size = {"10s": 10 * SECOND, "1m": MINUTE, "2m": 2 * MINUTE}[bar]
    end = at(0) + 360 * size
    tape = make_tape(kind.pair, 370 * size // MINUTE, every=size)
    model = {"bar": bar, "history": 320, "warmup": 320}
    async with kind(shared, tape, end) as venue, following(valkey, venue, **model) as run:
        await venue.play(end + 4 * size)
        bars = await run.bars(end)
    assert len(bars) >= 324 and sum(kind == "candles" for kind, *_ in venue.requests) >= 4
    assert_unbroken(bars, size)
    assert_true_to_tape(bars, tape, kind.pair, size)


@in_loop
async def test_with_no_candles_of_that_size_it_says_how_long_the_wait_is(shared, valkey):
    async with mock(Coinbase, shared) as venue, following(valkey, venue, bar="10s") as run:
        await venue.play(at(61.6))
        bars = await run.bars(at(61.5))
        status = await run.status(
            lambda s: s.report.detail.startswith(f"{s.report.bars_until_forecast} more bars")
        )
    minutes = -(-status.report.bars_until_forecast // 6)
    assert status.report.state == "warming_up" and f"about {minutes}m" in status.report.detail
    assert_true_to_tape(bars, venue.tape, venue.pair, 10 * SECOND)


@in_loop
async def test_warm_up_from_a_file_then_from_candles(shared, valkey, tmp_path):
    async with mock(Binance, shared) as venue:
        closes = [{c[0]: c[4] for c in venue.candles(symbol, MINUTE)} for symbol in venue.pair]
        rows = [f"{at(m + 1) // SECOND},{closes[0][at(m)]},{closes[1][at(m)]}" for m in range(45)]
        rows.append(f"{at(46) // SECOND},100,100")  # downloaded before this candle had closed
        (tmp_path / "past.csv").write_text("\n".join(["time,BTCUSDT,ETHUSDT", *rows]))
        async with following(valkey, venue, history_file=[tmp_path / "past.csv"]) as run:
            await venue.play(at(61.5))
            bars = await run.bars(at(61))
    assert bars[0].time <= at(6)
    assert_unbroken(bars)
    assert_true_to_tape(bars[-16:], venue.tape, venue.pair)
    assert int(venue.requests[0][1]["startTime"]) * 10**6 == at(45)


@in_loop
async def test_the_move_from_compounded_returns_to_live_prices_is_a_gap(shared, valkey, tmp_path):
    async with mock(Binance, shared) as venue:
        returns = np.random.default_rng(0).normal(0, 0.001, (46, 2))
        rows = [f"{at(m + 1) // SECOND},{one},{other}" for m, (one, other) in enumerate(returns)]
        (path := tmp_path / "past.csv").write_text("\n".join(["time,BTCUSDT,ETHUSDT", *rows]))
        async with following(valkey, venue, history_file=[path], values="returns") as run:
            await venue.play(at(61.5))
            bars = await run.bars(at(61))
    assert [bar.time for bar in bars if bar.after_gap] == [at(46)]
    assert_true_to_tape(bars[-16:], venue.tape, venue.pair)


@pytest.mark.parametrize("calendar", [None, "XNYS"])
@in_loop
async def test_a_night_makes_no_bars_and_its_move_is_not_a_gap(calendar, shared, valkey):
    close, opening = START + 6 * HOUR + 30 * MINUTE, START + DAY
    tape = make_tape(Alpaca.pair, 60, start=close - HOUR) + make_tape(Alpaca.pair, 5, start=opening)
    venue = Alpaca(shared, tape, close - 90 * SECOND)
    async with venue, following(valkey, venue, calendar=calendar) as run:
        await venue.play(close)
        await run.bars(close - MINUTE)
        cut_off(venue)
        venue.skip(opening - MINUTE)
        await reconnected(run, venue)
        await venue.play(opening + 150 * SECOND)
        bars = await run.bars(opening + 2 * MINUTE)
    assert [bar.time for bar in bars[-3:]] == [close, opening + MINUTE, opening + 2 * MINUTE]
    assert not any(bar.after_gap for bar in bars)
    assert_true_to_tape(bars, tape, venue.pair)


@in_loop
async def test_a_panel_that_is_taken_over_never_says_that_it_is_warming_up(
    shared, valkey, monkeypatch
):
    async with mock(Binance, shared, 100) as venue:
        async with following(valkey, venue) as run:
            await venue.play(at(62.4))
            await run.bars(at(62))
        venue.drop()
        venue.skip(at(90.2))
        states, encode = set(), WorkerReport.encode
        monkeypatch.setattr(WorkerReport, "encode", lambda r: states.add(r.state) or encode(r))
        async with following(valkey, venue) as run:
            await venue.play(at(92.5))
            await run.bars(at(92))
            await run.state("live")
    assert "stale" in states and "warming_up" not in states

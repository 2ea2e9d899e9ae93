"""Staying connected, and knowing when to stop."""

import asyncio
import json
import time
from functools import cache
from itertools import pairwise

import certifi
import numpy as np
import pytest

from craft_stream import net
from craft_stream.clock import Clock
from craft_stream.errors import InputError, ServiceError
from craft_stream.market.times import DAY, HOUR, MILLISECOND, MINUTE, SECOND, format_time
from craft_stream.sources.live import retries
from craft_stream.sources.live.venues import gap_recovery, trade_queue
from tests.support.live import (
    assert_true_to_tape,
    assert_unbroken,
    following,
    in_loop,
    make_certificate,
    reconnected,
    running,
    socks_proxy,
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

pytestmark = pytest.mark.usefixtures("impatient")


async def plays_on_truly(run, venue):
    await venue.play(at(64.5))
    bars = await run.bars(at(64))
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, venue.pair)


@in_loop
async def test_a_socket_that_stays_open_without_data_is_replaced(shared, valkey):
    async with mock(Alpaca, shared) as venue, following(valkey, venue, feed_timeout="500ms") as run:
        await venue.play(at(61.2))
        await run.bars(at(61))
        first = venue.connections
        venue.skip(at(61.9))
        await run.until(lambda: venue.connections > first and venue.subscribed())
        await plays_on_truly(run, venue)
        await run.counted("stall")


@in_loop
async def test_the_feed_comes_back_after_close_code_1006(shared, valkey):
    async with mock(Kraken, shared) as venue, following(valkey, venue) as run:
        venue.drop()
        await run.until(venue.subscribed)
        await plays_on_truly(run, venue)
    assert venue.connections == 2


@in_loop
async def test_trades_out_of_id_order_are_put_right(shared, valkey):
    venue = mock(Binance, shared)
    venue.tape = [t._replace(time=t.time - t.time % (20 * SECOND)) for t in venue.tape]
    async with venue, following(valkey, venue) as run:
        await venue.play(at(61.1))
        await run.bars(at(60))
        await venue.send(sorted(venue.skip(at(63.1)), key=lambda t: (t.time, -t.id)))
        await plays_on_truly(run, venue)


@in_loop
async def test_a_panel_that_falls_behind_keeps_the_socket(shared, valkey, monkeypatch):
    monkeypatch.setattr(trade_queue, "MAX_TRADES", 25)
    async with mock(Binance, shared) as venue, following(valkey, venue) as run:
        venue.refusals = [(429, {"Retry-After": "1"})]
        await venue.play(at(61.1))
        await run.until(lambda: venue.requests)
        for minute in (62.1, 63.1, 64.1):
            await venue.play(at(minute))
            await venue.wait_until_received()
        await plays_on_truly(run, venue)
        await run.counted("overflow")
    assert venue.connections == 1


@in_loop
async def test_a_shut_market_makes_no_bars_and_no_stall_alarm(shared, valkey):
    close = START + 6 * HOUR + 30 * MINUTE
    venue = Alpaca(shared, make_tape(Alpaca.pair, 90, start=close - HOUR), close + 5 * MINUTE)
    async with venue, following(valkey, venue, calendar="XNYS", feed_timeout="100ms") as run:
        await venue.play(close + 10 * MINUTE)
        status = await run.status(lambda s: "2026-02-04T14:30:00Z" in s.report.detail)
        await run.until(venue.subscribed)
        connections = venue.connections
        await venue.play(close + 20 * MINUTE)
        await asyncio.sleep(0.6)
        assert (await run.bars(close))[-1].time == close
        assert venue.connections == connections
    assert status.report.state == "market_shut"


@pytest.mark.parametrize("side", ["socket", "candles"])
@in_loop
async def test_a_blocked_region_stops_with_its_cause(side, shared, valkey):
    async with mock(Binance, shared) as venue:
        venue.broken[side] = 451
        async with running(valkey, venue_plans(venue)) as run:
            with pytest.raises(
                ServiceError, match=r"region \(HTTP 451\).*--feed coinbase.*binance\.us"
            ):
                await run.task
            assert "451" in (await run.state("feed_down")).report.detail
    assert len(venue.requests) <= 1


@in_loop
async def test_it_backs_off_when_the_venue_accepts_and_then_closes(shared, valkey, monkeypatch):
    delays, draw = [], net.Backoff.next_delay
    monkeypatch.setattr(net.Backoff, "next_delay", lambda b: delays.append(draw(b)) or delays[-1])
    async with mock(Binance, shared) as venue:
        venue.hangs_up, started = 6, time.monotonic()
        async with following(valkey, venue):
            assert venue.connections == 7
    assert time.monotonic() - started > sum(delays) > 31 * retries.FIRST_DELAY
    assert all(later >= earlier for earlier, later in pairwise(delays))


def test_delays_are_jittered_and_capped():
    backoff = retries.new_backoff()
    delays = [backoff.next_delay() for _ in range(40)]
    assert len(set(delays)) == 40
    assert retries.LONGEST_DELAY / 2 <= delays[-1] <= max(delays) <= retries.LONGEST_DELAY


@pytest.mark.parametrize("kind", VENUES)
@in_loop
async def test_bad_frames_are_counted_and_skipped(kind, shared, valkey):
    async with mock(kind, shared) as venue, following(valkey, venue) as run:
        trade = json.dumps(next(iter(venue.frames([venue.tape[0]._replace(price="oops")]))))
        for frame in ("{", b"\xff\xfe", "7", "[" * 5000, trade):
            await venue.send_raw(frame)
        await plays_on_truly(run, venue)
        assert (await run.counted("bad_frame"))["bad_frame"] == 5
    assert venue.connections == 1


@in_loop
async def test_one_far_future_stamp_does_not_stop_the_bars(shared, valkey):
    async with mock(Alpaca, shared) as venue, following(valkey, venue) as run:
        await venue.play(at(61.2))
        await run.bars(at(61))
        await venue.send(
            [venue.tape[0]._replace(time=venue.now + lead) for lead in (HOUR, 9000 * DAY)]
        )
        await plays_on_truly(run, venue)
        assert (await run.counted("far_future"))["far_future"] == 2


@pytest.mark.parametrize("kind", VENUES)
@in_loop
async def test_an_unknown_symbol_is_an_error_that_names_it(kind, shared, valkey):
    symbols = (kind.pair[0], "NOPE")
    async with (
        mock(kind, shared) as venue,
        running(valkey, venue_plans(venue, symbols=symbols)) as run,
    ):
        with pytest.raises(InputError, match="does not know the symbol 'NOPE'"):
            await run.task


@in_loop
async def test_a_bad_key_stops_at_once_and_is_not_shown(shared, valkey, monkeypatch, caplog):
    monkeypatch.setenv("APCA_API_SECRET_KEY", "hunter2")
    async with mock(Alpaca, shared) as venue, running(valkey, venue_plans(venue)) as run:
        with pytest.raises(InputError, match=r"auth failed.*APCA_API_KEY_ID") as failure:
            await run.task
    assert venue.connections == 1 and "hunter2" not in str(failure.value) + caplog.text


@in_loop
async def test_a_malformed_proxy_stops_without_showing_its_password(shared, valkey, monkeypatch):
    monkeypatch.setattr(net, "bypasses_proxy", lambda url: False)
    monkeypatch.setenv("ws_proxy", "http://user:hunter2@127.0.0.1:0/path")
    async with mock(Binance, shared) as venue, running(valkey, venue_plans(venue)) as run:
        with pytest.raises(InputError, match="proxy variable") as failure:
            await asyncio.wait_for(run.task, 60)
    assert "hunter2" not in str(failure.value)


@pytest.mark.parametrize("status", [429, 418])
@in_loop
async def test_a_rate_limit_is_waited_out(status, shared, valkey):
    async with mock(Binance, shared) as venue:
        venue.refusals = [(503, {}), (status, {"Retry-After": "1"})]
        async with following(valkey, venue) as run:
            await plays_on_truly(run, venue)
    assert venue.requests[2][2] - venue.requests[1][2] >= 0.99


@pytest.mark.parametrize("skew", [-10 * MINUTE, 10 * MINUTE])
@in_loop
async def test_a_skewed_local_clock_is_reported_and_does_no_harm(skew, shared, valkey):
    start = (time.time_ns() - skew) // MINUTE * MINUTE - HOUR
    venue = Coinbase(shared, make_tape(Coinbase.pair, 62, start=start), start + 59 * MINUTE)
    async with venue, following(valkey, venue) as run:
        await venue.play(start + 61 * MINUTE + 30 * SECOND)
        bars = await run.bars(start + 61 * MINUTE)
        words = "ahead of the feed" if skew > 0 else "behind the feed"
        await run.status(lambda status: words in status.report.detail)
    assert len(bars) >= 40
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, venue.pair)


@in_loop
async def test_a_quiet_feed_closes_its_bar_on_the_timer(shared, valkey):
    venue = mock(Binance, shared, 1, 0.5, every=50 * MILLISECOND)
    async with venue, following(valkey, venue, bar="1s", grace="100ms") as run:
        await venue.play(venue.now + SECOND)
        bars = await run.bars(venue.now)
        await asyncio.sleep(1.3)
        assert (await run.bars(venue.now))[-1].time == venue.now
    assert_true_to_tape(bars, venue.tape, venue.pair, SECOND)


@in_loop
async def test_heartbeats_vouch_for_bars_in_which_nothing_traded(shared, valkey):
    venue = mock(Kraken, shared, 1, 0.5, every=50 * MILLISECOND)
    async with venue, following(valkey, venue, bar="200ms", grace="100ms") as run:
        await venue.play(venue.now + SECOND)
        await run.bars(venue.now)

        async def has_quiet_bar():
            await venue.send_raw('{"channel":"heartbeat"}')
            return (await run.reader.status("default")).position.time > venue.now

        await run.until(has_quiet_bar)
        assert np.isnan((await run.bars(venue.now))[-1].close).all()


@in_loop
async def test_a_stall_that_answers_pings_does_not_close_a_bar_short(shared, valkey, monkeypatch):
    monkeypatch.setattr(gap_recovery, "DOUBTFUL_SILENCE", 0)
    venue = mock(Binance, shared, 1, 0.5, every=50 * MILLISECOND)
    async with venue, following(valkey, venue, bar="1s", grace="100ms") as run:
        await venue.play(venue.now + 1500 * MILLISECOND)
        venue.skip(venue.now + 500 * MILLISECOND)
        bars = await run.bars(venue.now)
    assert_true_to_tape(bars, venue.tape, venue.pair, SECOND)


@pytest.mark.parametrize("refused", ["login", "handshake", "rest"])
@in_loop
async def test_credentials_that_have_worked_are_tried_again(refused, shared, valkey, caplog):
    async with mock(Alpaca, shared) as venue, following(valkey, venue) as run:
        await venue.play(at(61.2))
        await run.bars(at(61))
        if refused == "rest":
            venue.refusals = [(401, {})]
            venue.drop()
        else:
            venue.keys, venue.broken["socket"] = ("new", "keys"), 401 * (refused == "handshake")
            venue.drop()
            await run.status(lambda status: "check" in status.report.detail)
            venue.keys = Alpaca.keys
        await reconnected(run, venue)
        await plays_on_truly(run, venue)
    assert not venue.refusals


class SleepingClock(Clock):
    """A machine whose clock agrees with the venue's, and whose monotonic clock misses its sleep."""

    def __init__(self, now):
        self.set(now)

    def set(self, now):
        self._offset = now - time.time_ns()

    def now(self):
        return time.time_ns() + self._offset


@pytest.mark.parametrize("kind", [Alpaca, Binance])
@in_loop
async def test_bars_missed_while_the_machine_slept_come_at_once_as_backfill(
    kind, shared, valkey, caplog
):
    venue, clock = mock(kind, shared, 90), SleepingClock(at(61.5))
    async with venue, following(valkey, venue, clock) as run:
        await venue.play(at(61.5))
        await run.bars(at(61))
        before = len(await run.forecasts())
        caplog.clear()
        # The market shuts during the sleep, so no trade will show the time.
        venue.skip(at(100))
        clock.set(at(100))
        bars, forecasts = await run.bars(at(90)), await run.forecasts()
    traded = [f for f in forecasts[before:] if f["time"] <= format_time(at(90))]
    assert len(traded) == 29 and {f["freshness"]["source"] for f in traded} == {"backfill"}
    assert "has slept" in caplog.text and "local clock" not in caplog.text
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, venue.pair)


@in_loop
async def test_a_delayed_tape_warms_up_from_its_source_and_joins_its_own_stream(
    shared, valkey, caplog
):
    now = time.time_ns() - 15 * MINUTE
    tape = make_tape(Alpaca.pair, 62, start=now // MINUTE * MINUTE - HOUR)
    venue = Alpaca(shared, tape, now + 15 * MINUTE)
    venue.path = "/v2/delayed_sip"
    async with venue, following(valkey, venue) as run:
        await run.status(lambda status: status.position.seq)
        await venue.send([trade for trade in tape if trade.time > now - 10 * SECOND])
        bars = await run.bars(now)
    assert {query["feed"] for kind, query, _ in venue.requests if kind != "actions"} == {"sip"}
    assert len(bars) > 50 and "ahead of the feed" not in caplog.text
    assert_unbroken(bars)
    assert_true_to_tape(bars, tape, venue.pair)


@pytest.mark.parametrize("store", ["certifi", "SSL_CERT_FILE", "neither"])
@in_loop
async def test_stream_and_rest_trust_the_same_certificates(
    store, shared, valkey, tmp_path, monkeypatch
):
    venue = mock(Binance, shared)
    certificate, venue.tls = make_certificate(tmp_path)
    monkeypatch.setattr(net, "shared_tls_context", cache(net.new_tls_context))
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    if store == "certifi":
        monkeypatch.setattr(certifi, "where", lambda: str(certificate))
    elif store == "SSL_CERT_FILE":
        monkeypatch.setenv(store, str(certificate))
    async with venue, running(valkey, venue_plans(venue)) as run:
        if store == "neither":
            await run.status(lambda status: "SSL_CERT_FILE" in status.report.detail)
        else:
            await run.until(venue.subscribed)
            await plays_on_truly(run, venue)
    assert bool(venue.requests) == (store != "neither")


@pytest.mark.parametrize("variable", ["all_proxy", "socks_proxy"])
@in_loop
async def test_stream_and_rest_go_through_a_socks_proxy(variable, shared, valkey, monkeypatch):
    async with (
        mock(Binance, shared) as venue,
        socks_proxy(variable, monkeypatch) as relayed,
        following(valkey, venue) as run,
    ):
        await plays_on_truly(run, venue)
    assert len(relayed) == 1 + len(venue.requests) > 1

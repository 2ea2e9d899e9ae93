"""A venue whose history is away when a panel needs it."""

import pytest

from craft_stream.sources.live.venues import late_history, rest
from tests.support.live import (
    LIBRARY_BARS,
    assert_true_to_tape,
    assert_unbroken,
    cut_off,
    following,
    in_loop,
    reconnected,
)
from tests.support.venues import VENUES, Binance, at, mock


@pytest.fixture(autouse=True)
def few_attempts(monkeypatch):
    monkeypatch.setattr(rest, "_ATTEMPTS", 1)


async def waiting(run):
    return await run.status(lambda status: "waiting for history" in status.report.detail)


@pytest.mark.parametrize("kind", VENUES)
@in_loop
async def test_it_is_filled_in_when_it_returns(kind, shared, valkey):
    async with mock(kind, shared) as venue, following(valkey, venue) as run:
        venue.broken.update(candles=503, trades=503)
        await venue.play(at(63.5))
        status = await waiting(run)
        venue.broken.clear()
        await run.status(lambda status: status.position.seq)
        await venue.play(at(65.5))
        bars = await run.bars(at(65))
    assert status.report.state == "warming_up" and "HTTP 503" in status.report.detail
    assert len(bars) >= LIBRARY_BARS
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, kind.pair)


@in_loop
async def test_a_restart_during_the_wait_still_gets_it(shared, valkey):
    async with mock(Binance, shared) as venue:
        venue.broken.update(candles=503, trades=503)
        async with following(valkey, venue) as run:
            await venue.play(at(63.5))
            await run.status(lambda status: "without it, 27 more bars" in status.report.detail)
        venue.broken.clear()
        venue.drop()
        async with following(valkey, venue) as run:
            await venue.play(at(65.5))
            bars = await run.bars(at(65))
    assert len(bars) >= LIBRARY_BARS
    assert_true_to_tape(bars, venue.tape, venue.pair)


@in_loop
async def test_a_running_panels_long_outage_is_filled_in_too(shared, valkey):
    async with mock(Binance, shared, 100) as venue, following(valkey, venue) as run:
        await venue.play(at(61.5))
        await run.bars(at(61))
        venue.broken.update(candles=503, trades=503)
        cut_off(venue)
        venue.skip(at(90.5))
        await reconnected(run, venue)
        await venue.play(at(92.5))
        assert (await waiting(run)).report.state == "stale"
        venue.broken.clear()
        await run.bars(at(90))
        await venue.play(at(93.5))
        bars = await run.bars(at(93))
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, venue.pair)


@in_loop
async def test_a_long_ban_is_obeyed_and_delays_no_forecast(shared, valkey, monkeypatch):
    monkeypatch.setattr(late_history, "LEAST_WAIT_SECONDS", 0)
    async with mock(Binance, shared, 100) as venue:
        venue.refusals = [(418, {"Retry-After": "86400"})]
        async with following(valkey, venue) as run:
            await venue.play(at(63.5))
            await waiting(run)
            await venue.play(at(90.5))
            bars, forecasts = await run.bars(at(90)), await run.forecasts()
    assert len(venue.requests) == 1 and len(bars) == 30 and len(forecasts) == 1
    assert_unbroken(bars)
    assert_true_to_tape(bars[1:], venue.tape, venue.pair)


@in_loop
async def test_a_panel_can_do_without(shared, valkey):
    async with mock(Binance, shared) as venue, following(valkey, venue, rest_url="none") as run:
        await venue.play(at(62.5))
        assert len(await run.bars(at(62))) == 2 and not venue.requests

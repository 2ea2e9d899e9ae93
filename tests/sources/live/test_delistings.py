"""One symbol that the venue will not serve, among others that it will."""

import pytest

from craft_stream.market.times import DAY
from tests.support.live import (
    assert_true_to_tape,
    assert_unbroken,
    cut_off,
    following,
    in_loop,
    running,
    venue_plans,
)
from tests.support.venues import Alpaca, Binance, Coinbase, Kraken, at, make_tape, mock


@pytest.mark.parametrize("kind", [Binance, Coinbase, Kraken])
@in_loop
async def test_a_running_panel_goes_on_across_a_reconnect_and_a_restart(
    kind, shared, valkey, caplog
):
    kept, gone = kind.pair
    async with mock(kind, shared) as venue:
        async with following(valkey, venue) as run:
            await venue.play(at(61.5))
            await run.bars(at(61))
            cut_off(venue)
            venue.delist(gone, at(61.5))
            venue.skip(at(62.5))
            venue.broken["socket"], connections = 0, venue.connections
            settled = connections + (1 if kind is Binance else 2)
            await run.until(lambda: venue.connections >= settled and kept in venue.subscribed())
            await venue.play(at(64.5))
            await run.bars(at(64))
            await run.status(lambda status: f"no longer listed: {gone}" in status.report.detail)
        venue.drop()
        settled = venue.connections + (1 if kind is Binance else 2)
        async with running(valkey, venue_plans(venue)) as run:
            await run.until(lambda: venue.connections >= settled and kept in venue.subscribed())
            await venue.play(at(66.5))
            bars, forecasts = await run.bars(at(66)), await run.forecasts()
    assert repr(gone) in caplog.text and forecasts[-1]["quality"]["stale"] == [gone]
    assert_unbroken(bars)
    assert_true_to_tape(bars, venue.tape, kind.pair)


@pytest.mark.parametrize("kind", [Binance, Coinbase])
@in_loop
async def test_a_new_panel_warms_up_with_a_symbol_that_stopped_long_ago(
    kind, shared, valkey, caplog
):
    kept, gone = kind.pair
    old = make_tape([gone], 5, start=at(0) - 30 * DAY)
    venue = kind(shared, old + make_tape([kept], 65), at(60.5))
    venue.fills_quiet_candles = False
    if kind is Coinbase:
        venue.refusal, reply = "is delisted", venue.reply
        venue.reply = lambda message, symbols: _without(venue, gone, reply(message, symbols))
    async with venue, running(valkey, venue_plans(venue)) as run:
        await run.until(lambda: kept in venue.subscribed())
        await venue.play(at(62.5))
        await run.bars(at(62))
        forecast = (await run.forecasts())[-1]
    assert forecast["last"][1] == old[-1].price and forecast["quality"]["stale"] == [gone]
    assert f"{gone} has not traded since" in caplog.text


def _without(venue, symbol, frames):
    """The stream's answer, as if only REST still knew the symbol."""
    venue.symbols.remove(symbol)
    frames = list(frames)
    venue.symbols.add(symbol)
    return frames


@in_loop
async def test_a_symbol_with_no_price_to_be_had_is_named_in_the_log(shared, valkey, caplog):
    venue = Binance(shared, make_tape(["BTCUSDT"], 65), at(60.5))
    venue.symbols.add("ETHUSDT")
    async with venue, following(valkey, venue) as run:
        await venue.play(at(61.5))
        await run.until(lambda: "no price yet for ETHUSDT, and the warm-up waits" in caplog.text)


@pytest.mark.parametrize("kind", [Alpaca, Binance])
@in_loop
async def test_a_malformed_symbol_is_found_and_stops_only_its_own_panel(kind, shared, valkey):
    panels = {"good": {}, "bad": {"symbols": [kind.pair[0], "B$D", "OTHER"]}}
    async with (
        mock(kind, shared) as venue,
        running(valkey, venue_plans(venue, panels=panels)) as run,
    ):
        status = await run.status(lambda status: "'B$D'" in status.report.detail, "bad")
        await run.until(lambda: venue.subscribed() == set(venue.pair))
        await venue.play(at(62.5))
        assert_true_to_tape(await run.bars(at(62), "good"), venue.tape, venue.pair)
    assert "APCA" not in status.report.detail

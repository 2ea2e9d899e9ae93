"""Closing a bar before its grace is over."""

import asyncio
from dataclasses import astuple

import numpy as np
import pytest

from craft_stream.market.builder import BarBuilder
from craft_stream.market.settings import BarSettings
from craft_stream.market.ticks import Ticks
from craft_stream.market.times import MILLISECOND, SECOND
from tests.support.live import (
    assert_true_to_tape,
    following,
    in_loop,
)
from tests.support.venues import VENUES, Alpaca, Binance, at, mock

GRACE = {"grace": "50s"}


async def newest_bar_after_a_moment(run, venue):
    await venue.wait_until_received()
    await asyncio.sleep(0.15)
    return (await run.reader.status("default")).position.time


@pytest.mark.parametrize("kind", VENUES)
@in_loop
async def test_a_bar_closes_once_every_symbol_has_traded_past_it(kind, shared, valkey):
    async with mock(kind, shared) as venue, following(valkey, venue, **GRACE) as run:
        await venue.play(at(61.9))
        await run.bars(at(61))
        trades = venue.skip(at(62.4))
        await venue.send([t for t in trades if t.symbol == kind.pair[0]])
        assert await newest_bar_after_a_moment(run, venue) == at(61)
        await venue.send([t for t in trades if t.symbol == kind.pair[1]])
        if kind is Alpaca:  # its trades can be reported out of order
            assert await newest_bar_after_a_moment(run, venue) == at(61)
        else:
            async with asyncio.timeout(15):
                assert_true_to_tape(await run.bars(at(62)), venue.tape, kind.pair)


@in_loop
async def test_a_feed_whose_stamps_step_back_keeps_its_grace(shared, valkey):
    async with mock(Binance, shared) as venue, following(valkey, venue, **GRACE) as run:
        await venue.play(at(61.9))
        await run.bars(at(61))
        first, *rest = venue.skip(at(62.4))
        await venue.send([first._replace(time=at(61.1)), *rest])
        assert await newest_bar_after_a_moment(run, venue) == at(61)


@pytest.mark.parametrize("seed", range(4))
def test_the_bars_are_those_that_the_grace_gives(seed):
    """Each symbol is in order and late by its own amount, with bad prints and quiet bars."""
    rng, symbols, count = np.random.default_rng(seed), 3, 900
    lulls = np.where(rng.random(count) < 0.01, 6, 0)
    times = at(0) + (np.cumsum(rng.exponential(0.1, count) + lulls) * SECOND).astype(np.int64)
    owners = rng.integers(0, symbols, count)
    prices = 100 + np.cumsum(rng.normal(0, 0.01, count)) + np.where(rng.random(count) < 0.02, 9, 0)
    ticks = Ticks.of(times, owners, prices, rng.random(count), np.arange(count))
    ticks = ticks[np.argsort(times + owners * 300 * MILLISECOND, kind="stable")]

    patient, early = (BarBuilder(symbols, SECOND, BarSettings()) for _ in range(2))
    expected, found, sooner, latest = [], [], 0, np.zeros(symbols, np.int64)
    for row in range(count):
        tick = ticks[row : row + 1]
        latest[tick.symbol] = tick.time
        expected += patient.add(tick, int(latest.max()))
        found += early.add(tick, int(latest.max())) + early.close_complete(int(latest.min()))
        sooner += len(found) > len(expected)
    assert sooner > 50 and patient.counters["bad_print"]
    for bar, same in zip(expected + patient.finish(), found + early.finish(), strict=True):
        np.testing.assert_equal(astuple(bar), astuple(same))
    assert patient.counters == early.counters

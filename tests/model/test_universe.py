"""Symbols that list, end, and are added or removed."""

from dataclasses import replace

import numpy as np
import pytest

from craft_stream import InputError
from craft_stream.market.bars import Inputs, SymbolChange
from craft_stream.model.engine import Engine
from tests.support.markets import (
    SMALL,
    assert_one_distribution,
    assert_restarts_change_nothing,
    bars_of,
    correlated_returns,
    engine_for,
    forecasts_of,
    prices_of,
    risk,
    width,
    wire,
)

OPEN = {"universe": "open", "window": 3}


def listing_and_ending(n_symbols=4):
    returns = correlated_returns(900, n_symbols)
    returns[:, 1] *= 3
    prices = prices_of(returns)
    prices[:300, 1] = prices[350:, 2] = np.nan
    return bars_of(prices)


@pytest.mark.parametrize("n_symbols", [4, 16])
def test_a_listing_delays_nobody_and_an_ended_symbol_leaves(n_symbols):
    forecasts = forecasts_of(listing_and_ending(n_symbols), **OPEN)
    assert forecasts[249].seq == 1 and forecasts[-1].seq == 651
    assert [bar for bar in range(249, 900) if "S1" in forecasts[bar].symbols] == [*range(319, 900)]
    assert [bar for bar in range(249, 900) if "S2" in forecasts[bar].symbols] == [*range(249, 369)]
    assert [forecasts[bar].quality["young"] for bar in (319, 398, 399)] == [["S1"], ["S1"], []]
    assert [forecasts[bar].quality["left_out"] for bar in (318, 319, 369)] == [["S1"], [], ["S2"]]
    assert np.mean([width(f, 1) for f in forecasts[319:380]]) == pytest.approx(0.03, rel=0.25)
    assert forecasts[330].correlation(1)[0, 1] == pytest.approx(0.5, abs=0.25)
    for bar in (319, 360, 400, 899):
        assert_one_distribution(forecasts[bar])
    with pytest.raises(InputError, match="'S2' cannot be forecast"):
        forecasts[400].portfolio(weights={"S0": 1, "S2": -1})


def test_with_whole_data_an_open_universe_gives_the_fixed_ones_forecasts():
    bars = bars_of(prices_of(correlated_returns(130, 3)))
    fixed, opened = (forecasts_of(bars, universe=kind, **SMALL)[-1] for kind in ("fixed", "open"))
    assert wire(opened) == wire(fixed)


def changing_bars(n_bars=420, at=350):
    """S1 is replaced by a twin of S0, whose past comes with it."""
    returns = correlated_returns(n_bars, 4)
    returns[:, 3] = returns[:, 0] + 0.1 * returns[:, 3]
    prices = prices_of(returns)
    whole, before, after = (bars_of(prices[:, kept]) for kept in ([0, 2, 3], [0, 1, 2], [3, 0, 2]))
    past = {"S3": [(bar.time, float(bar.close[0])) for bar in after[:at]]}
    change = SymbolChange(("S0", "S1", "S2"), ("S3", "S0", "S2"), past)
    return whole, [*before[:at], replace(after[at], inputs=Inputs(change=change)), *after[at + 1 :]]


def test_a_symbol_that_is_added_with_its_past_is_forecast_at_once():
    whole, changing = changing_bars()
    expected, found = forecasts_of(whole, **OPEN)[350], forecasts_of(changing, **OPEN)[350]
    assert (found.seq, found.symbols, found.quality["young"]) == (102, ("S3", "S0", "S2"), [])
    assert found.track_record["scored"] == expected.track_record["scored"]
    for ours, theirs in (
        ({"S0": 1}, {"S0": 1}),
        ({"S3": 1}, {"S2": 1}),
        ({"S0": 1, "S3": -1}, {"S0": 1, "S2": -1}),
    ):
        assert risk(found, ours) == pytest.approx(risk(expected, theirs), rel=0.25)


def test_restarts_change_nothing_as_symbols_come_and_go():
    _, changing = changing_bars(160, at=83)  # while a refit is under way
    assert_restarts_change_nothing(changing, every=1, universe="open", tail_penalty=1, **SMALL)
    assert_restarts_change_nothing(listing_and_ending(14)[240:400], universe="open", **SMALL)


def test_a_fixed_panel_that_waits_for_a_symbol_can_be_opened():
    bars = listing_and_ending()
    engine = engine_for(bars, **SMALL)
    for bar in bars[:30]:
        engine.update(bar)
    assert "--universe open" in engine.why_no_forecast()
    engine = Engine.restore(
        engine.snapshot(), None, engine_for(bars, universe="open", **SMALL).settings
    )
    assert [engine.update(bar).forecast for bar in bars[30:90]][-1].symbols == ("S0", "S2", "S3")


def test_replacing_every_symbol_starts_a_new_warm_up_and_seq_goes_on():
    bars = bars_of(prices_of(correlated_returns(140, 1)))
    bars[70] = replace(bars[70], inputs=Inputs(change=SymbolChange(("S0",), ("X",), {})))
    forecasts = forecasts_of(bars, universe="open", **SMALL)
    assert not any(forecasts[70:129])
    assert (forecasts[129].seq, forecasts[129].symbols) == (forecasts[69].seq + 1, ("X",))


def test_a_fixed_universe_refuses_a_change():
    with pytest.raises(InputError, match="--universe open"):
        forecasts_of(changing_bars(20, at=10)[1])


def test_many_listings_leave_the_old_residuals_white():
    """A listing may change the groups, and past residuals are carried over to the new ones."""
    prices = prices_of(correlated_returns(1400, 90, seed=1))
    for symbol in range(20, 90):
        prices[: 14 * symbol + 50, symbol] = np.nan
    bars = bars_of(prices)
    engine = engine_for(bars, **OPEN, warmup=1400)
    for bar in bars:
        engine.update(bar)
    oldest = engine.model.preset.dependence.series.residuals.rows[:500, :20]
    assert np.abs(oldest).mean() == pytest.approx(1, abs=0.05)
    # Twenty independent columns of this length reach about 1.45.
    assert np.linalg.eigvalsh(np.corrcoef(oldest.T))[-1] < 1.7


def test_a_wide_panels_symbols_can_be_reordered():
    bars = bars_of(prices_of(correlated_returns(301, 30)))
    plain, turned = (engine_for(bars, **OPEN) for _ in range(2))
    for bar in bars[:-1]:
        plain.update(bar)
        turned.update(bar)
    change = SymbolChange(turned.symbols, turned.symbols[::-1], {})
    last = replace(bars[-1], close=bars[-1].close[::-1].copy(), inputs=Inputs(change=change))
    got, wanted = turned.update(last).forecast, plain.update(bars[-1]).forecast
    assert width(got, 0) == pytest.approx(width(wanted, 29), rel=0.1)
    assert risk(got, {"S0": 1, "S9": -1}) == pytest.approx(
        risk(wanted, {"S0": 1, "S9": -1}), rel=0.15
    )

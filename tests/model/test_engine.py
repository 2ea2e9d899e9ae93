import copy
import json
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from craft_stream import InputError, read_history
from craft_stream.market.bars import Bar
from craft_stream.market.times import format_time
from craft_stream.model.engine import Engine
from tests.support.markets import (
    SMALL,
    bars_of,
    engine_for,
    forecasts_of,
    prices_of,
    steady_prices,
    switching_prices,
    wire,
)

both_presets = pytest.mark.parametrize("preset", ["adaptive", "paper"])


def rough_bars(n_bars=260):
    """With a late start, a halt, missing closes, a gap, and every optional field."""
    prices = switching_prices(n_bars)
    prices[:5, 1] = prices[100:150, 2] = prices[::17, 0] = np.nan
    volume = np.random.default_rng(0).exponential(size=prices.shape)
    gaps = np.arange(n_bars) == 170
    inside = {"high": prices * 1.01, "low": prices * 0.98, "variance": volume}
    return bars_of(prices, volume=volume, after_gap=gaps, **inside)


@both_presets
def test_the_first_forecast_comes_at_the_warmup_bar_as_promised(preset):
    bars = bars_of(switching_prices(70))
    engine = engine_for(bars, preset=preset, **SMALL)
    for number, bar in enumerate(bars, 1):
        assert engine.bars_until_forecast == max(60 - number + 1, 0)
        forecast = engine.update(bar).forecast
        assert (forecast.seq if forecast else 0) == max(number - 59, 0)


@both_presets
def test_later_bars_change_no_earlier_forecast(preset):
    bars = rough_bars()
    whole = forecasts_of(bars, preset=preset, **SMALL)
    cut = forecasts_of(bars[:120], preset=preset, **SMALL)
    assert [wire(f) for f in cut] == [wire(f) for f in whole[:120]]
    np.testing.assert_array_equal(cut[-1].paths()[0], whole[119].paths()[0])
    assert cut[-1].correspondence() == whole[119].correspondence()


@both_presets
def test_a_snapshot_at_any_bar_continues_identically(preset):
    bars = rough_bars()
    unbroken = [wire(f) for f in forecasts_of(bars, preset=preset, **SMALL)]
    engine = engine_for(bars, preset=preset, **SMALL)
    for bar, expected in zip(bars, unbroken, strict=True):
        assert wire(engine.update(bar).forecast) == expected
        if engine.bars_seen % 3 == 0:
            engine = Engine.restore(engine.snapshot(), engine.symbols, engine.settings)
            assert wire(engine.forecast) == expected


def test_damaged_foreign_and_newer_snapshots_are_refused():
    engine = engine_for(rough_bars(), **SMALL)
    data = engine.snapshot()
    for bad, symbols, cause in [
        (data[:-1], engine.symbols, "checksum"),
        (b"junk", engine.symbols, "damaged"),
        (data[:4] + b"\xff" + data[5:], engine.symbols, "version 255"),
        (data, ["other"], "another panel"),
    ]:
        with pytest.raises(InputError, match=cause):
            Engine.restore(bad, symbols, engine.settings)


def test_slow_refits_on_a_thread_give_the_same_forecasts():
    class Slow(ThreadPoolExecutor):
        def submit(self, job, *arguments):
            return super().submit(lambda: time.sleep(0.03) or job(*arguments))

    bars = rough_bars()
    with Slow(1) as executor:
        threaded = forecasts_of(bars, executor=executor, **SMALL)
    assert [wire(f) for f in threaded] == [wire(f) for f in forecasts_of(bars, **SMALL)]


def test_a_tripling_of_volatility_brings_a_refit_forward():
    returns = np.random.default_rng(0).normal(0, 0.01, (700, 1))
    returns[500:] *= 3
    forecasts = forecasts_of(
        bars_of(prices_of(returns)), preset="paper", factors=1, refit_every=800
    )
    assert forecasts[499].diagnostics["refits"] == 1
    assert forecasts[640].diagnostics["refit_cause"] == "drift"


def test_a_turn_of_the_basis_brings_a_refit_forward():
    returns = np.random.default_rng(0).normal(0, 0.01, (300, 2))
    returns[:, 1] = returns[:, 0] * np.where(np.arange(300) < 100, 1, -1) + returns[:, 1] / 10
    settings = SMALL | {"factors": 1, "refit_every": 300}
    forecasts = forecasts_of(bars_of(prices_of(returns)), preset="paper", **settings)
    assert "angle" in {f.diagnostics["refit_cause"] for f in forecasts if f}


@both_presets
def test_the_move_across_a_gap_is_never_learnt(preset):
    prices = steady_prices(130)
    prices[100:] *= 3
    forecasts = forecasts_of(
        bars_of(prices, after_gap=np.arange(130) == 100), preset=preset, **SMALL
    )
    assert max(np.abs(f.paths()[0]).max() for f in forecasts[100:]) < 0.2
    assert forecasts[-1].quality["origins"] == 130 - 8 - (8 if preset == "paper" else 1)
    assert (forecasts[-1].quality["gaps"], forecasts[-1].quality["bars_since_gap"]) == (1, 29)


def test_a_missing_close_is_carried_and_flagged():
    bars = rough_bars()
    forecast = forecasts_of(bars[:140], **SMALL)[-1]
    assert forecast.last[2] == bars[99].close[2]
    assert forecast.quality["stale"] == forecast.quality["flat"] == ["S2"]
    assert forecast.quality["stale_bars"] == [0, 0, 40]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"close": np.array([1, 0.0, 1])}, "S1 is 0; .* --returns difference"),
        ({"close": np.array([1, 1, -2.0])}, "S2 is -2"),
        ({"close": np.array([np.inf, 1, 1])}, "S0 is inf; a price must be finite"),
        ({"close": np.ones(2)}, "one value for each of the 3 symbols"),
        ({"volume": np.array([1, -1.0, 1])}, "S1 cannot have a volume of -1"),
        ({"time": 5}, "not later than the bar before"),
        ({"time": 2**70}, "between the years"),
    ],
)
def test_a_refused_bar_changes_nothing(change, cause):
    bars = bars_of(switching_prices(70))
    engine = engine_for(bars, **SMALL)
    for bar in bars[:-1]:
        engine.update(bar)
    before = engine.snapshot()
    with pytest.raises(InputError, match=cause):
        engine.update(replace(bars[-1], **change))
    assert engine.snapshot() == before


def awkward_panels():
    random = np.random.default_rng(0)
    steady = steady_prices(120)
    yield "one symbol", steady[:, :1]
    yield "a flat symbol", np.column_stack([steady[:, 0], np.full(120, 5.0)])
    yield "twins", steady[:, [0, 0]]
    yield "mirror twins", np.column_stack([steady[:, 0], 1 / steady[:, 0]])
    yield "coarse steps", np.round(steady / 3)
    yield "a saw", 100.0 + np.arange(120)[:, None] % 2
    yield "a ramp", np.cumprod(np.full((120, 2), 1.01), axis=0)
    yield "all halted", np.vstack([steady[:80], np.tile(steady[80], (170, 1)), steady[80:]])
    yield "wild", 10.0 ** random.uniform(-29, 29, (120, 2))
    yield "a leap", steady * np.where(np.arange(120) < 100, 1e-20, 1e20)[:, None]


@both_presets
@pytest.mark.parametrize("returns", ["simple", "difference"])
@pytest.mark.parametrize("prices", [pytest.param(p, id=name) for name, p in awkward_panels()])
@pytest.mark.filterwarnings("error")
def test_awkward_panels_give_finite_ordered_forecasts(prices, returns, preset):
    forecasts = forecasts_of(bars_of(prices), preset=preset, returns=returns, **SMALL)
    assert all(forecasts[70:])
    for forecast in filter(None, forecasts):
        json.dumps(forecast.message(), default=np.ndarray.tolist, allow_nan=False)
        assert (np.diff(forecast.quantiles) >= 0).all()
        assert returns == "difference" or (forecast.price_quantiles >= 0).all()


def test_differences_forecast_a_series_that_crosses_zero():
    levels = np.cumsum(np.random.default_rng(0).normal(0, 0.05, (400, 2)), axis=0)
    assert levels.min() < 0 < levels.max()
    forecast = forecasts_of(bars_of(levels), returns="difference")[-1]
    assert forecast.quantiles[0, :, -3] == pytest.approx(1.645 * 0.05, rel=0.3)
    np.testing.assert_allclose(forecast.price_quantiles, levels[-1][:, None] + forecast.quantiles)


def test_a_panel_that_never_moves_is_not_given_a_riskless_forecast():
    engine = engine_for([Bar(0, np.ones(2))], **SMALL)
    assert not any(engine.update(bar).forecast for bar in bars_of(np.ones((100, 2))))
    assert "never moved" in engine.why_no_forecast()


def test_a_panel_past_the_size_limit_is_refused():
    with pytest.raises(InputError, match="5,001 symbols × window 10"):
        engine_for([Bar(0, np.ones(5001))])


@pytest.mark.parametrize("name", ["fx_daily", "fx_1h"])
def test_real_shocks_do_not_rule_the_forecast_for_long(shared, name):
    history = read_history(shared / "data" / "panels" / f"{name}.csv")
    bars, franc = list(history), next(i for i, s in enumerate(history.symbols) if "CHF" in s)
    shock = next(i for i, bar in enumerate(bars) if format_time(bar.time) >= "2015-01-15T10")
    bars = bars[shock - 400 : shock + 500]
    forecasts = forecasts_of(bars, window=3, warmup=390)
    closes = np.array([bar.close[franc] for bar in bars])
    later = np.nanmean(np.abs(np.diff(np.log(closes[600:]))))
    tails = np.array([-f.quantiles[0, franc, 0] for f in forecasts[399:]])
    assert tails[:6].max() > 4 * tails[0]
    assert tails.max() < 0.5
    assert 1.5 * later < np.median(tails[200:]) < 8 * later


def test_a_gap_is_not_learnt_from_a_symbol_that_comes_back_late():
    prices = steady_prices(120)
    prices[100:] *= 3
    prices[100:103, 0] = np.nan
    last = forecasts_of(bars_of(prices, after_gap=np.arange(120) == 100), preset="paper", **SMALL)[
        -1
    ]
    assert np.abs(last.paths()[0]).max() < 0.2
    assert last.quality["gaps"] == 1


def test_a_deep_copy_goes_its_own_way():
    returns = np.random.default_rng(0).normal(0, 0.01, (300, 1))
    calm, wild = bars_of(prices_of(returns)), bars_of(prices_of(8 * returns))
    settings = SMALL | {"preset": "paper", "refit_every": 200}
    engine = engine_for(calm, **settings)
    for bar in calm[:200]:
        engine.update(bar)
    twin = copy.deepcopy(engine)
    for number in range(200, 300):
        twin.update(wild[number])
        engine.update(calm[number])
    assert twin.forecast.diagnostics["refit_cause"] == "drift"
    assert wire(engine.forecast) == wire(forecasts_of(calm, **settings)[-1])


@pytest.mark.parametrize("name", ["energy_daily", "yields_daily"])
def test_real_series_that_touch_zero_are_calibrated_as_differences(shared, name):
    history = read_history(shared / "data" / "panels" / f"{name}.csv", returns="difference")
    bars = [bar for bar in history if "2019-03" < format_time(bar.time) < "2022-04"]
    assert min(np.nanmin(bar.close) for bar in bars) <= 0
    record = forecasts_of(bars, returns="difference", window=3)[-1].track_record
    assert record["coverage"]["0.9"][0] == pytest.approx(0.9, abs=0.04)  # the hardest years
    assert record["breaches"]["0.99"][0] < 0.025

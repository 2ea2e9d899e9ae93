"""Splits and dividends."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from craft_stream import InputError, read_history
from craft_stream.market.actions import Action, ActionCalendar
from craft_stream.market.bars import Inputs
from craft_stream.market.times import HOUR, format_time
from craft_stream.model.calendars import Calendars
from tests.support.markets import (
    SMALL,
    START,
    assert_restarts_change_nothing,
    bars_of,
    correlated_returns,
    engine_for,
    forecasts_of,
    prices_of,
    risk,
)

ADJUSTED = prices_of(correlated_returns(420, 3))
SPLIT = Action(START + 349 * HOUR, "S0", split=4.0)


def raw_bars():
    return bars_of(ADJUSTED * np.where(np.arange(420)[:, None] < 350, [4, 1, 1], 1))


def run(bars, actions, declared_at=0, **settings):
    engine, calendars, given, steps = engine_for(bars, **settings), Calendars(), [], []
    for number, bar in enumerate(bars):
        if number >= declared_at and number % 10 == declared_at % 10:  # as after a restart
            calendars = Calendars(actions=ActionCalendar(actions))
        given.append(calendars.annotate(bar, engine))
        steps.append(engine.update(given[-1]))
    return given, steps


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_raw_prices_give_the_forecasts_of_adjusted_ones(preset):
    volume = np.random.default_rng(0).uniform(1, 2, ADJUSTED.shape)
    before = np.arange(420)[:, None] < 350
    dividend = 0.05 * ADJUSTED[349, 1] / 0.95
    raw = ADJUSTED * np.where(before, [4, 1 / 0.95, 1], 1)
    bars = bars_of(raw, volume=volume / np.where(before, [4, 1, 1], 1), high=raw * 1.01, low=raw)
    expected = forecasts_of(
        bars_of(ADJUSTED, volume=volume, high=ADJUSTED * 1.01, low=ADJUSTED), preset=preset
    )
    _, steps = run(bars, [SPLIT, Action(SPLIT.time, "S1", dividend=dividend)], preset=preset)
    for bar in (349, 350, 355, 419):
        np.testing.assert_allclose(
            steps[bar].forecast.quantiles, expected[bar].quantiles, atol=1e-6
        )
        np.testing.assert_array_equal(steps[bar].forecast.last, raw[bar])
    assert steps[-1].forecast.track_record["coverage"] == expected[-1].track_record["coverage"]
    assert [(bar, one.splits) for bar, one in enumerate(steps) if one.splits] == [
        (350, (("S0", 4),))
    ]
    assert not any(step.warnings for step in steps)


@pytest.mark.parametrize("late", [1, 5, 40])
def test_an_undeclared_split_is_flagged_and_declaring_it_repairs_the_model(late):
    expected = forecasts_of(bars_of(ADJUSTED))
    _, steps = run(raw_bars(), [SPLIT], declared_at=350 + late)
    assert "4-for-1" in steps[350].warnings[0]
    assert steps[349 + late].forecast.quality["suspected_splits"] == [
        {"symbol": "S0", "time": format_time(START + 350 * HOUR), "split": 4.0}
    ]
    assert risk(steps[350].forecast, {"S0": 1}) > 1.3 * risk(expected[350], {"S0": 1})
    assert [bar for bar, step in enumerate(steps) if step.splits] == [350 + late]
    for bar in (350 + late, 419):
        assert steps[bar].forecast.quality["suspected_splits"] == []
        for held in ({"S0": 1}, {"S1": 1}, {"S0": 1, "S1": -1}):
            found, wanted = (
                risk(f, held, level=0.99) for f in (steps[bar].forecast, expected[bar])
            )
            assert found == pytest.approx(wanted, rel=0.08)


def test_restarts_change_nothing_across_a_repair():
    given, _ = run(raw_bars()[270:380], [SPLIT], declared_at=85, **SMALL)
    assert_restarts_change_nothing(given, every=2, **SMALL)


def test_a_dividend_that_leaves_no_price_is_refused():
    first, second = bars_of(ADJUSTED[:2])
    inputs = Inputs(actions=(Action(first.time, "S0", dividend=500.0),))
    with pytest.raises(InputError, match="leave nothing of S0's price"):
        forecasts_of([first, replace(second, inputs=inputs)])


@pytest.mark.parametrize(("symbol", "day"), [("AAPL", "2000-09-29"), ("OXY", "2020-03-09")])
def test_a_real_crash_gets_through(shared, symbol, day):
    rows = pd.read_parquet(
        shared / "data/candles/us_stocks_daily.parquet", filters=[("symbol", "=", symbol)]
    )
    bars = [bar for bar in read_history(rows) if format_time(bar.time - 1)[:10] <= day][-180:]
    before, after = forecasts_of(bars, warmup=170)[-2:]
    assert after.quality["suspected_splits"] == []
    assert risk(after, {"S0": 1}) > 1.3 * risk(before, {"S0": 1})

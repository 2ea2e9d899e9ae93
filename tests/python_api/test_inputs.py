"""A ``Forecaster`` with events, actions, a trading calendar and changing symbols."""

import numpy as np
import pandas as pd
import pytest

from craft_stream import Forecaster, InputError, read_history
from tests.support.markets import SMALL, correlated_returns, prices_of, wire

DAYS = pd.bdate_range("2024-07-08", periods=130).drop(["2024-09-02", "2024-11-28", "2024-12-25"])
CLOSES = pd.DataFrame(prices_of(correlated_returns(len(DAYS), 3)), DAYS, ["A", "B", "C"])
EVENTS = pd.DataFrame({"time": ["2024-11-29", "2024-12-20"], "name": "earnings", "symbols": "A"})
ACTIONS = pd.DataFrame({"time": ["2024-12-05"], "symbol": "B", "split": 4})
RAW = CLOSES.assign(B=CLOSES.B.where(DAYS >= "2024-12-05", CLOSES.B * 4))


def learn(model, closes):
    for day, row in closes.iterrows():
        model.learn_one(row[list(model.symbols)], day.date())
    return model


@pytest.mark.parametrize(("calendar", "horizon"), [(None, 3), ("XNYS", 2)])
def test_an_event_is_listed_at_its_horizon_and_a_calendar_knows_the_holiday(calendar, horizon):
    model = Forecaster(list(CLOSES), events=EVENTS, calendar=calendar, **SMALL)
    [event] = learn(model, CLOSES[:"2024-11-26"]).forecast().events
    assert (event["time"], event["symbols"], event["horizon"]) == ("2024-11-29", ["A"], horizon)


def test_a_saved_model_keeps_its_calendars_and_a_change_to_come(tmp_path, caplog):
    given = {"events": EVENTS, "actions": ACTIONS, "calendar": "XNYS", "universe": "open"}
    model = learn(Forecaster(["A", "B"], **given, **SMALL), RAW[:95])
    model.set_symbols(["C", "B", "A"], past=CLOSES)
    model.save(tmp_path / "model")
    models = model, Forecaster.load(tmp_path / "model")
    for row in range(95, len(RAW)):
        ours, loaded = (learn(one, RAW[row : row + 1]).forecast() for one in models)
        assert wire(ours) == wire(loaded)
        assert (ours.symbols, ours.quality["suspected_splits"]) == (("C", "B", "A"), [])
    assert caplog.text.count("has run out") == 2


def test_a_split_that_is_declared_later_repairs_the_model(caplog):
    model = learn(Forecaster(list(RAW), events=EVENTS, **SMALL), RAW[:"2024-12-10"])
    assert model.forecast().quality["suspected_splits"]
    model.set_calendars(actions=ACTIONS)
    forecast = learn(model, RAW["2024-12-11":"2024-12-18"]).forecast()
    assert forecast.events and not forecast.quality["suspected_splits"]
    assert "has been repaired" in caplog.text


def test_refusals():
    with pytest.raises(InputError, match='universe="open"'):
        Forecaster(["A"]).set_symbols(["B"])
    with pytest.raises(InputError, match="needs bars with times"):
        Forecaster(["A"], events=EVENTS).learn_one([1.0])
    with pytest.raises(InputError, match="--returns difference"):
        Forecaster(["B"], actions=ACTIONS, returns="difference")
    with pytest.raises(InputError, match="unknown exchange"):
        Forecaster(["A"], calendar="NOWHERE")
    with pytest.raises(InputError, match="no price of a new symbol"):
        learn(Forecaster(["A"], universe="open"), CLOSES[:3]).set_symbols(["A", "Z"], CLOSES)


def test_real_raw_closes_give_the_forecasts_of_the_vendors_adjusted_ones(shared):
    folder, forecasts = shared / "data/raw", []
    for name, actions in (("closes.csv", folder / "actions.csv"), ("adjusted.csv", None)):
        history = read_history(folder / name)
        model = Forecaster(history.symbols, actions=actions, window=2)
        for bar in list(history)[:700]:  # which hold five splits
            model.learn_one(bar)
        forecasts.append(model.forecast().quantiles)
    widths = np.ptp(forecasts[1], axis=-1, keepdims=True)
    assert np.abs((forecasts[0] - forecasts[1]) / widths).max() < 0.02

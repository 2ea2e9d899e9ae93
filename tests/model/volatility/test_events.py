"""Scheduled events, on markets where their true effect is known."""

import numpy as np
import pytest

from craft_stream.market.bars import Bar
from craft_stream.market.events import Event, EventCalendar
from craft_stream.market.times import DAY, HOUR
from craft_stream.model.calendars import Calendars
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from tests.support.markets import (
    SMALL,
    START,
    assert_one_distribution,
    assert_restarts_change_nothing,
    correlated_returns,
    prices_of,
    risk,
    width,
)

N_BARS = 1000
EVENT_BARS = np.arange(13, N_BARS + 20, 17)
SCORED = EVENT_BARS[(EVENT_BARS > 700) & (EVENT_BARS < N_BARS - 5)]


def run(symbols, returns, events, size=HOUR, **settings):
    """Bar i runs from START + i × size."""
    engine = Engine(symbols, ModelSettings.parse({"window": 4} | settings))
    calendars, given, forecasts = Calendars(EventCalendar(events)), [], []
    for row, close in enumerate(prices_of(returns)):
        given.append(calendars.annotate(Bar(START + (row + 1) * size, close), engine))
        forecasts.append(engine.update(given[-1]).forecast)
    return given, forecasts


def instants(name, *symbols):
    times = (START + EVENT_BARS * HOUR).tolist()
    return [Event(time, time, name, symbols) for time in times]


def jumps(size, seed=1):
    signs = np.random.default_rng(seed).normal(size=N_BARS)
    return np.where(np.isin(np.arange(N_BARS), EVENT_BARS), size * signs, 0)


def mean_risk(forecasts, offset, weights, horizon=1):
    return np.mean([risk(forecasts[bar + offset], weights, horizon) for bar in SCORED]) / 1.645


def test_a_stocks_own_jump_widens_just_the_horizons_that_span_it():
    returns = correlated_returns(N_BARS, 3)
    returns[:, 0] += jumps(0.05)
    _, forecasts = run(["A", "B", "C"], returns, instants("earnings", "A"))
    found = [mean_risk(forecasts, -3, {"A": 1}, horizon) for horizon in (1, 2, 3, 4)]
    assert found == pytest.approx(0.01 * np.sqrt([1, 2, 3 + 25, 4 + 25]), rel=0.25)
    assert mean_risk(forecasts, 0, {"A": 1}) == pytest.approx(0.01, rel=0.15)
    assert mean_risk(forecasts, -1, {"B": 1}) == pytest.approx(0.01, rel=0.15)
    assert np.mean([forecasts[bar - 1].correlation(1)[0, 1] for bar in SCORED]) < 0.2
    [listed] = forecasts[SCORED[0] - 3].events
    assert (listed["name"], listed["horizon"], listed["symbols"]) == ("earnings", 3, ["A"])
    assert forecasts[SCORED[0] - 5].events == forecasts[SCORED[0]].events == []
    assert_one_distribution(forecasts[SCORED[0] - 2])


def test_a_release_moves_a_currencys_pairs_together():
    returns = correlated_returns(N_BARS, 4, share=0) + np.outer(jumps(0.05), [1, 1, -1, 0])
    symbols = ["EURUSD", "AUDUSD", "USDJPY", "GBPCHF"]
    _, forecasts = run(symbols, returns, instants("payrolls", "USD"))
    short_dollar = mean_risk(forecasts, -1, {"EURUSD": 1, "USDJPY": -1})
    assert short_dollar == pytest.approx(np.hypot(0.1, 0.014), rel=0.25)
    assert mean_risk(forecasts, -1, {"EURUSD": 1, "USDJPY": 1}) < 0.3 * short_dollar
    assert mean_risk(forecasts, -1, {"GBPCHF": 1}) == pytest.approx(0.01, rel=0.15)


def test_share_classes_jump_as_one():
    returns = correlated_returns(N_BARS, 3)
    returns[:, 0] += jumps(0.05)
    returns[:, 1] = returns[:, 0] + 0.05 * returns[:, 1]
    _, forecasts = run(
        ["A", "B", "C"], returns, instants("earnings", "A") + instants("earnings", "B")
    )
    assert mean_risk(forecasts, -1, {"A": 1}) == pytest.approx(0.051, rel=0.25)
    assert mean_risk(forecasts, -1, {"A": 1, "B": -1}) < 0.001


def test_a_date_learns_which_of_its_two_bars_moves_and_a_new_name_starts_like_its_kind():
    returns = correlated_returns(N_BARS, 3)
    returns[:, 0] += jumps(0.05)
    returns[1:, 1] += jumps(0.05, seed=2)[:-1]
    days = (START + EVENT_BARS * DAY).tolist()
    events = [Event(day, day + DAY, "earnings", (symbol,)) for day in days for symbol in "AB"]
    new_day = START + int(SCORED[-1] - 8) * DAY
    events.append(Event(new_day, new_day + DAY, "a first", ("C",)))
    _, forecasts = run(["A", "B", "C"], returns, events, DAY)
    on_the_day = [mean_risk(forecasts, -1, {symbol: 1}) for symbol in "AB"]
    the_day_after = [mean_risk(forecasts, 0, {symbol: 1}) for symbol in "BA"]
    assert min(on_the_day[0] / on_the_day[1], the_day_after[0] / the_day_after[1]) > 2.5
    assert 0.02 < width(forecasts[SCORED[-1] - 9], symbol=2) < 0.05
    assert forecasts[SCORED[0] - 1].events[0]["time"] == str(
        np.datetime64("2026-01-05") + SCORED[0]
    )


def test_restarts_change_nothing():
    events = instants("one", "S0") + instants("all") + instants("two", "S1", "S2", "unknown")
    given, _ = run(["S0", "S1", "S2"], correlated_returns(120, 3), events, **SMALL)
    assert_restarts_change_nothing(given, every=2, **SMALL)

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from craft_stream.market.bars import Bar
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from craft_stream.portfolios import basel
from craft_stream.portfolios.editing import client_change
from craft_stream.portfolios.measuring import measure, measure_all
from craft_stream.portfolios.monitor import Monitor
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.protocol.encoding import encode
from craft_stream.protocol.positions import Portfolio
from tests.support.markets import SMALL, switching_prices

SYMBOLS = ("EURUSD", "SAP", "ES")
TERMS = {"SAP": {"currency": "EUR"}, "ES": {"currency": "USD", "multiplier": 50}}
SILENT = range(240, 246)


@cache
def forecasts():
    """ES has no price in the forecasts at the places in ``SILENT``."""
    engine = Engine(SYMBOLS, ModelSettings.parse(SMALL), timed=False)
    prices = switching_prices(360)
    prices[SILENT.start + 59 : SILENT.stop + 59, 2] = np.nan
    steps = (engine.update(Bar(step, close)) for step, close in enumerate(prices, 1))
    return [step.forecast for step in steps if step.forecast]


def stored(before=None, **portfolio):
    before = before or PortfolioSet()
    held = Portfolio(**portfolio) if portfolio else None
    version = before.get("desk").version
    return before.with_changes(client_change(before, "desk", held, version, str(version), 1))


def measured(pairs, monitor=None):
    monitor = monitor or Monitor()
    for forecast, portfolios in pairs:
        monitor, measurement = monitor.update(forecast, portfolios)
        yield monitor, measurement.entries.get("desk"), measurement.events


def test_portfolios_measured_together_get_the_figures_that_each_gets_alone():
    limit = {"es": 5.0, "level": 0.8, "horizon": 2}
    books = {
        "long": Portfolio(weights={"SAP": 1}, horizons=(1,), levels=(0.9,), limits=[limit]),
        "gone": Portfolio(weights={"SAP": 1, "ABC": 1}, limits=[limit]),
        "converted": Portfolio(quantities={"SAP": 9}, currency="USD", instruments=TERMS),
        "no_rate": Portfolio(quantities={"SAP": 9}, currency="JPY", instruments=TERMS),
        "empty": Portfolio(weights={}),
        "hedge": Portfolio(quantities={"ES": -3, "SAP": 4}),
    }
    forecast = forecasts()[-1]
    together = measure_all(forecast, books, {})
    assert list(together) == list(books)
    assert [name for name, one in together.items() if not one.valuation] == ["gone", "no_rate"]
    for name, book in books.items():
        assert encode(together[name].entry) == encode(measure(forecast, book, {}).entry)


def test_the_record_scores_each_var_on_the_positions_that_it_was_for():
    terms = {"currency": "USD", "instruments": TERMS, "levels": [0.9], "horizons": [3]}
    first = stored(quantities={"SAP": 100}, **terms)
    second = stored(first, quantities={"SAP": -7000}, **terms)
    sets = [first] * 100 + [second] * (len(forecasts()) - 100)
    entries = [entry for _, entry, _ in measured(zip(forecasts(), sets, strict=True))]
    breaches = []
    for then, now, held, entry in zip(
        forecasts(), forecasts()[1:], sets, entries[1:], strict=False
    ):
        quantities = held.portfolios["desk"].quantities
        profit = quantities["SAP"] * (now.last[0] * now.last[1] - then.last[0] * then.last[1])
        var = then.portfolio(quantities=quantities, currency="USD", instruments=TERMS).var[0, -1]
        assert entry["track_record"]["last"] == pytest.approx({"pnl": profit, "var": var})
        breaches.append(-profit > var)
    record = entries[-1]["track_record"]
    assert (record["scored"], record["breaches"]) == (250, sum(breaches[-250:]))
    assert sum(breaches) > 0 and entries[30]["track_record"]["status"] in ("too_early", "failed")


def test_the_zones_are_those_of_the_basel_table():
    zones = [basel.summary("1" * n + "0" * (250 - n)) for n in range(12)]
    assert [one["zone"] for one in zones] == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 2
    assert [zones[n]["status"] for n in (4, 5, 10)] == ["ok", "warning", "failed"]
    early = [basel.summary(outcomes)["status"] for outcomes in ("", "1", "0" * 49, "1101")]
    assert early == ["too_early"] * 3 + ["failed"]


def test_a_monitor_restored_at_any_bar_goes_on_exactly():
    first = stored(quantities={"ES": 1}, instruments=TERMS, limits=[{"var": 150}])
    second = stored(first, quantities={"ES": -3}, limits=[{"var": 5}])
    pairs = list(zip(forecasts()[230:250], [first] * 6 + [second] * 14, strict=True))
    unbroken = list(measured(pairs))
    in_redis, before = {}, None
    for at, (monitor, _, _) in enumerate(unbroken[:-1]):
        in_redis |= monitor.stored_fields(before)
        before = monitor
        [(_, *resumed)] = measured([pairs[at + 1]], Monitor.restore("p", in_redis, pairs[at][0]))
        assert encode(resumed) == encode(unbroken[at + 1][1:])
    assert list(unbroken[3][0].stored_fields(unbroken[2][0])) == ["standings"]


def test_a_silent_symbol_makes_its_own_portfolio_stale_and_its_limit_unmeasurable():
    around = forecasts()[SILENT.start - 1 : SILENT.stop + 2]
    held = stored(quantities={"ES": 1, "SAP": 1}, limits=[{"es": 1e6}])
    _, entries, events = zip(*measured((one, held) for one in around), strict=True)
    assert [entry["stale_bars"] for entry in entries] == [0, 1, 2, 3, 4, 5, 6, 0, 0]
    assert [entry["status"] for entry in entries] == ["ok"] * 3 + ["stale"] * 4 + ["ok"] * 2
    assert [(at, e["state"], e["reason"]) for at, own in enumerate(events) for e in own] == [
        (3, "unmeasurable", "no price of ES for 3 bars"),
        (7, "within", ""),
    ]
    assert [entry["track_record"]["scored"] for entry in entries] == [0, 1, 2, 3, 3, 3, 3, 3, 4]
    for other in ({"quantities": {"SAP": 1}}, {"quantities": {"ES": 1}, "max_stale_bars": 6}):
        found = measured((one, stored(**other)) for one in around)
        assert {entry["status"] for _, entry, _ in found} == {"ok"}


def test_a_portfolio_whose_prices_are_all_frozen_is_stale():
    forecast = forecasts()[0]
    frozen = replace(forecast, quality=forecast.quality | {"flat": ["SAP"]})
    pairs = [(frozen, stored(weights=held)) for held in ({"SAP": 1}, {"SAP": 1, "ES": 1})]
    assert [(entry["reason"], entry["flat"]) for _, entry, _ in measured(pairs)] == [
        ("the price of SAP has stopped changing", ("SAP",)),
        ("", ("SAP",)),
    ]


@pytest.mark.parametrize(
    ("symbols", "reason", "missing"),
    [
        (("EURUSD", "NEW", "ES"), "there is no forecast of SAP", ["SAP"]),
        (("NEW", "SAP", "ES"), "no rate converts EUR, the currency of 'SAP', to USD", []),
    ],
)
def test_a_symbol_that_leaves_is_named_and_its_position_kept(symbols, reason, missing):
    quantities = {"SAP": 5, "ES": 1, "GONE": 0}
    held = stored(quantities=quantities, currency="USD", instruments=TERMS, limits=[{"var": 1e9}])
    first, second, third = forecasts()[:3]
    found = list(measured((one, held) for one in (first, replace(second, symbols=symbols), third)))
    (_, before, _), (_, entry, [event]), (_, after, [back]) = found
    assert (entry["status"], entry["missing"], entry["var"]) == ("unmeasurable", missing, {})
    assert dict(zip(entry["symbols"], entry["quantities"], strict=True)) == quantities
    assert entry["reason"].startswith(reason) and event["reason"] == entry["reason"]
    assert (event["state"], event["value"], back["state"]) == ("unmeasurable", None, "within")
    assert after["track_record"]["scored"] == 0 and before["exposures"][-1] == 0


def test_limits_are_followed_as_they_are_added_moved_and_removed():
    forecast = forecasts()[0]
    es = forecast.portfolio(weights={"SAP": 1}, levels=[0.9]).es[2, 0]
    soft = {"es": es / 2, "level": 0.9, "horizon": 3}
    steps = [[soft, soft | {"es": 2 * es}], [soft | {"es": 1.25 * es}], [soft], None]
    sets = [None]
    for limits in steps:
        held = {"weights": {"SAP": 1}, "horizons": [1], "limits": limits} if limits else {}
        sets.append(stored(sets[-1], **held))
    events = [e for _, _, own in measured((forecast, one) for one in sets[1:]) for e in own]
    assert [(e["version"], e["previous"], e["state"], e["use"]) for e in events] == [
        (1, None, "breached", pytest.approx(2)),
        (2, "breached", "within", pytest.approx(0.8)),
        (3, "within", "breached", pytest.approx(2)),
        (4, "breached", "removed", None),
    ]

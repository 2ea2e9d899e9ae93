from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import orjson
import pytest
from rich.console import Console

from craft_stream.cli.display.forecast_table import forecast_table
from craft_stream.client.parts import join
from craft_stream.errors import InputError
from craft_stream.gateway.refusal import Refusal
from craft_stream.gateway.stream import selection as views
from craft_stream.market.bars import Bar
from craft_stream.market.times import MINUTE, SECOND
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from craft_stream.portfolios.measuring import measure
from craft_stream.protocol.encoding import encode_forecast
from craft_stream.protocol.freshness import freshness_of, with_fresh_flag, without_freshness
from craft_stream.protocol.positions import Portfolio, PortfolioSettings
from craft_stream.protocol.requests import EVERYTHING
from tests.support.desk import SMALL_MODEL, check_against_schema

AWKWARD = ("[bold]A", "B\x1b[2J", ',"freshness":')


def forecast_of(**settings):
    engine = Engine(AWKWARD, ModelSettings.parse(SMALL_MODEL | settings))
    closes = 100 + np.random.default_rng(0).normal(size=(60, 3)).cumsum(axis=0)
    closes[-1, 0] = np.nan
    return [engine.update(Bar(row * MINUTE, close)).forecast for row, close in enumerate(closes)][
        -1
    ]


def named(forecast, count=1):
    held = Portfolio(quantities=dict(zip(AWKWARD[:0:-1], (5000, -2000), strict=True)))
    return {f"desk{n}": measure(forecast, held, {}).entry for n in range(count)}


@pytest.fixture(scope="module")
def forecast():
    return forecast_of()


def test_two_runs_differ_only_in_freshness(forecast):
    live = encode_forecast(
        forecast, "p", named(forecast), source="live", bar_size=MINUTE, grace=2 * SECOND
    )
    replayed = encode_forecast(forecast, "p", named(forecast))
    assert without_freshness(live) == without_freshness(replayed)
    message = orjson.loads(live)
    check_against_schema(message)
    assert message.pop("freshness") == freshness_of(live)
    assert message == orjson.loads(without_freshness(live))
    lifetime = datetime.fromisoformat(freshness_of(live)["expires_at"]) - datetime.fromisoformat(
        message["time"]
    )
    assert lifetime == timedelta(seconds=63 + 2 + 5)
    assert freshness_of(replayed)["expires_at"] is None


@pytest.mark.parametrize("place", ["last", "first", "before a namesake"])
def test_freshness_is_read_and_edited_wherever_it_stands(forecast, place):
    message = orjson.loads(encode_forecast(forecast, "p"))
    freshness = message.pop("freshness")
    message["later"] = {"a": 1, "freshness": {"source": "a portfolio of that name"}}
    whole = {
        "last": message | {"freshness": freshness},
        "first": {"freshness": freshness} | message,
        "before a namesake": {"type": "forecast", "freshness": freshness} | message,
    }[place]
    payload = orjson.dumps(whole)

    assert freshness_of(payload) == freshness
    assert orjson.loads(without_freshness(payload)) == message
    flagged = orjson.loads(with_fresh_flag(payload, True))
    assert flagged == message | {"freshness": freshness | {"fresh": True}}


def test_positions_are_in_the_order_of_their_contributions(forecast):
    portfolio = orjson.loads(encode_forecast(forecast, "p", named(forecast)))["portfolios"]["desk0"]
    whole = forecast.portfolio(quantities=[0, -2000, 5000]).contributions[:, -1]
    assert (portfolio["symbols"], portfolio["quantities"]) == (list(AWKWARD[1:]), [-2000, 5000])
    assert portfolio["contributions"]["0.99"] == whole[:, 1:].tolist()


def test_nan_and_infinity_are_never_written(forecast):
    diagnostics = {"a": float("nan"), "b": np.array([np.inf, 1, 2])[::2]}
    spoilt = replace(forecast, _diagnostics=diagnostics.copy)
    assert b'"diagnostics":{"a":null,"b":[null,2.0]}' in encode_forecast(spoilt, "p")


@pytest.mark.parametrize(
    ("portfolios", "cause"),
    [
        ({"equal": {"weights": {}}}, "is taken"),
        ({"a b": {"weights": {}}}, "pattern"),
        ({"a": {"weights": {}, "quantities": {}}}, "portfolios.a: give either"),
        ({"a": {"weights": {}, "levels": [0.01]}}, "portfolios.a.levels"),
        ({"a": {"weights": {"Z": 1}}}, "portfolio 'a': unknown symbol 'Z'; the panel has A, B"),
        ({"a": {"weights": {}, "horizons": [2]}}, "unknown horizon 2"),
    ],
)
def test_a_bad_named_portfolio_is_refused(portfolios, cause):
    with pytest.raises(InputError, match=cause):
        PortfolioSettings.parse({"portfolios": portfolios}).check(("A", "B"), (1, 5))


def test_portfolios_too_large_to_repeat_get_parts_of_their_own(forecast):
    payload = encode_forecast(forecast, "p", named(forecast, 8))
    parts = views.render(orjson.loads(payload), EVERYTHING, 4000)
    assert max(map(len, parts)) <= 4000
    check_against_schema(orjson.loads(parts[-1]))
    assert join([*map(orjson.loads, parts)]) == orjson.loads(payload) | {"part": 1, "parts": 1}
    with pytest.raises(Refusal, match="choose fewer horizons"):
        views.render(orjson.loads(payload), EVERYTHING, 900)


@pytest.mark.parametrize("returns", ["simple", "difference"])
def test_the_terminal_table_has_the_figures_and_keeps_names_as_text(returns):
    forecast = forecast_of(returns=returns)
    console = Console(width=100, color_system=None)
    with console.capture() as capture:
        console.print(forecast_table(orjson.loads(encode_forecast(forecast, "p", named(forecast)))))
    text, low = capture.get(), forecast.quantiles[0, 0, forecast.levels.index(0.05)]
    [line] = (line for line in text.splitlines() if line.startswith("[bold]A (stale)"))
    assert line.split()[3] == (f"{low:+.2%}" if returns == "simple" else f"{low:+.2f}")
    assert f"{forecast.portfolio(quantities=[0, -2000, 5000]).var[0, -1]:,.0f}" in text
    assert "(replay)" in text
    assert "\x1b" not in text

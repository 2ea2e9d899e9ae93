"""Portfolios, scenarios and explanations over the socket."""

import json

import numpy as np
import pytest
from skfolio import measures

from craft_stream.client.parts import join
from craft_stream.protocol import limits
from tests.support.desk import PORTFOLIO, ROOT, in_loop, open_desk

both_ways = pytest.mark.parametrize("stateless", [False, True], ids=["embedded", "stateless"])


async def in_full(client, kind, **fields):
    first = await client.ask(kind, **fields)
    return join([first] + [await client.next(kind) for _ in range(first["parts"] - 1)])


@both_ways
@in_loop
async def test_a_portfolio_agrees_with_skfolio_on_the_scenarios_sent(valkey, stateless):
    async with open_desk(valkey, stateless=stateless) as desk:
        panel = await desk.panel(portfolios={"named": PORTFOLIO}, history=300).until(150)
        client = await desk.subscribe()
        await client.next("forecast")
        answer = await client.ask("set_portfolio", name="mine", **PORTFOLIO)
        assert answer["risk"].items() < client.seen[0]["portfolios"]["named"].items()
        assert (answer["seq"], answer["fresh"]) == (150, True)
        await panel.step()
        portfolios = (await client.next("forecast"))["portfolios"]
        full = await in_full(client, "scenarios", seq=151, values="prices")
        assert (desk.gateway._channels.get("main")._replica is not None) == stateless
    risk, weights = portfolios["mine"], np.array(full["weights"])
    assert risk.items() < portfolios["named"].items()
    assert (risk["symbols"], risk["quantities"]) == (["AAA", "CCC"], [100, -40])
    profits = (np.array(full["paths"]) - full["last"]) @ [100, 0, -40]
    for row, horizon in enumerate(risk["horizons"]):
        for level in ("0.9", "0.99"):
            sample = {"beta": float(level), "sample_weight": weights / weights.sum()}
            pnl = profits[:, horizon - 1]
            assert risk["var"][level][row] == pytest.approx(measures.value_at_risk(pnl, **sample))
            assert risk["es"][level][row] == pytest.approx(measures.cvar(pnl, **sample))
            assert sum(risk["contributions"][level][row]) == pytest.approx(risk["es"][level][row])
            assert risk["drawdown"][level][row] >= risk["var"][level][row] - 1e-9


@in_loop
async def test_positions_are_replaceable_and_private(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel().until(1)
        owner, other = await desk.subscribe(), await desk.subscribe()
        for seq, weights in enumerate(({"AAA": 0.7654321}, {"BBB": -0.7654321}, {}), 2):
            await owner.ask("set_portfolio", name="secret", weights=weights)
            await panel.step()
            risk = (await owner.next("forecast", seq=seq))["portfolios"]["secret"]
            assert dict(zip(risk["symbols"], risk["weights"], strict=True)) == weights
        assert risk["var"]["0.99"] == [0, 0, 0]
        assert (await other.ask("remove_portfolio", name="secret"))["code"] == "not_found"
        assert other.seqs == [1, 2, 3, 4]
        pages = ("/v1/panels", "/v1/panels/main/forecast", "/metrics")
        public = [(await desk.get(page)).text for page in pages]
        public += [
            json.dumps(other.of_type("forecast")),
            str(valkey.client.xrange("craft:{main}:forecasts")),
        ]
        assert not any("secret" in text or "0.7654321," in text for text in public)
        await owner.ask("remove_portfolio", name="secret")
        await panel.step()
        assert list((await owner.next("forecast"))["portfolios"]) == ["equal"]


@in_loop
async def test_a_portfolio_covers_a_resume_or_says_that_it_cannot(valkey):
    async with open_desk(valkey, stateless=True) as desk:
        panel = await desk.panel().until(12)
        client = await desk.subscribe("after=4&paused=true")
        assert (await client.ask("set_portfolio", name="mine", **PORTFOLIO))["risk"] is None
        await client.send("start")
        for seq in range(5, 13):
            risk = (await client.next("forecast", seq=seq))["portfolios"]["mine"]
            assert (
                risk["es"]["0.9"] == panel.forecasts[seq].portfolio(**PORTFOLIO).es[:, 0].tolist()
            )
        await panel.end()
        valkey.client.delete("craft:{main}:snapshots", "craft:{main}:bars")
        late = await desk.subscribe("after=1&paused=true")
        await late.ask("set_portfolio", name="mine", **PORTFOLIO)
        await late.send("start")
        assert (await late.next("error"))["seq"] == 2
        assert "mine" not in (await late.next("forecast", seq=2))["portfolios"]


@both_ways
@in_loop
async def test_answers_are_those_of_the_stated_forecast(valkey, stateless):
    async with open_desk(valkey, stateless=stateless) as desk:
        forecast = (await desk.panel().until(30)).forecasts[8]
        client = await desk.subscribe()
        drawn = await in_full(client, "scenarios", seq=8, count=8000, seed=5)
        assert sum(len(json.dumps(part)) for part in client.of_type("scenarios")[1:]) > 2**20
        assert drawn["paths"] == forecast.scenarios(8000, seed=5).tolist()
        assert (drawn["seq"], drawn["fresh"]) == (8, False)
        assert sum(drawn["weights"]) == pytest.approx(1)
        chosen = await client.ask("scenarios", seq=8, count=4, symbols=["CCC"], horizons=[2])
        assert chosen["paths"] == forecast.scenarios(4)[:, 1:2, 2:].tolist()
        analogs = (await client.ask("analogs", seq=8, count=3))["analogs"]
        assert [(a["time"], a["weight"]) for a in analogs] == [
            (a["time"], a["weight"]) for a in forecast.analogs(3)
        ]
        matrix = (await client.ask("correlation", seq=8, horizon=2, symbols=["CCC", "AAA"]))[
            "matrix"
        ]
        assert matrix[0][1] == forecast.correlation(2)[2, 0]
        asked = {"symbol": "BBB", "horizon": 3, "below": -0.004}
        chance = await client.ask("probability", seq=8, **asked)
        assert 0 < chance["probability"] == forecast.probability(**asked) < 1
        assert (await client.ask("correspondence", seq=8))["table"] == forecast.correspondence()
        newest = await client.ask("analogs")
        assert (newest["seq"], newest["fresh"]) == (30, True)


BAD_REQUESTS = [
    ("dance", {}, "bad_request", "dance"),
    ("scenarios", {"count": 0}, "bad_request", "count"),
    ("scenarios", {"count": 10**9}, "bad_request", "100000"),
    ("scenarios", {"count": True}, "bad_request", "count"),
    ("scenarios", {"cuont": 5}, "bad_request", "cuont"),
    ("scenarios", {"seq": 99}, "not_found", "no forecast 99"),
    ("scenarios", {"seq": 0}, "not_found", "no forecast 0"),
    ("scenarios", {"symbols": ["ZZZ"]}, "bad_request", "ZZZ"),
    ("scenarios", {"symbols": ["AAA"] * 9000}, "bad_request", "twice"),
    ("correlation", {"horizon": 1, "symbols": ["AAA"] * 9000}, "bad_request", "twice"),
    ("correlation", {"horizon": 7}, "bad_request", "horizon 7"),
    ("probability", {"symbol": "AAA", "horizon": 1}, "bad_request", "above or below"),
    ("set_portfolio", {"name": "a"}, "bad_request", "weights or quantities"),
    ("set_portfolio", {"name": "equal", "weights": {}}, "bad_request", "taken"),
    ("set_portfolio", {"name": "a", "weights": {"ZZZ": 1}}, "bad_request", "ZZZ"),
    ("set_portfolio", {"name": "a", "weights": {"AAA": "1"}}, "bad_request", "weights.AAA"),
    ("set_portfolio", {"name": "a", "weights": {"AAA": 1e308}}, "bad_request", "weights.AAA"),
    ("set_portfolio", {"name": "a", "weights": {}, "levels": [99]}, "bad_request", "levels"),
    ("set_portfolio", {"name": "a", "weights": {}, "horizons": [4]}, "bad_request", "horizon 4"),
]


@in_loop
async def test_a_bad_request_gets_an_error_and_the_stream_goes_on(valkey):
    async with open_desk(valkey) as desk:
        client = await desk.subscribe()
        assert "no forecast yet" in (await client.ask("analogs"))["message"]
        panel = await desk.panel().until(1)
        await client.next("status", state="live")
        for kind, fields, code, cause in BAD_REQUESTS:
            error = await client.ask(kind, **fields)
            assert (error["code"], cause in error["message"]) == (code, True), error
        for text in ("", "{", "[]", "7", '{"id": {}}', b"\xff", '{"a": NaN}', "[" * 5000):
            await client.connection.send(text)
            assert (await client.next("error"))["code"] == "bad_request"
        await panel.step()
        assert list((await client.next("forecast"))["portfolios"]) == ["equal"]


@in_loop
async def test_limits_hold_and_harm_no_one_else(valkey, monkeypatch):
    async with open_desk(valkey) as desk:
        panel = await desk.panel().until(1)
        client, bystander = await desk.subscribe(), await desk.subscribe()
        for number in range(limits.PORTFOLIOS + 1):
            answer = await client.ask("set_portfolio", name=f"p{number}", weights={"AAA": 1})
            assert (answer["type"] == "error") == (number == limits.PORTFOLIOS)
        assert (await client.ask("set_portfolio", name="p0", weights={}))["type"] == "portfolio"
        monkeypatch.setattr(limits, "SCENARIO_VALUES", 90)
        assert "at most 10 scenarios" in (await client.ask("scenarios", count=11))["message"]
        assert (await client.ask("scenarios"))["code"] == "too_large"
        monkeypatch.setattr(limits, "REQUESTS_PER_SECOND", 5)
        for _ in range(3 * limits.REQUEST_BURST):
            await client.send("start")
        await client.next("error", code="rate_limited")
        large = await desk.subscribe()
        await large.connection.send(" " * (limits.REQUEST_BYTES + 1))
        await large.connection.wait_closed()
        assert large.connection.close_code == 1009
        await panel.step()
        await bystander.next("forecast", seq=2)
        assert (await bystander.ask("analogs"))["type"] == "analogs"


def test_the_manual_states_each_limit():
    manual = (ROOT / "docs/consuming.md").read_text().partition("## Limits")[2]
    for name, value in vars(limits).items():
        if name.isupper():
            assert f"{value:,}" in manual, name

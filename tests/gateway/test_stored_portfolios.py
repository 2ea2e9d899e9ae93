"""Stored portfolios through a real worker, gateway and Redis."""

import asyncio
import re

import numpy as np
import orjson
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from craft_stream import AsyncClient, GatewayError
from craft_stream.portfolios import editing
from craft_stream.store.keys import panel_keys
from tests.support.desk import ROOT, eventually, in_loop, open_desk
from tests.support.lossy_proxy import LossyProxy

KEYS = panel_keys("main")
WRITER = {"additional_headers": {"Authorization": "Bearer w"}}
SMALL, LARGE = {"AAA": 1}, {"AAA": 1000}
LIMITED = {"quantities": SMALL, "limits": [{"var": 100}]}


def writer(desk, **options):
    client = AsyncClient(desk.gateway.url, panel="main", write_token="w", **options)
    return desk.stack.enter_async_context(client)


def in_redis(valkey, name="desk"):
    messages = (orjson.loads(fields[b"json"]) for _, fields in valkey.client.xrange(KEYS.forecasts))
    return {message["seq"]: message["portfolios"].get(name) for message in messages}


@in_loop
async def test_a_change_takes_effect_at_the_forecast_that_its_answer_names(any_redis):
    async with open_desk(any_redis, stateless=True, write_token="w") as desk:
        panel = await desk.panel().until(3)
        client = await writer(desk, on_slow="latest")
        feeding = asyncio.create_task(panel.step(60, flush=False))  # bars race with the writes
        answers = []
        while not feeding.done():
            version = len(answers)
            held = {"AAA": version + 1}
            answers.append(await client.store_portfolio("desk", version=version, quantities=held))
        await panel.step()
        removed = await client.delete_portfolio("desk", version=len(answers))
        await panel.step()
    entries = in_redis(any_redis)
    assert len({answer.from_seq for answer in answers}) > 1
    assert (removed.from_seq, entries.pop(65)) == (65, None)
    for seq, entry in entries.items():
        version = sum(answer.from_seq <= seq for answer in answers)
        assert (entry or {"version": 0})["version"] == version
        if entry:
            risk = panel.forecasts[seq].portfolio(quantities={"AAA": version})
            assert entry["var"]["0.99"] == risk.var[:, -1].tolist()
            assert entry["track_record"]["scored"] == seq - answers[0].from_seq


@in_loop
async def test_a_bar_costs_one_call_to_redis_with_portfolios_too(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel(portfolios={"desk": LIMITED}).until(2)
        valkey.client.config_resetstat()
        for _ in range(20):
            await panel.step()
        calls = valkey.client.info("commandstats")
    assert 20 <= calls["cmdstat_evalsha"]["calls"] < 30 and "cmdstat_hgetall" not in calls


@in_loop
async def test_only_the_write_token_writes(valkey):
    other_site = "https://desk.example"
    async with open_desk(valkey, token="r", write_token="w", allowed_origins=[other_site]) as desk:
        await desk.panel().until(1)
        closed = await desk.serve()
        for query, options, reason in (
            ("token=r", {}, "needs the write token"),
            ("", {"additional_headers": {"Authorization": "Bearer r"}}, "needs the write token"),
            ("", WRITER | {"origin": other_site}, "another origin"),
            ("", WRITER | {"gateway": closed}, "takes no changes"),
        ):
            client = await desk.subscribe(query, **options)
            for kind, fields in (("store_portfolio", LIMITED), ("delete_portfolio", {})):
                answer = await client.ask(kind, name="desk", version=0, **fields)
                assert answer["code"] == "forbidden" and reason in answer["message"]
        assert (await desk.get("/v1/panels?token=w")).status_code == 401
        assert not valkey.client.exists(KEYS.portfolios)
        client = await desk.subscribe(**WRITER)
        answer = await client.ask("store_portfolio", name="desk", version=0, **LIMITED)
        assert (answer["version"], answer["from_seq"]) == (1, 2)
        listed = await client.ask("portfolios")
        assert listed["portfolios"]["desk"]["portfolio"] == LIMITED
        with pytest.raises(ValueError, match="must differ"):
            await desk.serve(token="same", write_token="same")


@in_loop
async def test_writers_on_two_gateways_lose_no_update(valkey):
    async def buy_ten(client):
        bought = conflicts = 0
        while bought < 10:
            now = (await client.portfolios("desk")).portfolios["desk"]
            held = {"AAA": now.portfolio["quantities"]["AAA"] + 1}
            try:
                await client.store_portfolio("desk", version=now.version, quantities=held)
                bought += 1
            except GatewayError as error:
                assert error.code == "conflict"
                conflicts += 1
        return conflicts

    async with open_desk(valkey, write_token="w") as desk:
        await desk.panel(portfolios={"desk": LIMITED}).until(1)
        clients = [await writer(desk)]
        desk.gateway = await desk.serve(write_token="w")
        clients.append(await writer(desk))
        assert sum(await asyncio.gather(*map(buy_ten, clients))) > 0
        found = (await desk.get("/v1/panels/main/portfolios")).json()["portfolios"]["desk"]
    assert (found["version"], found["portfolio"]["quantities"]) == (21, {"AAA": 21})
    assert (found["changed_by"], found["risk"]["version"]) == ("client", 1)


@in_loop
async def test_bad_and_repeated_writes(valkey, monkeypatch):
    monkeypatch.setattr(editing, "MOST_NAMES", 3)
    async with open_desk(valkey, write_token="w") as desk:
        await desk.panel().until(1)
        client = await desk.subscribe(**WRITER)
        for fields, cause in (
            ({"name": "equal"}, "is taken"),
            ({"quantities": {"ZZZ": 1}}, "unknown symbol 'ZZZ'"),
            ({"currency": "USD"}, "the currency of 'AAA' is not known"),
            ({"limits": [{"var": 1, "horizon": 9}]}, "unknown horizon 9"),
            ({"limits": [{"var": 1, "es": 1}]}, "either var or es"),
            ({"version": 4}, "does not exist, but this change is for version 4"),
        ):
            request = {"name": "desk", "version": 0} | LIMITED | fields
            assert cause in (await client.ask("store_portfolio", **request))["message"]
        assert (await client.ask("delete_portfolio", name="desk", version=0))["code"] == "not_found"

        async def store(version, write_id):
            request = {"name": "desk", "version": version, "write_id": write_id} | LIMITED
            answer = await client.ask("store_portfolio", **request)
            return answer.get("code"), answer["version"], answer.get("from_seq")

        found = [
            await store(*write) for write in ((0, "a"), (0, "a"), (1, "b"), (0, "a"), (1, "c"))
        ]
        assert found == [(None, 1, 2)] * 2 + [(None, 2, 2), (None, 1, None), ("conflict", 2, None)]
        for name in "wxyz":
            await client.ask("store_portfolio", name=name, version=0, **LIMITED)
            await client.ask("delete_portfolio", name=name, version=1)
    assert sorted(valkey.client.hkeys(KEYS.portfolios)) == [b"#revision", b"desk", b"y", b"z"]


@in_loop
async def test_a_write_and_a_split_count_once_though_their_replies_are_lost(valkey):
    async with (
        LossyProxy(valkey.port).serving() as proxy,
        open_desk(proxy, write_token="w") as desk,
    ):
        panel = await desk.panel(portfolios={"desk": LIMITED}).until(1)
        client = await writer(desk)
        proxy.loses = lambda request: b'"client"' in request and proxy.lost < 2
        answer = await client.store_portfolio("desk", version=1, quantities={"AAA": 5})
        await panel.step()
        proxy.loses = lambda request: b'"split"' in request and proxy.lost < 4
        await panel.step(splits={"AAA": 2})
        await panel.step()
    assert (proxy.lost, answer.version) == (4, 2)
    assert (in_redis(valkey)[4]["version"], in_redis(valkey)[4]["quantities"]) == (3, [10])


@in_loop
async def test_limit_events_reach_every_kind_of_subscriber_once(valkey):
    async with open_desk(valkey, write_token="w") as desk:
        panel = await desk.panel(portfolios={"desk": LIMITED}, keep=2).until(1)
        steady = await desk.subscribe()
        skipping = await desk.subscribe("on_slow=latest&ack=true&sections=prices")
        client = await writer(desk)
        for one in (steady, skipping):
            await one.next("forecast", seq=1)
        for version, held in enumerate((LARGE, SMALL), 1):
            await client.store_portfolio("desk", version=version, **LIMITED | {"quantities": held})
            await panel.step()
        for _ in range(6):
            await panel.step(silent=["AAA"])
        await skipping.send("ack", seq=1)
        desk.gateway = await desk.serve()  # it has nothing in memory, and Redis has two forecasts
        returning = await desk.subscribe("after=1")
        for one in (steady, skipping, returning):
            await one.next("forecast", seq=9)
            assert [(e["seq"], e["state"], e["version"]) for e in one.of_type("limit")] == [
                (2, "breached", 2),
                (3, "within", 3),
                (6, "unmeasurable", 3),
            ]
            assert one.of_type("limit") == steady.of_type("limit")
        event = steady.of_type("limit")[0]
        assert event["value"] == panel.forecasts[2].portfolio(quantities=LARGE).var[0, -1]
        assert event.items() > steady.of_type("forecast")[1]["limit_events"][0].items()


@in_loop
async def test_the_client_drops_an_event_that_a_reconnection_brings_again(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel(portfolios={"desk": LIMITED | {"quantities": LARGE}}).until(1)
        client = await writer(desk)
        assert (await anext(client)).state == "breached"
        lost = client._stream._connection
        lost.transport.abort()
        while await lost.recv() and lost.recv_messages.frames:  # its forecast never arrives
            pass
        await panel.end()
        kinds = [event.type async for event in client]
    assert "disconnected" in kinds and kinds.count("forecast") == 1 and "limit" not in kinds


@in_loop
async def test_a_split_changes_quantities_in_its_own_commit_and_after_a_racing_write(valkey):
    async with open_desk(valkey, write_token="w") as desk:
        held = {"desk": LIMITED, "shares": {"weights": SMALL}}
        panel = await desk.panel(portfolios=held).until(2)
        client = await writer(desk)
        await client.store_portfolio("desk", version=1, quantities={"AAA": 10, "BBB": 3})
        await panel.step()
        await client.store_portfolio("desk", version=2, quantities={"AAA": 20, "BBB": 3})
        panel.prices = panel.prices / [4, 1, 1]
        await panel.step(splits={"AAA": 4})
        await panel.step()
        listed = (await client.portfolios()).portfolios
    entries = in_redis(valkey)
    assert [entries[seq]["quantities"] for seq in (3, 4, 5)] == [[10, 3], [80, 3], [80, 3]]
    desk = listed["desk"]
    assert (desk.version, desk.changed_by, desk.from_seq, listed["shares"].version) == (
        4,
        "split",
        4,
        1,
    )
    change = panel.forecasts[4].last * [4, 1, 1] - panel.forecasts[3].last
    assert entries[4]["track_record"]["last"]["pnl"] == pytest.approx(change @ [10, 3, 0])


@in_loop
async def test_the_owner_puts_everything_back_when_redis_comes_back_empty(valkey):
    async with open_desk(valkey, write_token="w") as desk:
        panel = await desk.panel(portfolios={"desk": LIMITED}).until(3)
        client = await writer(desk)
        await client.store_portfolio("desk", version=1, **LIMITED | {"quantities": LARGE})
        await panel.step(2)
        before = valkey.client.hget(KEYS.portfolios, "desk")
        valkey.client.flushall()
        await panel.step()
        assert valkey.client.hget(KEYS.portfolios, "desk") == before
        await panel.stop()
        successor = desk.panel(portfolios={"desk": LIMITED}, start=panel.bars[-1].time + 10**9)
        await successor.step()
    entry = in_redis(valkey)[7]
    assert (entry["version"], entry["track_record"]["scored"]) == (2, 6)


@in_loop
async def test_what_if_requests_give_what_the_library_does(valkey):
    terms = {"*": {"currency": "EUR"}, "ES": {"currency": "USD", "multiplier": 50}}
    held = {"quantities": {"SAP": 100, "ES": -2}, "currency": "USD"}
    async with open_desk(valkey, stateless=True) as desk:
        stored = {"desk": held | {"horizons": [1], "limits": [{"var": 1e4}]}}
        panel = desk.panel(symbols=("EURUSD", "SAP", "ES"), portfolios=stored, instruments=terms)
        forecast = (await panel.until(30)).forecasts[30]
        client = await writer(desk)
        own = await desk.subscribe()
        await client.set_portfolio("mine", quantities={"ES": 1})
        stress = await client.stress({"ES": -0.2}, 2, symbols=["SAP"], horizons=[3, 2])
        trade = await client.trade("desk", quantities={"ES": 2, "EURUSD": -5})
        for ask, cause in (
            (client.stress({"ES": -2}), "must be above -1"),
            (client.stress({"ES": 0.1}, portfolios=["nobody"]), "no portfolio 'nobody'"),
            (client.trade("desk", weights={"ES": 1}), "is in quantities"),
            (client.trade("desk", quantities={"ZZ": 1}), "unknown symbol 'ZZ'"),
        ):
            with pytest.raises(GatewayError, match=cause):
                await ask
        await own.ask("stress", moves={"SAP": 0.1})  # these are checked against the schema
        await own.ask("trade", portfolio="desk", quantities={})
        rare = await own.ask("probability", symbol="ES", horizon=1, below=-0.5)
    given = forecast.given({"ES": -0.2}, 2)
    np.testing.assert_allclose(stress.returns.quantiles, given.quantiles[[2, 1]][:, [1]])
    expected = given.portfolio(**held, instruments=terms, horizons=[1, 2])
    np.testing.assert_allclose(stress.portfolios["desk"].es["0.99"], expected.es[:, -1])
    assert stress.portfolios["mine"].mean[1] == pytest.approx(-0.2 * 50 * forecast.last[2])
    before, after = (
        forecast.portfolio(quantities=quantities, currency="USD", instruments=terms)
        for quantities in (held["quantities"], {"SAP": 100, "EURUSD": -5})
    )
    assert trade.var_change["0.99"] == pytest.approx([after.var[0, -1] - before.var[0, -1]])
    assert trade.es_change["0.95"] == pytest.approx([after.es[0, 0] - before.es[0, 0]])
    assert trade.after.limits[0].use == pytest.approx(after.var[0, -1] / 1e4)
    assert rare["beyond_paths"] and "below what the paths can resolve" in rare["note"]


@in_loop
async def test_a_client_that_came_before_the_panel_gets_its_multipliers(valkey):
    async with open_desk(valkey) as desk:
        client = await desk.subscribe()
        await client.ask("set_portfolio", name="mine", quantities=SMALL)
        panel = await desk.panel(instruments={"AAA": {"multiplier": 50}}).until(1)
        message = await client.next("forecast")
    assert message["portfolios"]["mine"]["exposures"] == [50 * panel.forecasts[1].last[0]]


@in_loop
async def test_the_metrics_have_each_portfolio_and_all_that_the_alert_rules_use(valkey, tmp_path):
    async with open_desk(valkey, archive=tmp_path / "archive") as desk:
        held = {
            "desk": LIMITED | {"quantities": LARGE},
            "quiet": LIMITED | {"quantities": {"BBB": 1}},
        }
        panel = await desk.panel(portfolios=held).until(55)
        await panel.step(4, silent=["BBB"])

        async def has_archive():
            return "craft_archive_backlog{" in (await desk.get("/metrics")).text

        await eventually(has_archive)
        families = list(text_string_to_metric_families((await desk.get("/metrics")).text))
    samples = [sample for family in families for sample in family.samples]

    def value(name, **labels):
        [found] = (
            sample.value
            for sample in samples
            if sample.name == f"craft_portfolio_{name}" and labels.items() <= sample.labels.items()
        )
        return found

    risk = panel.forecasts[59].portfolio(quantities=LARGE)
    assert value("var", portfolio="desk", level="0.99", horizon="1") == risk.var[0, -1]
    assert value("es", portfolio="desk", level="0.95", horizon="3") == risk.es[2, 0]
    assert value("limit_use", portfolio="desk") == risk.var[0, -1] / 100
    assert value("limit_state", portfolio="desk", state="breached") == 1
    assert [value("stale_bars", portfolio=name) for name in held] == [0, 4]
    assert [value("status", portfolio=name, status="stale") for name in held] == [0, 1]
    assert value("unpriced", symbol="BBB", cause="stale") == 1
    assert [value("scored", portfolio=name) for name in held] == [58, 57]
    [group] = yaml.safe_load((ROOT / "examples/prometheus_alerts.yml").read_text())["groups"]
    used = {name for rule in group["rules"] for name in re.findall(r"craft_\w+", rule["expr"])}
    assert len(used) > 5 and used <= {sample.name for sample in samples}

"""What a subscriber gets, and in what order."""

import asyncio

import numpy as np
import orjson
import pytest
from websockets import ConnectionClosedOK, InvalidStatus

from craft_stream.client.parts import join
from craft_stream.gateway.stream import channel
from craft_stream.store.reader import Reader
from tests.support.desk import PORTFOLIO, eventually, in_loop, open_desk
from tests.support.digits import as_published

both_ways = pytest.mark.parametrize("stateless", [False, True], ids=["embedded", "stateless"])


@both_ways
@in_loop
async def test_newest_first_then_each_new_one_as_stored(valkey, stateless):
    async with open_desk(valkey, stateless=stateless) as desk:
        panel = await desk.panel(portfolios={"desk": PORTFOLIO}).until(5)
        client = await desk.subscribe()
        first = await client.next()
        assert (first["type"], first["seq"]) == ("forecast", 5)
        assert (await client.next())["state"] == "live"
        await panel.step(20)
        last = await client.next("forecast", seq=25)
        assert client.seqs == list(range(5, 26))
        assert last["freshness"].pop("fresh") is True
        [(_, stored)] = await Reader(desk.client).newest("main")
        assert last == orjson.loads(stored)


@in_loop
async def test_an_early_subscriber_sees_the_warm_up_then_all_then_the_end(valkey):
    async with open_desk(valkey) as desk:
        client = await desk.subscribe()
        assert (await client.next())["state"] == "warming_up"
        panel = desk.panel()
        await panel.step(10)
        await client.next("status", bars_until_forecast=panel.sink.bars_until_forecast)
        await panel.until(30)
        await panel.end()
        assert (await client.next("status", state="ended"))["seq"] == 30
        assert client.seqs == list(range(1, 31))


@both_ways
@in_loop
async def test_resuming_has_no_gap_or_repeat_while_bars_keep_coming(valkey, stateless):
    async with open_desk(valkey, stateless=stateless) as desk:
        panel = await desk.panel().until(100)
        feeding = asyncio.create_task(panel.step(50))
        client = await desk.subscribe("after=7")
        await client.next("forecast", seq=150)
        await feeding
        assert client.seqs == list(range(8, 151))
        assert not client.of_type("gap")
        assert not any(old["freshness"]["fresh"] for old in client.of_type("forecast")[:90])


@in_loop
async def test_a_resume_point_that_is_gone_is_reported(valkey):
    async with open_desk(valkey) as desk:
        await desk.panel(keep=10).until(40)
        [(oldest, _)] = await Reader(desk.client).forecasts("main", 0, 1)
        client = await desk.subscribe("after=3")
        gap = await client.next()
        assert (gap["reason"], gap["after"], gap["next"]) == ("trimmed", 3, oldest)
        await client.next("forecast", seq=40)
        assert client.seqs == list(range(oldest, 41))
        for query in ("after=999", "after=35&epoch=another"):
            client = await desk.subscribe(query)
            assert (await client.next())["reason"] == "reset"
            assert (await client.next())["seq"] == 40


@in_loop
async def test_a_panel_that_starts_again_is_announced(valkey):
    async with open_desk(valkey, stateless=True) as desk:
        panel = await desk.panel().until(9)
        client = await desk.subscribe()
        epoch = (await client.next("status"))["epoch"]
        await panel.end()
        valkey.client.flushall()
        await desk.panel(seed=1).until(2)
        assert (await client.next("gap"))["reason"] == "reset"
        await client.next("forecast", seq=2)
        assert (await client.next("status", seq=2))["epoch"] not in (epoch, None)


@in_loop
async def test_a_gateway_inside_a_standby_follows_the_owner(valkey, monkeypatch):
    monkeypatch.setattr(channel, "_POLL_SECONDS", 0.05)
    async with open_desk(valkey) as desk:
        panel = await desk.panel().until(1)
        client = await desk.subscribe()
        await client.next("forecast", seq=1)
        await panel.step()
        await client.next("forecast", seq=2)
        desk.worker._publisher = None  # from now on, as if another process committed them
        await panel.step(5)
        await client.next("forecast", seq=7)
        assert client.seqs == list(range(1, 8))


@in_loop
async def test_choosing_symbols_horizons_and_sections(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel(portfolios={"desk": PORTFOLIO}).until(1)
        whole = await (await desk.subscribe()).next()
        query = "symbols=CCC,AAA&horizons=3,1&sections=returns,portfolios"
        chosen = await (await desk.subscribe(query)).next()
        assert (await desk.get(f"/v1/panels/main/forecast?{query}")).json() == chosen
    assert (chosen["symbols"], chosen["horizons"]) == (["CCC", "AAA"], [3, 1])
    assert chosen["last"] == panel.bars[-1].close[[2, 0]].tolist()
    assert chosen["returns"]["quantiles"] == as_published(panel.forecasts[1].quantiles[::-2, ::-2])
    assert whole.keys() - chosen.keys() == {"prices", "diagnostics", "track_record"}
    equal, portfolio = (whole["portfolios"][name] for name in ("equal", "desk"))
    assert chosen["portfolios"]["equal"]["es"]["0.99"] == equal["es"]["0.99"][::-2]
    assert chosen["portfolios"]["desk"]["horizons"] == [3]
    assert (
        chosen["portfolios"]["desk"]["contributions"]["0.9"]
        == portfolio["contributions"]["0.9"][1:]
    )


@in_loop
async def test_a_bad_subscription_is_refused_with_its_cause(valkey):
    cases = [
        ("main", "symbols=ZZZ", 400, "unknown symbol 'ZZZ'"),
        ("main", "symbols=AAA,AAA", 400, "named twice"),
        ("main", "horizons=9", 400, "unknown horizon 9"),
        ("main", "after=-1", 400, "after"),
        ("main", "after=1&after=2", 400, "given twice"),
        ("main", "sections=all", 400, "sections"),
        ("main", "afterr=3", 400, "afterr"),
        ("a%7Db", "", 400, "a panel name is"),
        ("other", "", 404, "there are main"),
    ]
    async with open_desk(valkey) as desk:
        await desk.panel().until(1)
        for panel, query, status, cause in cases:
            with pytest.raises(InvalidStatus) as refusal:
                await desk.subscribe(query, panel)
            assert refusal.value.response.status_code == status
            assert cause in orjson.loads(refusal.value.response.body)["message"]
        assert (await (await desk.subscribe(panel="")).next())["panel"] == "main"


@in_loop
async def test_a_bad_choice_made_before_the_panel_existed_is_still_refused(valkey):
    async with open_desk(valkey) as desk:
        client = await desk.subscribe("symbols=ZZZ")
        await desk.panel().until(1)
        assert "ZZZ" in (await client.next("error"))["message"]
        await client.connection.wait_closed()
        assert client.connection.close_code == 1008


@in_loop
async def test_a_forecast_over_a_mebibyte_reaches_a_stock_client_in_parts(valkey):
    symbols = tuple(f"S{number}" for number in range(100))
    async with open_desk(valkey) as desk:
        panel = await desk.panel(symbols=symbols, quantiles=np.arange(1, 200) / 200).until(1)
        client = await desk.subscribe()
        await client.next("status")
        whole = await desk.get("/v1/panels/main/forecast")
    parts = client.of_type("forecast")
    assert len(whole.content) > 2**20
    assert [part["part"] for part in parts] == list(range(1, parts[0]["parts"] + 1))
    assert np.shape(parts[-1]["prices"]["quantiles"]) == (3, len(parts[-1]["symbols"]), 199)
    joined = join(parts)
    assert joined["returns"]["quantiles"] == as_published(panel.forecasts[1].quantiles)
    assert joined == whole.json() | {"part": 1, "parts": 1}


@in_loop
async def test_leaving_the_gateway_first_sends_what_is_owed(valkey):
    async def read_all(client):
        with pytest.raises(ConnectionClosedOK):
            await client.next("nothing")

    async with open_desk(valkey) as outer:
        async with open_desk(valkey) as desk:
            client = await outer.subscribe(gateway=desk.gateway)
            await (await desk.panel().until(150)).end()
            reading = asyncio.create_task(read_all(client))
        await reading
    assert client.seqs == list(range(1, 151))
    assert client.seen[-1]["state"] == "ended"


@in_loop
async def test_a_panel_nobody_watches_holds_no_redis_connection(valkey):
    async with open_desk(valkey, stateless=True) as desk:
        await desk.panel().until(1)
        client = await desk.subscribe()
        await eventually(lambda: valkey.client.info("clients")["blocked_clients"] == 1)
        await client.connection.close()
        await eventually(lambda: not desk.gateway._channels.get("main"))
        await eventually(lambda: valkey.client.info("clients")["blocked_clients"] == 0)

"""Panels whose symbols come and go, and panels too wide for a stock client's messages."""

import asyncio

import numpy as np
import orjson
import pytest

from craft_stream.client.asynchronous import AsyncClient
from craft_stream.client.blocking import Client
from craft_stream.client.connect import GatewayError
from craft_stream.client.parts import join
from craft_stream.gateway.hub import GatewayThreads
from craft_stream.gateway.outline import outline
from craft_stream.gateway.stream import renderings
from craft_stream.market.actions import Action
from craft_stream.market.bars import Inputs
from craft_stream.protocol import limits
from craft_stream.protocol.requests import Selection
from tests.support.desk import PORTFOLIO, in_loop, open_desk


async def forecast_of(client, seq):
    return await anext(one async for one in client.forecasts() if one.seq == seq)


@pytest.mark.parametrize("stateless", [False, True], ids=["embedded", "stateless"])
@in_loop
async def test_a_symbol_that_is_left_out_is_named_and_comes_back(valkey, stateless):
    async with open_desk(valkey, stateless=stateless) as desk:
        panel = await desk.panel(universe="open").until(1)
        options = {"symbols": ["CCC", "BBB"], "portfolios": {"mine": PORTFOLIO}}
        async with AsyncClient(desk.gateway.url, **options) as client:
            assert (await forecast_of(client, 1)).portfolios["mine"].status == "ok"
            await panel.step(20, silent=["CCC"])
            gone = await forecast_of(client, 21)
            assert (gone.symbols, gone.quality["left_out"]) == (["BBB"], ["CCC"])
            assert gone.last == [panel.prices[1]]
            mine = gone.portfolios["mine"]
            assert (mine.status, mine.missing, mine.var) == ("unmeasurable", ["CCC"], {})
            for question in (client.scenarios(2, symbols=["CCC"]), client.stress({"CCC": 0.1})):
                with pytest.raises(GatewayError, match="'CCC' cannot be forecast"):
                    await question
            assert (await client.stress({"AAA": 0.1})).portfolios["mine"].missing == ["CCC"]
            closed = await client.trade("mine", quantities={"CCC": 40})
            assert (closed.before.status, closed.after.status) == ("unmeasurable", "ok")
            assert (await client.scenarios(2, symbols=["CCC"], seq=20)).symbols == ["CCC"]
            alone = (await desk.get("/v1/panels/main/forecast?symbols=CCC")).json()
            assert (alone["symbols"], alone["quality"]["left_out"]) == ([], ["CCC"])
            assert (await desk.get("/v1/panels/main/forecast?symbols=ZZZ")).status_code == 400
            metrics = (await desk.get("/metrics")).text
            assert 'craft_symbols{kind="left_out",panel="main"} 1.0' in metrics

            desk.cut_connections()
            await panel.step()
            back = await forecast_of(client, 22)
            assert (back.symbols, back.portfolios["mine"].status) == (["CCC", "BBB"], "ok")


@in_loop
async def test_the_recent_past_follows_symbols_by_name_and_knows_a_split_from_a_loss(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel(universe="open").until(1)
        await panel.step(21, silent=["AAA"])
        panel.prices[1] /= 4
        split = Inputs(actions=(Action(panel.bars[-1].time, "BBB", split=4),))
        await panel.step(silent=["AAA"], inputs=split)
        reply = (await desk.get("/dashboard/history?panel=main&until=23")).json()
    *_, before, last = reply["rows"]
    assert dict(zip(reply["symbols"], last["last"], strict=True)) == {
        "AAA": None,
        "BBB": panel.prices[1],
        "CCC": panel.prices[2],
    }
    assert (last["splits"], "splits" in before) == ([["BBB", 4]], False)
    moves = panel.bars[-1].close[1:] * [4, 1] / panel.bars[-2].close[1:] - 1
    assert last["outcomes"]["equal"]["pnl"] == pytest.approx(moves.mean(), abs=1e-6)
    assert all(row["outcomes"]["equal"] for row in reply["rows"][-22:])


@in_loop
async def test_two_thousand_symbols_reach_every_kind_of_client(valkey):
    symbols = tuple(f"S{number}" for number in range(2000))
    everything = {"weights": dict.fromkeys(symbols, 1 / 2000), "levels": np.arange(90, 98) / 100}

    def blocking():
        with Client(desk.gateway.url) as client:
            return next(client.forecasts())

    async with open_desk(valkey) as desk:
        panel = await desk.panel(symbols=symbols, window=5, warmup=30).until(1)
        ours = panel.forecasts[1]
        stock = await desk.subscribe()
        await stock.next("status")
        whole = await asyncio.to_thread(blocking)
        async with AsyncClient(desk.gateway.url, portfolios={"all": everything}) as client:
            held = (await forecast_of(client, 1)).portfolios["all"]
            stressed = await client.stress({"S7": -0.1})
            drawn = await client.scenarios(5, symbols=["S9", "S3"], horizons=[4, 2])
            analogs = await client.analogs(3, symbols=["S1999"])
            pair = await client.correlation(1, symbols=["S9", "S3"])
        assert "raise max_bytes" in (await stock.ask("analogs", count=20))["message"]
        payload = desk.gateway._hub.local_panels["main"].payload
    parts = stock.of_type("forecast")
    assert len(parts) > 1
    assert join(parts)["returns"]["quantiles"] == whole.returns.quantiles
    np.testing.assert_allclose(whole.returns.quantiles, ours.quantiles, rtol=1e-6)
    assert np.shape(list(held.contributions.values())) == (8, 5, 2000)
    assert len(stressed.symbols) == 2000
    np.testing.assert_allclose(drawn.paths, ours.scenarios(5)[:, [3, 1]][..., [9, 3]], rtol=1e-6)
    expected = ours.analogs(3)[2]["returns"][:, -1:]
    np.testing.assert_allclose(analogs.analogs[2].returns, expected, rtol=1e-6)
    assert pair.matrix[0][1] == pytest.approx(ours.correlation(1)[9, 3])
    message = orjson.loads(payload)
    del message["returns"], message["prices"]
    assert outline(payload) == message


@in_loop
async def test_what_is_made_for_selections_is_kept_only_up_to_a_size(valkey, monkeypatch):
    async with open_desk(valkey) as desk:
        await desk.panel().until(1)
        made = renderings.Renderings(
            desk.gateway._hub.local_panels["main"].payload, GatewayThreads()
        )
    first, second = ((Selection(symbols=(name,)), limits.MESSAGE_BYTES) for name in ("AAA", "BBB"))
    kept = await made.messages(*first)
    monkeypatch.setattr(renderings, "_KEPT_BYTES", 1.5 * len(kept[0]))
    assert await made.messages(*second) is not await made.messages(*second)
    assert await made.messages(*first) is kept

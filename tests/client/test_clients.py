import asyncio
import contextlib

import numpy as np
import pytest
from websockets.asyncio.server import serve

from craft_stream.client import resuming
from craft_stream.client.asynchronous import AsyncClient
from craft_stream.client.blocking import Client
from craft_stream.client.connect import GatewayAddress, GatewayError
from craft_stream.errors import InputError
from craft_stream.gateway.server import Gateway
from craft_stream.gateway.settings import GatewaySettings, StepSettings
from craft_stream.market.times import MILLISECOND
from craft_stream.store.reader import Reader
from tests.support.desk import PORTFOLIO, eventually, in_loop, open_desk
from tests.support.redis_servers import free_port


async def next_of(client, kind):
    async for event in client:
        if event.type == kind:
            return event
    raise AssertionError(f"the stream ended without a {kind}")


@in_loop
async def test_it_resumes_with_its_portfolios_after_each_cut(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel().until(1)
        seen = []
        async with AsyncClient(desk.gateway.url, portfolios={"first": PORTFOLIO}) as client:
            async for forecast in client.forecasts():
                seen.append((forecast.seq, list(forecast.portfolios)))
                if forecast.seq == 1:
                    await client.set_portfolio("second", weights={"BBB": np.float64(1)})
                if forecast.seq in (1, 4, 7):
                    desk.cut_connections()
                    await panel.step(3)
                elif forecast.seq == 10:
                    await client.remove_portfolio("first")
                    desk.cut_connections()
                    assert (await client.analogs(2)).seq == 10  # asked again once reconnected
                    await panel.step()
                    await panel.end()
    assert seen == [
        (1, ["equal", "first"]),
        *((seq, ["equal", "first", "second"]) for seq in range(2, 11)),
        (11, ["equal", "second"]),
    ]


@in_loop
async def test_it_outlives_a_gateway_and_notices_a_panel_begun_anew(valkey):
    settings = GatewaySettings(port=free_port())
    async with open_desk(valkey, stateless=True) as desk, contextlib.AsyncExitStack() as stack:
        panel = await desk.panel().until(3)
        async with Gateway(Reader(desk.client), settings) as gateway:
            client = await stack.enter_async_context(AsyncClient(gateway.url))
            await next_of(client, "status")
        await next_of(client, "disconnected")
        await panel.end()
        valkey.client.flushall()
        await desk.panel(seed=1).until(9)
        await desk.serve(port=settings.port)
        with pytest.raises(GatewayError, match="after forecast 3 comes 9") as raised:
            await anext(client.forecasts())
        assert raised.value.code == "reset"
        assert (await anext(client.forecasts())).seq == 9


@in_loop
async def test_silence_counts_as_a_lost_connection(valkey, monkeypatch):
    monkeypatch.setattr(resuming, "_LEAST_SILENCE_SECONDS", 0.2)
    async with open_desk(valkey, heartbeat="20ms") as desk:
        await desk.panel().until(1)
        async with AsyncClient(desk.gateway.url) as client:
            await next_of(client, "heartbeat")
            desk.gateway._heartbeats.cancel()
            assert "no heartbeat" in (await next_of(client, "disconnected")).reason


@in_loop
async def test_it_backs_off_from_a_server_that_accepts_and_closes():
    times = []

    async def hang_up(connection):
        times.append(asyncio.get_running_loop().time())

    async with serve(hang_up, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        async with AsyncClient(f"127.0.0.1:{port}", give_up_after=0) as client:
            while len(times) < 4:
                await anext(client)
            server.close()
            with pytest.raises(GatewayError, match="no gateway answers"):
                await next_of(client, "forecast")
    assert times[3] - times[0] >= 0.05 + 0.1 + 0.2


@in_loop
async def test_one_task_can_ask_while_another_iterates(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel().until(1)
        async with AsyncClient(desk.gateway.stream_url("main")) as client:
            await anext(client)
            waiting = asyncio.create_task(next_of(client, "forecast"))
            drawn, matrix, table = await asyncio.gather(
                client.scenarios(5000, seed=3), client.correlation(1), client.correspondence()
            )
            await panel.step()
            assert (await waiting).seq == 2
    forecast = panel.forecasts[1]
    assert drawn.paths == forecast.scenarios(5000, seed=3).tolist()
    assert matrix.matrix == forecast.correlation(1).tolist()
    assert [row.model_dump() for row in table.table] == forecast.correspondence()


@in_loop
async def test_a_held_forecast_stops_being_fresh(valkey, monkeypatch):
    monkeypatch.setattr("craft_stream.protocol.freshness._EXPIRY_SLACK", 500 * MILLISECOND)
    async with open_desk(valkey) as desk, AsyncClient(desk.gateway.url) as client:
        panel = await desk.panel(bar_size=100 * MILLISECOND).until(1)
        while not (forecast := await next_of(client, "forecast")).freshness.fresh:
            await panel.step()
        await eventually(lambda: not forecast.fresh)


@in_loop
async def test_refusals_name_their_cause(valkey):
    async def first(**options):
        async with AsyncClient(desk.gateway.url, **{"token": "key"} | options) as client:
            await next_of(client, "forecast")
            await client.probability("ZZZ", 1, above=0)

    async with open_desk(valkey, token="key") as desk:
        await desk.panel().until(1)
        for options, code, cause in (
            ({"token": None}, "unauthorized", "token"),
            ({"panel": "other"}, "not_found", "there are main"),
            ({"portfolios": {"a": {"weights": {"YYY": 1}}}}, "bad_request", "YYY"),
            ({}, "bad_request", "ZZZ"),
        ):
            with pytest.raises(GatewayError, match=cause) as raised:
                await first(**options)
            assert raised.value.code == code


@pytest.mark.parametrize(
    "options",
    [
        {"url": "ftp://host"},
        {"url": "ws://host:port"},
        {"url": "ws://user:secret@host"},
        {"pannel": "main"},
        {"after": -1},
        {"token": "secret\n"},
        {"portfolios": {"a": {"weights": {"AAA": float("nan")}}}},
    ],
)
def test_bad_options_are_refused_before_connecting(options):
    with pytest.raises(InputError) as raised:
        Client(**options)
    assert "secret" not in str(raised.value)


def test_an_address_never_shows_its_token():
    assert (
        str(GatewayAddress("https://desk.example/risk/v1/stream?token=x"))
        == "wss://desk.example/risk"
    )


@in_loop
async def test_the_blocking_client_runs_a_simulation_in_lock_step(valkey):
    def simulate():
        held = []
        with Client(desk.gateway.url, ack=True, portfolios={"desk": PORTFOLIO}) as client:
            for forecast in client.forecasts():
                held.append(forecast.portfolios["desk"].quantities[0])
                answer = client.set_portfolio("desk", quantities={"AAA": forecast.seq})
                assert answer.seq == len(panel.forecasts) == client.scenarios(1).seq
        return held

    async with open_desk(valkey, step=StepSettings(in_step=True)) as desk:
        panel = desk.panel(source="replay")
        simulation = asyncio.create_task(asyncio.to_thread(simulate))
        while len(panel.forecasts) < 6:
            await desk.gateway.pacer.pace("main")
            await panel.step()
        await panel.end()
        assert await simulation == [100, 1, 2, 3, 4, 5]

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.support.desk import SYMBOLS, check_against_schema, eventually, in_loop, open_desk


async def metrics(desk):
    families = text_string_to_metric_families((await desk.get("/metrics")).text)
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in families
        for sample in family.samples
    }


@in_loop
async def test_the_panels_and_the_latest_forecast(valkey):
    async with open_desk(valkey, stateless=True) as desk:
        assert (await desk.get("/v1/panels")).json() == {"panels": []}
        await desk.panel().until(3)
        await desk.panel("young").step(2)
        await (await desk.panel("damaged").until(1)).end()
        valkey.client.hset("craft:{damaged}:meta", "definition", "?")
        damaged, main, young = (await desk.get("/v1/panels")).json()["panels"]
        assert (main["symbols"], main["horizons"], main["bar"]) == (list(SYMBOLS), [1, 2, 3], "1m")
        assert (main["seq"], young["state"], damaged["state"]) == (3, "warming_up", "stale")
        assert "is damaged" in damaged["detail"]
        latest = (await desk.get("/v1/panels/main/forecast")).json()
        check_against_schema(latest)
        assert latest["seq"] == 3
        absent = (
            "/v1/panels/young/forecast",
            "/v1/panels/no/forecast",
            "/v2",
            "/static/%2e%2e/assets.py",
        )
        for path in absent:
            reply = await desk.get(path)
            assert reply.status_code == 404
            check_against_schema(reply.json())
        assert "damaged, main, young" in (await desk.get("/v1/stream")).json()["message"]
        async with httpx.AsyncClient(trust_env=False) as http:
            assert (await http.head(f"{desk.gateway.url}healthz")).status_code == 200
            assert (await http.delete(f"{desk.gateway.url}v1/panels")).status_code == 405


@in_loop
async def test_metrics_carry_the_workers_figures_through_redis(valkey):
    async def is_reported():
        return (await metrics(desk))["craft_bar_latency_seconds_count", "main"] == len(panel.bars)

    async with open_desk(valkey, stateless=True) as desk:
        panel = await desk.panel().until(80, counters={'late "ticks"': 7})
        await (await desk.subscribe()).next()
        await eventually(is_reported)
        found = await metrics(desk)
    record = panel.forecasts[80].track_record
    breaches = round(record["breaches"]["0.95"][0] * record["scored"][0])
    assert found["craft_var_breaches", "0.95", "main"] == breaches > 0
    assert found["craft_bar_latency_seconds_bucket", "+Inf", "main"] == len(panel.bars)
    assert found["craft_refit_seconds_count", "main"] >= 1
    assert found["craft_input_events_total", 'late "ticks"', "main"] == 7
    assert found["craft_panel_state", "main", "live"] == found["craft_forecast_fresh", "main"] == 1
    assert found["craft_subscribers",] == found["craft_forecasts_sent_total",] == 1
    assert ("craft_tick_lag_seconds", "main") in found


@in_loop
async def test_a_worker_whose_commits_are_refused_is_not_ready(valkey):
    async def readiness_is(status):
        return (await desk.get("/readyz")).status_code == status

    async with open_desk(valkey) as desk:
        panel = await desk.panel().until(1)
        client = await desk.subscribe()
        assert await readiness_is(200)
        valkey.client.config_set("maxmemory", 1)
        await panel.step(flush=False)
        await eventually(lambda: readiness_is(503))
        await client.next("status", state="stale", fresh=False)
        valkey.client.config_set("maxmemory", 0)
        await client.next("forecast", seq=2)
        await eventually(lambda: readiness_is(200))

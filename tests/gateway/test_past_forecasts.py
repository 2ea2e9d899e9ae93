from craft_stream.market.times import SECOND, format_time
from craft_stream.model.engine import MODEL_VERSION
from craft_stream.store.keys import panel_keys
from tests.support.desk import in_loop, open_desk
from tests.support.digits import as_published


@in_loop
async def test_a_forecast_is_found_by_seq_or_time_and_names_its_model(valkey):
    async with open_desk(valkey) as desk:
        panel = await desk.panel(keep=20).until(30)
        await desk.panel("other", seed=1).until(1)
        await desk.panel("third", factors=1).until(1)

        async def found(name="main", **query):
            return (await desk.get(f"/v1/panels/{name}/forecast", params=query)).json()

        def time_of(seq, later=0):
            return format_time(panel.forecasts[seq].time + later * SECOND)

        old = await found(seq=17, symbols="BBB")
        assert old["returns"]["mean"] == as_published(panel.forecasts[17].mean[:, [1]])
        assert not old["freshness"]["fresh"] and (await found(seq=30))["freshness"]["fresh"]
        for seq in (11, 12, 19, 30):
            assert [(await found(time=time_of(seq, later)))["seq"] for later in (0, 59)] == [
                seq
            ] * 2
        in_paris = time_of(20, 3600).replace("Z", "+01:00")
        assert (await desk.get(f"/v1/panels/main/forecast?time={in_paris}")).json()["seq"] == 20
        assert (await found(time="2200-01-01"))["seq"] == 30

        valkey.client.xdel(panel_keys("main").forecasts, "20-0")
        for query, cause in (
            ({"seq": 10}, "no longer kept"),
            ({"seq": 31}, "no forecast 31 yet"),
            ({"time": time_of(11, -1)}, "no forecast from that time"),
            ({"time": time_of(20)}, "no forecast from that time"),
            ({"time": "noon"}, "ISO 8601"),
            ({"time": time_of(12), "seq": 12}, "not both"),
        ):
            assert cause in (await found(**query))["message"]

        models = [(await found(name))["model"] for name in ("main", "other", "third")]
        assert models[0] == models[1] != models[2] and models[0]["version"] == MODEL_VERSION

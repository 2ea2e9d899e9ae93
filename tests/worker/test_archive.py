import asyncio
import json

import pandas as pd
import pytest

from craft_stream.errors import InputError
from craft_stream.market.times import HOUR
from craft_stream.store.keys import panel_keys
from craft_stream.store.worker_report import WorkerReport
from craft_stream.worker.archive import Archive
from tests.support.desk import eventually, in_loop, open_desk
from tests.support.markets import START


def lines_in(folder):
    return [
        line for path in sorted(folder.glob("main/*")) for line in path.read_bytes().splitlines()
    ]


def in_redis(valkey):
    return [fields[b"json"] for _, fields in valkey.client.xrange(panel_keys("main").forecasts)]


@in_loop
async def test_each_day_has_a_file_that_pandas_reads_though_redis_keeps_few(valkey, tmp_path):
    async with open_desk(valkey, archive=tmp_path / "kept") as desk:
        panel = await desk.panel(start=START, bar_size=HOUR, keep=3).until(60)
        await panel.stop()
    paths = sorted((tmp_path / "kept/main").iterdir())
    frames = [pd.read_json(path, lines=True, precise_float=True) for path in paths]
    assert [{time[:10] for time in frame["time"]} for frame in frames] == [
        {path.name[:10]} for path in paths
    ]
    whole = pd.concat(frames)
    assert len(paths) == 4 and whole["seq"].tolist() == list(range(1, 61))
    assert whole["last"].tolist() == [one.last.tolist() for one in panel.forecasts.values()]


@pytest.mark.parametrize("kept_bytes", [0, 100, -1, -5000])
@in_loop
async def test_it_is_made_whole_wherever_a_kill_cut_it(valkey, tmp_path, kept_bytes):
    async with open_desk(valkey) as desk:
        panel = await desk.panel(start=START, bar_size=HOUR).until(14)

        def archive():
            epoch = panel.sink.definition.epoch
            return Archive(tmp_path, "main", epoch, desk.worker.reader, WorkerReport())

        paused = archive()
        await paused.update(0, ())
        await archive().update(14, ())
        newest = max(tmp_path.glob("main/*"))
        newest.write_bytes(newest.read_bytes()[:kept_bytes])
        await archive().update(14, ())
        assert lines_in(tmp_path) == in_redis(valkey)
        await paused.update(14, ())  # an old owner wakes up
        assert lines_in(tmp_path) == in_redis(valkey)


@in_loop
async def test_a_failing_disk_stops_no_forecast_and_is_made_up_for(valkey, tmp_path, caplog):
    folder = tmp_path / "kept"
    async with open_desk(valkey, archive=folder) as desk:
        (folder / "main").write_text("in the way")
        await desk.panel(keep=6).until(8)

        async def backlog_is_reported():
            return 'craft_archive_backlog{panel="main"} 8.0' in (await desk.get("/metrics")).text

        await eventually(backlog_is_reported)
        await asyncio.to_thread((folder / "main").unlink)
        await eventually(lambda: "being written again" in caplog.text)
    assert [json.loads(line)["seq"] for line in lines_in(folder)] == list(range(3, 9))
    assert "cannot archive" in caplog.text and "forecasts 1 to 2 are not in the" in caplog.text
    with pytest.raises(InputError, match="--archive: cannot write in"):
        async with open_desk(valkey, archive=next(folder.glob("main/*")) / "below"):
            pass

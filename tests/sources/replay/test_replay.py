"""The replay command, in this process."""

import asyncio
import json
import os
import signal
import socket
import threading
import time
from contextlib import closing
from functools import cache

import numpy as np
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner
from websockets.sync.client import connect

from benchmarks.kills import messages_in
from craft_stream.cli.main import app
from craft_stream.cli.playback import play_files
from craft_stream.errors import InputError, ServiceError
from craft_stream.files.history import open_history
from craft_stream.files.settings import ReadSettings
from craft_stream.model.engine import Engine
from craft_stream.portfolios.editing import client_change, edit
from craft_stream.protocol.positions import Portfolio
from craft_stream.sources.replay.output_file import claim
from craft_stream.store.connection import connect_url
from craft_stream.store.keys import panel_keys
from craft_stream.store.portfolio_hash import PortfolioHash
from craft_stream.worker import ownership
from tests.support.digits import as_published
from tests.support.panels import garch_closes, write_closes
from tests.support.redis_servers import free_port
from tests.support.workers import SMALL_FLAGS, SPEC, stored_forecasts, unbroken

CLOSES = garch_closes(70, 2)
FORECASTS = len(unbroken(70)[0])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_closes(tmp_path / "all.csv", CLOSES)
    write_closes(tmp_path / "part.csv", CLOSES[:55])


def replay(line, status=0):
    result = CliRunner().invoke(
        app, ["replay", *SMALL_FLAGS, *line.split()], catch_exceptions=False
    )
    assert result.exit_code == status, result.stderr
    return result


@cache
def engine_forecasts():
    history = open_history(["all.csv"], ReadSettings())
    engine = Engine(history.symbols, SPEC.model)
    return [forecast for bar in history.bars() if (forecast := engine.update(bar).forecast)]


def assert_complete(path):
    messages = [json.loads(line) for line in path.read_bytes().splitlines()]
    assert [message["seq"] for message in messages] == list(range(1, FORECASTS + 1))
    for message, forecast in zip(messages, engine_forecasts(), strict=True):
        assert message["returns"]["quantiles"] == as_published(forecast.quantiles)


def test_out_gets_every_forecast_and_nothing_else_is_left(tmp_path):
    (tmp_path / "out.jsonl").write_text("from another run\n")
    result = replay("all.csv --out out.jsonl")

    assert_complete(tmp_path / "out.jsonl")
    assert "70 bars of 1d, 2 symbols" in result.stderr
    assert f"{FORECASTS} forecasts" in result.stderr
    assert f"forecast {FORECASTS}" in result.stdout
    assert sorted(os.listdir()) == ["all.csv", "out.jsonl", "part.csv"]


def test_a_dash_sends_only_forecasts_to_stdout():
    lines = replay("all.csv --out -").stdout.splitlines()
    assert [json.loads(line)["seq"] for line in lines] == list(range(1, FORECASTS + 1))


def test_the_summary_tells_what_was_dropped(tmp_path):
    ticks = [f"{1_700_000_000 + n},A,{100 + n % 7 / 100},1" for n in range(600)]
    ticks[300] = "1700000300,A,-5,1"
    (tmp_path / "ticks.csv").write_text("\n".join(["time,symbol,price,size", *ticks]))

    assert "invalid price 1" in replay("ticks.csv --bar 10s").stderr


def test_a_longer_file_resumes_and_keeps_the_lines_already_written(tmp_path):
    out = tmp_path / "out.jsonl"
    replay("part.csv --state-dir state --out out.jsonl")
    before = out.read_bytes()
    for _ in range(2):
        result = replay("all.csv --state-dir state --out out.jsonl")
        assert_complete(out)

    assert out.read_bytes().startswith(before)
    assert "An earlier run had committed 70" in result.stderr


@pytest.mark.parametrize(
    "spoil",
    [
        lambda lines: [*lines, lines[-1], lines[-1][:100]],
        lambda lines: [*lines[:-1], lines[-1][:-1]],
        lambda lines: lines[:3],
        lambda lines: lines[2:],
        lambda lines: [*lines[:4], *lines[5:]],
        lambda lines: [b"[1]\n", b"\xff"],
        lambda lines: [],
    ],
    ids=["ahead", "torn", "behind", "headless", "holed", "foreign", "empty"],
)
def test_out_ends_with_each_forecast_once_whatever_it_held(tmp_path, valkey, spoil):
    out, options = (
        tmp_path / "out.jsonl",
        f"--redis {valkey.url} --keep-forecasts 2 --out out.jsonl",
    )
    replay(f"part.csv {options}")
    out.write_bytes(b"".join(spoil(out.read_bytes().splitlines(keepends=True))))

    replay(f"all.csv {options}")
    assert_complete(out)


@pytest.mark.parametrize("closes", [CLOSES[:50], CLOSES[::-1]], ids=["shorter", "different"])
def test_other_input_under_the_same_name_is_refused_and_out_is_kept(tmp_path, valkey, closes):
    replay(f"part.csv --redis {valkey.url} --out out.jsonl")
    before = (tmp_path / "out.jsonl").read_bytes()
    write_closes(tmp_path / "part.csv", closes)

    with pytest.raises(InputError, match=r"55 bars of other input.*--panel"):
        replay(f"part.csv --redis {valkey.url} --out out.jsonl")
    assert (tmp_path / "out.jsonl").read_bytes() == before
    replay(f"part.csv --redis {valkey.url} --panel second")


def test_ticks_that_grew_inside_the_last_bar_are_refused_for_that_reason(tmp_path, valkey):
    def replay_ticks(count, panel):
        ticks = [f"{1_700_000_000 + n},A,{100 + n % 7 / 100},1" for n in range(count)]
        (tmp_path / "ticks.csv").write_text("\n".join(["time,symbol,price,size", *ticks]))
        return replay(f"ticks.csv --bar 10s --redis {valkey.url} --panel {panel}")

    replay_ticks(600, "whole")
    assert "An earlier run had committed 60" in replay_ticks(700, "whole").stderr
    replay_ticks(605, "cut")
    with pytest.raises(InputError, match=r"last bar \(2023-11-14T22:23:30Z\), which was perhaps"):
        replay_ticks(700, "cut")


@pytest.mark.parametrize(
    "changed",
    [
        "weights = {S1 = 2}",
        "quantities = {S1 = 1}",
        "weights = {S1 = 1}\nlevels = [0.9999]",
        "weights = {S1 = 1}\nhorizons = [2]",
    ],
)
def test_changed_portfolios_reach_out_on_a_resume(tmp_path, valkey, changed):
    def replay_with(portfolio, line):
        (tmp_path / "desk.toml").write_text(f"[portfolios.desk]\n{portfolio}")
        return replay(f"{line} --config desk.toml")

    resuming = f"--redis {valkey.url} --out out.jsonl"
    replay_with("weights = {S1 = 1}", f"part.csv {resuming}")
    result = replay_with(changed, f"part.csv {resuming}")
    afresh = replay_with(changed, "part.csv --out afresh.jsonl")

    assert "portfolios have changed" in result.stderr and result.stdout == afresh.stdout
    assert messages_in(tmp_path / "out.jsonl") == [
        line.replace(b'"desk":{"version":1', b'"desk":{"version":2')
        for line in messages_in(tmp_path / "afresh.jsonl")
    ]
    replay_with(changed, f"all.csv {resuming}")
    assert "portfolios have changed" not in replay_with(changed, f"all.csv {resuming}").stderr


@pytest.mark.parametrize("changed", ["--quantiles 0.2,0.8", "--seed 5"])
def test_changed_levels_or_seed_reach_out_on_a_resume(tmp_path, valkey, changed):
    resuming = f"--redis {valkey.url} --out"
    replay(f"part.csv {resuming} out.jsonl")
    (tmp_path / "old.jsonl").write_bytes((tmp_path / "out.jsonl").read_bytes())
    assert "or the seed have changed" in replay(f"all.csv {changed} {resuming} out.jsonl").stderr
    assert "have changed" not in replay(f"all.csv {changed} {resuming} old.jsonl").stderr
    replay(f"all.csv {changed} --out afresh.jsonl")
    for name in ("out.jsonl", "old.jsonl"):
        assert messages_in(tmp_path / name) == messages_in(tmp_path / "afresh.jsonl")


def test_a_file_that_cannot_be_made_again_is_not_continued_with_other_levels(tmp_path, valkey):
    replay(f"part.csv --redis {valkey.url} --out out.jsonl")
    before = (tmp_path / "out.jsonl").read_bytes()
    with pytest.raises(InputError, match="holds other quantile levels"):
        replay(f"all.csv --redis {valkey.url} --out out.jsonl --factors 1 --quantiles 0.5")
    assert (tmp_path / "out.jsonl").read_bytes() == before


def test_a_clients_change_keeps_its_place_when_the_outputs_are_made_again(tmp_path, valkey):
    async def store():
        held = Portfolio(weights={"S0": 3}, limits=[{"var": 1e-6}])
        async with connect_url(valkey.url) as client:
            stored = PortfolioHash(client, "default")
            await edit(stored, lambda now: client_change(now, "late", held, 0, "id", 1))

    replay(f"part.csv --redis {valkey.url} --out first.jsonl")
    asyncio.run(store())
    for out in ("first.jsonl", "second.jsonl", "f.parquet"):
        assert "have changed" not in replay(f"all.csv --redis {valkey.url} --out {out}").stderr
    messages = messages_in(tmp_path / "first.jsonl")
    assert messages == messages_in(tmp_path / "second.jsonl")
    assert messages == stored_forecasts(valkey.client, panel_keys("default"))
    rows = pq.read_table("f.parquet").to_pandas().groupby("seq").first()
    assert rows["late_var_0.99"].isna().tolist() == [True] * (FORECASTS - 15) + [False] * 15
    late = json.loads(messages[-1])["portfolios"]["late"]
    assert rows["late_var_0.99"].iloc[-1] == late["var"]["0.99"][0]


@pytest.mark.parametrize(("out", "held"), [("o.jsonl",) * 2, ("o.parquet", "o.parquet.partial")])
def test_a_file_that_another_replay_writes_is_refused_and_left_alone(tmp_path, out, held):
    (tmp_path / held).write_text("half")
    with closing(claim(tmp_path / held)), pytest.raises(InputError, match="another replay"):
        replay(f"all.csv --out {out}")
    assert (tmp_path / held).read_text() == "half"
    replay(f"all.csv --out {out}")


def test_after_a_rebuild_out_is_continued_and_a_new_file_says_where_it_begins(tmp_path, valkey):
    replay(f"part.csv --redis {valkey.url} --out out.jsonl")
    options = f"--redis {valkey.url} --out out.jsonl --factors 1 --scenarios-out s.parquet"
    result = replay(f"all.csv {options}")

    seqs = [json.loads(line)["seq"] for line in messages_in(tmp_path / "out.jsonl")]
    assert seqs == list(range(1, FORECASTS + 1))
    first = FORECASTS - (70 - 55) + 1
    assert f"warning: s.parquet begins at seq {first}:" in result.stderr
    assert pq.read_table("s.parquet")["seq"][0].as_py() == first


def test_parquet_holds_the_engines_numbers_also_after_a_resume(tmp_path):
    (tmp_path / "desk.toml").write_text("[portfolios.desk]\nweights = {S1 = -2}\nhorizons = [2]")
    options = "--state-dir state --out f.parquet --scenarios-out s.parquet --scenarios 4"
    for name in ("part.csv", "all.csv"):
        replay(f"{name} {options} --config desk.toml")

    forecasts, scenarios = (pq.read_table(name).to_pandas() for name in ("f.parquet", "s.parquet"))
    assert (len(forecasts), len(scenarios)) == (FORECASTS * 3 * 2, FORECASTS * 4 * 3 * 2)
    assert not list(tmp_path.glob("*.partial"))
    for expected in engine_forecasts()[::10]:
        rows = forecasts.set_index(["seq", "horizon", "symbol"]).loc[expected.seq]
        row = rows.loc[(2, "S1")]
        assert row["time"].value == expected.time
        assert row["return_q0.05"] == as_published(expected.quantiles[1, 1, 2])
        assert row["price_q0.99"] == as_published(expected.price_quantiles[1, 1, -1])
        assert (
            row["desk_var_0.99"]
            == expected.portfolio(weights={"S1": -2}).message()["var"]["0.99"][1]
        )
        assert np.isnan(rows.loc[(1, "S1"), "desk_var_0.99"])
        drawn = scenarios[scenarios["seq"] == expected.seq]
        drawn = drawn.sort_values(["scenario", "horizon", "symbol"])
        np.testing.assert_array_equal(drawn["return"], expected.scenarios(4).ravel())
        np.testing.assert_array_equal(drawn["price"], expected.scenarios(4, prices=True).ravel())


def test_steps_stand_in_for_times_in_parquet(tmp_path):
    np.savetxt("steps.csv", CLOSES, delimiter=",", header="A,B", comments="")
    replay("steps.csv --out f.parquet")
    assert set(np.diff(np.unique(pq.read_table("f.parquet")["time"]))) == {1}


@pytest.mark.parametrize("out", ["out.jsonl", "out.parquet"])
def test_too_little_history_is_an_error_and_leaves_no_empty_file(out):
    with pytest.raises(
        InputError, match="70 bars were given, and the first forecast needs 180 more"
    ):
        replay(f"all.csv --warmup 250 --out {out}")
    assert sorted(os.listdir()) == ["all.csv", "part.csv"]


@pytest.mark.parametrize(
    "line, message",
    [
        ("all.csv --out all.csv.gz", "jsonl or .parquet"),
        ("all.csv --out link.jsonl", "is an input"),
        (". --out out.jsonl", "input folder"),
        ("all.csv --out nowhere/out.jsonl", "cannot write nowhere/out.jsonl"),
        ("all.csv --out nowhere/out.parquet", "cannot write nowhere/out.parquet"),
        ("all.csv --scenarios-out s.jsonl", "must name a .parquet"),
        ("all.csv --out s.parquet --scenarios-out ./s.parquet", "the same file"),
        ("all.csv --scenarios 5", "needs --scenarios-out"),
        ("all.csv --speed 0", "--speed"),
        ("all.csv --in-step", "need --serve"),
    ],
)
def test_bad_options_are_refused(line, message):
    os.symlink("all.csv", "link.jsonl")
    with pytest.raises(InputError, match=message):
        replay(line)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_a_plain_error():
    with pytest.raises(ServiceError, match="cannot write /dev/full: No space"):
        replay("all.csv --out /dev/full")


def test_a_busy_port_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as busy, pytest.raises(InputError, match="--port"):
        replay(f"all.csv --serve --port {busy.getsockname()[1]}")


def test_a_panel_that_another_process_writes_is_refused(valkey, monkeypatch):
    monkeypatch.setattr(ownership, "LEASE_SECONDS", -1)
    valkey.client.hset(panel_keys("default").lease, "worker", "desk:42:elsewhere:0")
    with pytest.raises(InputError, match="being written by process 42 on desk"):
        replay(f"all.csv --redis {valkey.url}")


def test_speed_is_a_multiple_of_market_time():
    started = time.monotonic()
    replay(f"part.csv --speed {86400 * 54}")
    assert time.monotonic() - started >= 1


def in_background(action):
    thread = threading.Thread(target=action, daemon=True)
    thread.start()
    return thread


def test_serve_gives_a_stock_client_that_comes_late_every_forecast(caplog):
    port, seqs = free_port(), []

    def listen():
        while "waiting for 1 subscriber" not in caplog.text:
            time.sleep(0.01)
        with connect(f"ws://127.0.0.1:{port}/v1/stream?panel=default", proxy=None) as stream:
            seqs.extend(m["seq"] for m in map(json.loads, stream) if m["type"] == "forecast")

    caplog.set_level("INFO")
    client = in_background(listen)
    replay(f"all.csv --serve --port {port}")
    client.join(60)

    assert seqs == list(range(1, FORECASTS + 1))
    assert f"ws://127.0.0.1:{port}/v1/stream?panel=default" in caplog.text


def test_unattended_serve_does_not_wait_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(play_files, "_UNATTENDED_WAIT_SECONDS", 0)
    replay("all.csv --serve --port 0 --out out.jsonl")
    assert_complete(tmp_path / "out.jsonl")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_cleanly_and_the_same_command_resumes(tmp_path, valkey, number):
    out, keys = tmp_path / "out.jsonl", panel_keys("default")

    def interrupt():
        while not (out.exists() and out.stat().st_size):
            time.sleep(0.005)
        os.kill(os.getpid(), number)

    in_background(interrupt)
    options = f"--redis {valkey.url} --out out.jsonl --scenarios-out s.parquet --scenarios 1"
    result = replay(f"all.csv {options} --speed {86400 * 40}", status=128 + number)

    assert "The same command resumes" in result.stderr
    written = len(messages_in(out))
    assert written == valkey.client.xlen(keys.forecasts) == pq.read_table("s.parquet").num_rows / 6
    assert not valkey.client.exists(keys.lease)
    replay(f"all.csv {options}")
    assert_complete(out)

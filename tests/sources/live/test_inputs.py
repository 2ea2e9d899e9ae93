"""Events, corporate actions and changes of symbols on a live panel."""

import asyncio
import json
import time
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

from craft_stream.cli.main import app
from craft_stream.errors import InputError
from craft_stream.market.times import DAY, HOUR, format_time
from craft_stream.sources.live.file_changes import stamps_of
from craft_stream.sources.live.inputs import live_calendars
from craft_stream.sources.live.run import ConfigFile
from tests.sources.live.test_log_source import PAIR, TAPE, stream_plans, write
from tests.support.live import (
    SMALL_MODEL,
    assert_true_to_tape,
    following,
    in_loop,
    running,
    venue_plans,
)
from tests.support.venues import START, Alpaca, Binance, at, make_tape, mock

THIRD = "SOLUSDT"
# The tape starts 9.5 hours after midnight in New York.
NEXT_MIDNIGHT = START + DAY - 19 * HOUR // 2


def events_file(path, *rows):
    lines = (f"{format_time(at(minute))},{name},{symbols}" for minute, name, symbols in rows)
    path.write_text("\n".join(["time,name,symbols", *lines]))
    return path


def replayed(recording, *flags):
    model = [f"--{key.replace('_', '-')}={value}" for key, value in SMALL_MODEL.items()]
    out = recording.with_name("out.jsonl")
    result = CliRunner().invoke(app, ["replay", str(recording), "--out", str(out), *model, *flags])
    assert result.exit_code == 0, result.stderr
    return list(map(json.loads, out.read_text().splitlines()))


def figures(forecasts):
    keys = "seq", "symbols", "returns", "events", "last", "portfolios"
    return [{key: forecast[key] for key in keys} for forecast in forecasts]


@in_loop
async def test_a_changed_calendar_is_picked_up_and_a_bad_one_is_not(valkey, tmp_path, caplog):
    path = events_file(tmp_path / "events.csv", (41.5, "first", "BTC"), (42.5, "other", "XYZ"))
    async with running(valkey, stream_plans(valkey, events=path)) as run:
        write(valkey, 0, 44.5)
        await run.status(lambda status: "has run out" in status.report.detail)
        await run.bars(at(44))
        events_file(path, (43.5, "too late", ""), (46.5, "second", "ETH-USD"), (99, "far", ""))
        await run.status(lambda status: "has run out" not in status.report.detail)
        path.write_text("time,name,symbols\nsoon,third,\n")
        await run.status(lambda status: "line 2" in status.report.detail)
        write(valkey, 44.5, 51)
        await run.bars(at(50))
        forecasts = await run.forecasts()
    listed = {f["time"]: [one["name"] for one in f["events"]] for f in forecasts if f["events"]}
    names = {40: "first", 41: "first", 45: "second", 46: "second"}
    assert listed == {format_time(at(minute)): [name] for minute, name in names.items()}
    assert "not in the panel: XYZ" in caplog.text


def test_bad_files_are_refused_before_it_starts(valkey, tmp_path):
    path = tmp_path / "actions.csv"
    path.write_text("time,symbol,split\n2026-02-03,BTC-USD,4\n2026-02-04,BTC-USD,-1\n")
    with pytest.raises(InputError, match="line 3"):
        stream_plans(valkey, actions=path)
    path.write_text("time,symbol,split\n2026-02-03,btc/usd,4\n")
    with pytest.raises(InputError, match="--returns difference"):
        stream_plans(valkey, actions=path, returns="difference")


def alpaca_with_split(shared, minutes_before, ratio):
    """AAPL splits at midnight, so many minutes into the tape. Gives when the tape starts, too."""
    start = NEXT_MIDNIGHT - (at(minutes_before) - START)
    tape = [
        t._replace(price=t.price / ratio, size=t.size * ratio)
        if t.symbol == "AAPL" and t.time >= NEXT_MIDNIGHT
        else t
        for t in make_tape(Alpaca.pair, 75, start=start)
    ]
    venue = Alpaca(shared, tape, at(60.5) + start - START)
    venue.splits = [("BRK.B", "2026-03-02", 2), ("AAPL", "2026-02-04", ratio)]
    return venue, start - START


@pytest.mark.parametrize("minutes_before", [40, 63], ids=["in the warm-up", "live"])
def test_alpacas_own_split_changes_no_risk(shared, valkey, tmp_path, minutes_before):
    async def forecasts_with(ratio):
        venue, shift = alpaca_with_split(shared, minutes_before, ratio)
        given = {"panel": f"by{ratio}", "record": tmp_path / f"{ratio}.jsonl"}
        async with venue, following(valkey, venue, **given) as run:
            await venue.play(at(70.2) + shift)
            await run.bars(at(70) + shift, given["panel"])
            return await run.forecasts(given["panel"])

    plain, split = asyncio.run(forecasts_with(1)), asyncio.run(forecasts_with(4))
    assert split[-1]["last"][0] == pytest.approx(plain[-1]["last"][0] / 4)
    assert not split[-1]["quality"]["suspected_splits"]
    widths = [[np.ptp(f["returns"]["quantiles"][0][0]) for f in run] for run in (plain, split)]
    np.testing.assert_allclose(*widths, rtol=0.05)
    assert figures(replayed(tmp_path / "4.jsonl")) == figures(split)


@in_loop
async def test_without_alpacas_actions_its_candles_come_adjusted(shared, valkey, monkeypatch):
    monkeypatch.setattr(live_calendars, "RETRY_SECONDS", 0.05)
    venue, shift = alpaca_with_split(shared, 40, 4)
    venue.broken["actions"] = 404
    async with venue, following(valkey, venue) as run:
        await venue.play(at(62.2) + shift)
        await run.status(lambda status: "actions cannot be had" in status.report.detail)
        await run.bars(at(62) + shift)
        venue.broken["actions"] = 0
        await run.status(lambda status: "actions" not in status.report.detail)
        await venue.play(at(64.2) + shift)
        bars = await run.bars(at(64) + shift)
    assert max(bar.close[0] for bar in bars) < 30
    assert not any(bar.inputs.actions for bar in bars)


@in_loop
async def test_a_late_split_repairs_the_model_and_the_positions(valkey, tmp_path, caplog):
    caplog.set_level("INFO")
    path = tmp_path / "actions.csv"
    path.write_text("time,symbol,split\n2020-01-02,ETH-USD,2\n")
    pipe = valkey.client.pipeline()

    def play(start, end):
        for t in (t for t in TAPE if at(start) <= t.time < at(end)):
            price = t.price / (4 if t.symbol == PAIR[0] and t.time >= at(42) else 1)
            pipe.xadd("ticks", {"symbol": t.symbol, "price": price, "time": format_time(t.time)})
        pipe.execute()

    before_the_split = SimpleNamespace(now=lambda: at(41), monotonic=time.monotonic)
    desk = {"desk": {"quantities": {PAIR[0]: 10}}}
    panel_plans = stream_plans(valkey, actions=path, portfolios=desk)
    async with running(valkey, panel_plans, worker_clock=before_the_split) as run:
        play(0, 46.5)
        await run.bars(at(46))
        before = (await run.forecasts())[-1]
        path.write_text(f"time,symbol,split\n{format_time(at(42))},BTC-USD,4\n")
        await run.until(lambda: "read again" in caplog.text)
        play(46.5, 51)
        await run.bars(at(48))
        after = (await run.forecasts())[-1]
    assert [one["split"] for one in before["quality"]["suspected_splits"]] == [4]
    assert not after["quality"]["suspected_splits"]
    reach = [f["returns"]["quantiles"][0][0][-1] for f in (before, after)]
    assert reach[1] < 0.01 < reach[0]
    assert after["portfolios"]["desk"]["version"] == 2


def three_symbols(shared):
    return Binance(shared, make_tape((*Binance.pair, THIRD), 75), at(60.5))


def test_a_stored_fixed_panel_opens_and_backfills_its_newcomer(shared, valkey, tmp_path):
    record, venue = tmp_path / "record.jsonl", three_symbols(shared)
    symbols = THIRD, venue.pair[1]

    async def run_twice():
        async with venue:
            async with following(valkey, venue, record=record) as run:
                await venue.play(at(63.4))
                await run.bars(at(63))
            venue.drop()
            venue.skip(at(64.5))
            changed = venue_plans(venue, symbols=symbols, universe="open", record=record)
            async with running(valkey, changed) as run:
                await run.until(lambda: venue.subscribed() == set(symbols))
                await venue.play(at(70.2))
                return await run.bars(at(70)), await run.forecasts()

    bars, forecasts = asyncio.run(run_twice())
    assert [f["seq"] for f in forecasts] == list(range(1, len(forecasts) + 1))
    assert [tuple(f["symbols"]) for f in forecasts[-8:]] == [venue.pair] + [symbols] * 7
    assert len(bars[-7].inputs.change.past[THIRD]) == 50
    assert not any(bar.after_gap for bar in bars)
    assert_true_to_tape(bars[-7:], venue.tape, symbols)
    assert figures(replayed(record, "--universe", "open")) == figures(forecasts)


@in_loop
async def test_a_running_panel_takes_its_symbols_from_the_config(shared, valkey, tmp_path, caplog):
    path = tmp_path / "config.toml"

    def plan(text=None):
        if text:
            path.write_text(text)
        return venue_plans(venue, universe="open", **tomllib.loads(path.read_text()))

    async with three_symbols(shared) as venue:
        first = plan(f"symbols = {list(venue.pair)}")
        async with running(valkey, first, config=ConfigFile(path, stamps_of([path]), plan)) as run:
            await run.until(venue.subscribed)
            await venue.play(at(62.3))
            await run.bars(at(62))
            path.write_text("symbols = ['OTHER']")
            await run.until(lambda: "none of them would be left" in caplog.text)
            symbols = (*venue.pair, THIRD)
            path.write_text(f"symbols = {[*symbols, 'TYPO']}")
            await run.until(lambda: THIRD in venue.subscribed())
            await venue.play(at(66.2))
            bars = await run.bars(at(66))
            newest = (await run.forecasts())[-1]
    assert (tuple(newest["symbols"]), newest["quality"]["left_out"]) == (symbols, ["TYPO"])
    assert not any(bar.after_gap for bar in bars)
    assert_true_to_tape(bars[-4:], venue.tape, (*symbols, "TYPO"))


@in_loop
async def test_an_open_panel_warms_up_from_a_file_that_lacks_a_symbol(shared, valkey, tmp_path):
    path = tmp_path / "past.csv"
    async with mock(Binance, shared) as venue:
        rows = venue.candles(venue.pair[1], at(1) - START)
        lines = (f"{format_time(row[0] + at(1) - START)},{row[4]},1" for row in rows[:-1])
        path.write_text("\n".join([f"time,{venue.pair[1]},ELSE", *lines]))
        given = {"history_file": [path], "universe": "open", "rest_url": "none"}
        async with following(valkey, venue, **given) as run:
            await venue.play(at(63.2))
            await run.bars(at(63))
            newest = (await run.forecasts())[-1]
    assert (newest["symbols"], newest["quality"]["left_out"]) == ([venue.pair[1]], [venue.pair[0]])

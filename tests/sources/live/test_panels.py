"""Many panels in one worker."""

from unittest.mock import AsyncMock

import pytest
from typer.testing import CliRunner

from craft_stream.cli.main import app
from craft_stream.errors import InputError
from craft_stream.market.times import MINUTE, SECOND
from craft_stream.model.settings import ModelSettings
from craft_stream.store import committer
from craft_stream.worker import ownership
from tests.support.live import (
    assert_true_to_tape,
    assert_unbroken,
    in_loop,
    plans,
    running,
    venue_plans,
)
from tests.support.venues import Alpaca, Coinbase, at, make_tape, mock

LOOPBACK = {"feed": "binance", "feed_url": "ws://127.0.0.1:0", "rest_url": "http://127.0.0.1:0"}


@in_loop
async def test_panels_share_one_connection_and_each_has_its_own_settings(shared, valkey):
    portfolios = {"spread": {"weights": {"AAPL": 1, "MSFT": -1}}}
    panels = {
        "one": {},
        "two": {
            "symbols": ["AAPL", "MSFT"],
            "bar": "2m",
            "horizons": [2],
            "portfolios": portfolios,
        },
    }
    venue = Alpaca(shared, make_tape([*Alpaca.pair, "MSFT"], 90), at(80.5))
    async with venue, running(valkey, venue_plans(venue, panels=panels)) as run:
        await run.until(lambda: len(venue.subscribed()) == 3)
        await venue.play(at(84.5))
        assert_true_to_tape(await run.bars(at(84), "one"), venue.tape, venue.pair)
        assert_true_to_tape(await run.bars(at(84), "two"), venue.tape, ["AAPL", "MSFT"], 2 * MINUTE)
        one, two = (await run.forecasts("one"))[-1], (await run.forecasts("two"))[-1]
    assert venue.connections == 1
    assert (one["horizons"], two["horizons"]) == ([1, 2], [2])
    assert "spread" in two["portfolios"] and "spread" not in one["portfolios"]


@pytest.mark.parametrize(("kind", "cause"), [(Coinbase, "NOPE-USD"), (Alpaca, "symbol limit")])
@in_loop
async def test_one_failing_panel_does_not_stop_the_rest(kind, cause, shared, valkey):
    panels = {"good": {}, "bad": {"symbols": [*kind.pair, "NOPE-USD"]}}
    async with mock(kind, shared) as venue:
        venue.symbol_limit = 2
        async with running(valkey, venue_plans(venue, panels=panels)) as run:
            await run.status(lambda status: cause in status.report.detail, "bad")
            await run.until(lambda: venue.subscribed() == set(venue.pair))
            await venue.play(at(62.5))
            bars = await run.bars(at(62), "good")
            assert not run.task.done()
    assert_true_to_tape(bars, venue.tape, venue.pair)


@in_loop
async def test_a_panel_moves_to_a_second_worker_with_no_break_in_its_bars(
    shared, valkey, monkeypatch
):
    monkeypatch.setattr(ownership, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(committer, "_RENEW_SECONDS", 0.05)
    panels = {"a": {"symbols": "BTC-USD"}, "b": {"symbols": "ETH-USD"}}
    venue = mock(Coinbase, shared)
    async with venue, running(valkey, venue_plans(venue, panels=panels)) as first:
        await first.until(lambda: len(venue.subscribed()) == 2)
        await venue.play(at(61.5))
        for name in panels:
            await first.bars(at(61), name)
        async with running(valkey, venue_plans(venue, panels=panels)) as second:
            await second.until(lambda: sum(map(bool, venue.clients.values())) == 2)
            await venue.play(at(63.5))
            for name in panels:
                await second.bars(at(63), name)
        await venue.play(at(66.5))

        async def caught_up():
            await venue.heartbeat()
            statuses = [await first.reader.status(name) for name in panels]
            return all(status.position.time == at(66) for status in statuses)

        await first.until(caught_up)
        for name, table in panels.items():
            bars = await first.bars(at(66), name)
            assert_unbroken(bars)
            assert_true_to_tape(bars, venue.tape, [table["symbols"]])


def test_a_table_overrides_the_top_level_and_inherits_the_rest():
    panels = {"a": {"grace": "3s", "min-segment": 5}, "b": {"symbols": "eth/usdt", "bar": "5m"}}
    a, b = plans(panels, symbols="btc-usdt", grace="2s", bar="10s", **LOOPBACK)
    assert (a.bar_size, a.spec.grace, a.spec.model.min_segment) == (10 * SECOND, 3 * SECOND, 5)
    assert (b.bar_size, b.spec.grace, b.spec.model.min_segment) == (5 * MINUTE, 2 * SECOND, 3)
    assert (a.spec.symbols, a.venue_symbols, b.spec.name) == (("btc-usdt",), ("BTCUSDT",), "b")
    assert a.feed is b.feed
    assert [p.spec.name for p in plans(panels, symbols="A", panel="b", **LOOPBACK)] == ["b"]


def test_a_tables_preset_brings_its_own_defaults_but_keeps_what_the_user_set(tmp_path, monkeypatch):
    planned = []
    monkeypatch.setattr(
        "craft_stream.cli.run._run", AsyncMock(side_effect=lambda plans, *_: planned.extend(plans))
    )
    settings = LOOPBACK | {"symbols": "BTCUSDT", "bar": "1m", "preset": "paper"}
    top = "".join(f'{key} = "{value}"\n' for key, value in settings.items())
    (path := tmp_path / "c.toml").write_text(f'{top}[panels.a]\npreset = "adaptive"\n[panels.b]\n')
    for flags in ([], ["--shrinkage", "7"]):
        assert CliRunner().invoke(app, ["run", "--config", str(path), *flags]).exit_code == 0
    assert [plan.spec.model for plan in planned] == [
        ModelSettings.parse({"preset": preset} | given)
        for given in ({}, {"shrinkage": 7})
        for preset in ("adaptive", "paper")
    ]
    assert planned[0].spec.model.calibration_rate > 0


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"symbols": ()}, "--symbols is missing"),
        ({"feed": "binanse"}, "unknown feed 'binanse'; use alpaca, binance"),
        ({"feed": "nowhere:Feed"}, "cannot load the feed 'nowhere:Feed'"),
        ({"feed": "json:JSONDecoder"}, "not a subclass of craft_stream.Feed"),
        ({"feed": "redis", "feed_url": None}, "needs --feed-url"),
        (
            {"feed_url": "http://user:hunter2@127.0.0.1"},
            r"^--feed-url must be a ws:// or wss:// URL$",
        ),
        ({"symbols": "BTCUSDT,btc/usdt"}, "names 'BTCUSDT' twice"),
        ({"panels": {"a": {"windwo": 3}}}, r"\[panels.a\] unknown setting 'windwo'; did you"),
        ({"panels": {"a": {"port": 1}}}, r"\[panels.a\] unknown setting 'port'"),
        ({"panels": {"a": {"horizons": [9]}}}, r"\[panels.a\] horizons must lie"),
        ({"panels": {"a b": {}}}, "a panel name is"),
        ({"panels": {"a": {}, "b": {}}, "record": "same.jsonl"}, "cannot share a file"),
        ({"record": "nowhere/r.jsonl"}, "no file can be written there"),
        ({"record": __file__}, "name another file"),
    ],
)
def test_mistakes_are_refused_before_anything_starts(values, message):
    with pytest.raises(InputError, match=message):
        plans(**LOOPBACK | {"symbols": "BTCUSDT"} | values)


def test_a_stream_on_another_host_does_not_get_the_usual_venues_history(caplog):
    [plan] = plans(symbols="BTCUSDT", **LOOPBACK | {"rest_url": None})
    assert not plan.feed.rest_url and "--rest-url" in caplog.text


def test_alpaca_without_a_key_says_which_variables_to_set(monkeypatch):
    monkeypatch.delenv("APCA_API_KEY_ID")
    with pytest.raises(InputError, match="set APCA_API_KEY_ID and APCA_API_SECRET_KEY"):
        plans(symbols="AAPL", **LOOPBACK | {"feed": "alpaca"})

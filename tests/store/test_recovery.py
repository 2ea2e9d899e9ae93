from dataclasses import replace

import orjson
import pytest

from craft_stream.errors import InputError
from craft_stream.market.times import HOUR
from craft_stream.model.engine import MODEL_VERSION, Engine
from craft_stream.store.meta import FORMAT_VERSION
from tests.support.digits import as_published
from tests.support.redis_servers import RedisServer
from tests.support.workers import (
    KEYS,
    SPEC,
    assert_unbroken,
    bars,
    drive_panel,
    everything,
    frequent_snapshots,
    play,
    stored_counts,
    stored_forecasts,
    unbroken,
    with_model,
)

STORED_BARS = 230


@pytest.fixture(scope="module")
def dumps(tmp_path_factory):
    """A panel whose journal has been trimmed, so that only a snapshot leads to its state."""
    with RedisServer(tmp_path_factory.mktemp("source")) as server, frequent_snapshots():
        play(server.url, STORED_BARS)
        return {key: server.client.dump(key) for key in server.client.scan_iter()}


@pytest.fixture
def stored(valkey, dumps):
    for key, dump in dumps.items():
        valkey.client.restore(key, 0, dump)
    with frequent_snapshots():
        yield valkey


def redefine(client, **changes):
    definition = orjson.loads(client.hget(KEYS.meta, "definition"))
    client.hset(KEYS.meta, "definition", orjson.dumps(definition | changes))


def test_stopping_anywhere_changes_no_forecast(any_redis):
    with frequent_snapshots():
        for stop in (1, 37, 40, 50, 67, 101, 110):
            play(any_redis.url, stop)
    assert_unbroken(any_redis.client, 110)


def test_a_snapshot_and_the_bars_after_it_give_the_same_engine(stored, caplog):
    play(stored.url, STORED_BARS + 40)

    assert_unbroken(stored.client, STORED_BARS + 40)
    assert "rebuilt" not in caplog.text


def test_the_source_gets_its_cursor_back(stored):
    seen = []

    async def drive(sink):
        seen.append((sink.last_time, sink.cursor, sink.bars_until_forecast))

    drive_panel(stored.url, drive)
    last = bars(STORED_BARS)[-1].time
    assert seen == [(last, str(last).encode(), 0)]


def test_changed_settings_rebuild_from_the_journal_and_seq_goes_on(stored, caplog):
    spec, before = with_model(factors=1), stored_forecasts(stored.client)
    play(stored.url, STORED_BARS + 5, spec)
    play(stored.url, STORED_BARS + 10, spec)

    assert caplog.text.count("rebuilt from 200 stored bars") == 1
    assert "--factors" in caplog.text
    after = stored_forecasts(stored.client)
    assert after[:-10] == before
    seq = orjson.loads(before[-1])["seq"]
    assert [orjson.loads(one)["seq"] for one in after[-10:]] == list(range(seq + 1, seq + 11))
    oracle = Engine(spec.symbols, spec.model)
    for bar in bars(STORED_BARS + 10)[-210:]:
        forecast = oracle.update(bar).forecast
    assert orjson.loads(after[-1])["returns"]["quantiles"] == as_published(forecast.quantiles)
    assert stored_counts(stored.client) == oracle.counts()


def test_new_quantiles_and_a_new_seed_keep_all_that_was_learnt(stored, caplog):
    spec = with_model(quantiles=[0.2, 0.99], seed=7)
    play(stored.url, STORED_BARS + 5, spec)
    play(stored.url, STORED_BARS + 10, spec)

    assert "rebuilt" not in caplog.text
    oracle = Engine(spec.symbols, spec.model)
    for bar in bars(STORED_BARS + 10):
        forecast = oracle.update(bar).forecast
    newest = orjson.loads(stored_forecasts(stored.client)[-1])
    assert newest["levels"] == [0.2, 0.99]
    assert newest["returns"]["quantiles"] == as_published(forecast.quantiles)


def test_seq_goes_on_even_if_the_new_settings_must_warm_up_first(valkey):
    play(valkey.url, 60)
    for stop in (70, 100):
        play(valkey.url, stop, with_model(warmup=80))

    seqs = [orjson.loads(one)["seq"] for one in stored_forecasts(valkey.client)]
    assert seqs == list(range(1, len(seqs) + 1))
    assert 0 < len(seqs) - len(unbroken(60)[0]) <= 21


@pytest.mark.parametrize(
    "change, reason",
    [
        (lambda client: redefine(client, model_version=0), "earlier version"),
        (lambda client: client.delete(KEYS.snapshots), "no recent snapshot"),
    ],
)
def test_a_snapshot_is_only_a_cache(stored, caplog, change, reason):
    change(stored.client)
    play(stored.url, STORED_BARS + 1)

    assert reason in caplog.text
    assert int(stored.client.hget(KEYS.meta, "seq")) == len(unbroken(STORED_BARS)[0]) + 1


def spoil_snapshots(client):
    for name, data in client.hgetall(KEYS.snapshots).items():
        client.hset(KEYS.snapshots, name, data[:-9] + bytes([data[-9] ^ 1]) + data[-8:])


def spoil_last_bar(client):
    client.xadd(KEYS.bars, {"bar": b"not a bar at all"}, f"{STORED_BARS + 1}-0")
    client.hincrby(KEYS.meta, "bars")


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda client: client.hset(KEYS.meta, "format", FORMAT_VERSION + 1), "newer release"),
        (lambda client: redefine(client, model_version=MODEL_VERSION + 1), "newer release"),
        (lambda client: client.hset(KEYS.meta, "definition", "{"), "cannot be read"),
        (lambda client: redefine(client, symbols=7), "cannot be read"),
        (lambda client: client.hdel(KEYS.meta, "seq"), "has no seq"),
        (lambda client: client.hincrby(KEYS.meta, "seq"), "does not lead to"),
        (lambda client: client.hincrby(KEYS.meta, "seq", -1), "forecasts run past"),
        (lambda client: client.delete(KEYS.meta), "meta hash is missing"),
        (lambda client: client.delete(KEYS.bars), "bars are missing"),
        (lambda client: client.xdel(KEYS.bars, "100-0"), "bars are missing"),
        (lambda client: client.set(KEYS.bars, "text"), "another program"),
        (lambda client: client.hset(KEYS.snapshots, "name", ""), "snapshot's name"),
        (spoil_snapshots, "snapshot is damaged.*delete the Redis key"),
        (spoil_last_bar, "checksum"),
    ],
)
def test_damaged_or_newer_state_is_refused_and_left_untouched(stored, spoil, message):
    spoil(stored.client)
    before = everything(stored.client)

    with pytest.raises(InputError, match=message):
        play(stored.url, STORED_BARS + 1)
    assert everything(stored.client) == before


@pytest.mark.parametrize(
    "change, message",
    [
        ({"symbols": ("B", "A")}, "the symbols A, B, but this run has the symbols B, A"),
        ({"bar_size": HOUR}, "1m bars, but this run has 1h bars"),
        ({"source": "kraken"}, "the source test, but this run has the source kraken"),
    ],
)
def test_another_panel_under_the_same_name_is_refused(stored, change, message):
    before = everything(stored.client)
    with pytest.raises(InputError, match=message):
        play(stored.url, STORED_BARS + 1, replace(SPEC, **change))
    assert everything(stored.client) == before


def test_a_name_that_never_got_a_bar_is_free_again(valkey):
    play(valkey.url, 0, replace(SPEC, symbols=("TYPO",)))
    play(valkey.url, 50)
    assert_unbroken(valkey.client, 50)

"""State that earlier releases stored."""

import asyncio

import numpy as np
import orjson
import pytest

from craft_stream.model.engine import MODEL_VERSION
from tests.store.stored import write_live
from tests.store.stored.write import BARS, FOLDER, load
from tests.support.workers import KEYS, play, stored_counts, stored_forecasts, unbroken

STATES = sorted(FOLDER.glob("*.jsonl"))


def test_there_is_a_stored_state_of_this_model_version():
    assert any(path.stem.endswith(f"-model-{MODEL_VERSION}") for path in STATES)


@pytest.mark.parametrize("path", STATES, ids=lambda path: path.stem)
def test_it_opens_and_carries_on(any_redis, path):
    """A failure here most likely means that the model changed, but not MODEL_VERSION."""
    load(any_redis.client, path)
    kept = stored_forecasts(any_redis.client)

    play(any_redis.url, BARS + 15)

    forecasts = stored_forecasts(any_redis.client)
    assert forecasts[: len(kept)] == kept
    first = orjson.loads(kept[0])["seq"]
    assert [orjson.loads(one)["seq"] - first for one in forecasts] == list(range(len(kept) + 15))
    expected, counts = unbroken(BARS + 15)
    got, wanted = (orjson.loads(run[-1])["returns"]["quantiles"] for run in (forecasts, expected))
    if path.stem.endswith(f"-model-{MODEL_VERSION}"):
        np.testing.assert_allclose(got, wanted, rtol=1e-4, atol=1e-7)
        assert stored_counts(any_redis.client, KEYS) == counts
    else:
        np.testing.assert_allclose(np.ptp(got, axis=2), np.ptp(wanted, axis=2), rtol=0.2)
    scored = [orjson.loads(one)["track_record"]["scored"][0] for one in forecasts]
    assert scored == list(range(scored[0], scored[0] + len(forecasts)))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("live/*.jsonl")), ids=lambda path: path.stem)
def test_a_live_panel_with_every_kind_of_state_carries_on(valkey, tmp_path, path):
    def newest():
        return asyncio.run(write_live.follow(valkey, tmp_path, write_live.BARS))[-1]

    wanted = newest()
    valkey.client.flushall()
    load(valkey.client, path)
    got = newest()

    assert (got["seq"], got["symbols"]) == (wanted["seq"], list(write_live.SYMBOLS))
    book, wanted_book = (forecast["portfolios"]["book"] for forecast in (got, wanted))
    assert (book["version"], book["quantities"]) == (2, [20, -5])
    assert book["track_record"]["scored"] == wanted_book["track_record"]["scored"]
    tolerance = 1e-3 if path.stem.endswith(f"-model-{MODEL_VERSION}") else 0.3
    widths = (np.ptp(forecast["returns"]["quantiles"], axis=2) for forecast in (got, wanted))
    np.testing.assert_allclose(*widths, rtol=tolerance)

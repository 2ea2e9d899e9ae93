"""State that earlier releases stored."""

import numpy as np
import orjson
import pytest

from craft_stream.model.engine import MODEL_VERSION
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

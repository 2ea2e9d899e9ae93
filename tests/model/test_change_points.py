import numpy as np
import pytest
import ruptures

from craft_stream.model.craft.change_points import (
    LONGEST_SEGMENT,
    binary_segmentation,
    pelt,
    penalty,
)
from tests.support.batch_craft import NormalCost

pytestmark = pytest.mark.filterwarnings("ignore:New behaviour in v1.1.5")


def series(seed):
    random = np.random.default_rng(seed)
    parts = [
        random.normal(random.normal(), random.choice([0.0, 0.3, 1, 3]), random.integers(10, 50))
        for _ in range(6)
    ]
    values = np.concatenate(parts)
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("ours", "theirs"), [(pelt, ruptures.Pelt), (binary_segmentation, ruptures.Binseg)]
)
def test_change_points_match_ruptures(ours, theirs, seed):
    values, shortest = series(seed), 4 + 2 * seed
    search = theirs(model="normal", min_size=shortest, jump=1)
    expected = search.fit_predict(values, pen=penalty(len(values)))
    assert len(expected) > 1
    assert ours(7 * values + 3, shortest).tolist() == expected


def test_the_batch_estimators_cost_is_that_of_ruptures():
    values = series(0)
    theirs = ruptures.costs.CostNormal().fit(values)
    assert NormalCost().fit(values).error(5, 90) == pytest.approx(theirs.error(5, 90))


@pytest.mark.parametrize("values", [np.zeros(3000), np.random.default_rng(0).normal(size=3000)])
def test_calm_data_has_bounded_segments(values):
    lengths = np.diff(pelt(values, 8), prepend=0)
    assert lengths.sum() == 3000
    assert lengths.min() >= 8
    assert lengths.max() <= LONGEST_SEGMENT

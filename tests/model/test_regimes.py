import numpy as np
import pytest

from craft_stream.model.craft.change_points import merge_segments, summarise_segments
from craft_stream.model.craft.regimes import fit_factor, likeliest
from craft_stream.model.settings import ModelSettings


def test_a_state_that_returns_gets_its_old_label():
    random = np.random.default_rng(1)
    states = np.repeat([0, 2, 1, 0, 2, 1, 0], 40)
    regimes, labels = fit_factor(
        20.0 * states + (1 + states) * random.normal(size=280), ModelSettings()
    )
    np.testing.assert_array_equal(labels, states)
    assert regimes.priors == pytest.approx([3 / 7, 2 / 7, 2 / 7])
    assert regimes.means == pytest.approx([0, 20, 40], abs=0.6)


def test_short_and_similar_segments_join_the_one_before():
    values = np.concatenate([[1, -1] * 20, [50] * 3, [9, 11] * 10]).astype(float)
    assert merge_segments(values[:40], np.array([20, 40]), 8).tolist() == [40]
    assert merge_segments(values, np.array([40, 43, 63]), 8).tolist() == [43, 63]


def test_the_five_summaries():
    found = summarise_segments(np.array([1.0, 3, 2, 10, 20]), np.array([3, 5]))
    assert found.tolist() == [[2, 1, 3, 1, 2], [15, 50, 2, 10, 20]]


@pytest.mark.parametrize(
    ("terms", "winner"),
    [
        ([(1, 1, 0.5, 0.5), (0, 1, 0.1, 0.0)], 1),  # equal scores: the nearer
        ([(0, 1, 0.2, 0.0), (0, 2, 0.4, 0.0)], 1),  # and equally near: the likelier
        ([(-1, 1, 0.5, 0.0), (1, 1, 0.5, 0.0)], 0),  # and equally likely: the first
    ],
)
def test_tie_rules(terms, winner):
    labels = np.empty((1, 1), np.int64)  # exact ties cannot be had through logarithms
    likeliest(np.zeros((1, 1)), np.zeros(1), np.ones((1, 1)), np.array([terms], float), labels)
    assert labels.item() == winner

import numpy as np
import pytest
import scoringrules
from scipy.spatial.distance import cdist

from craft_stream.evaluation.scoring import scores
from craft_stream.risk.measures import weighted_quantiles

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.95, 0.99])


def weighted_set(n_paths, n_symbols=4, seed=0, tails=4):
    generator = np.random.default_rng(seed)
    weights = generator.exponential(size=n_paths) ** 3
    points = generator.standard_t(tails, (n_symbols, n_paths))
    return points, weights / weights.sum(), generator.normal(size=n_symbols)


def marginal(points, weights, outcome, tie_break=0.5):
    return scores.marginal_scores(points, weights, outcome, LEVELS, np.full(len(points), tie_break))


@pytest.mark.parametrize("n_paths", [1, 2, 33, 700])
@pytest.mark.parametrize("decimals", [0, 12])
def test_crps_equals_scoringrules_and_quantiles_equal_the_engines(n_paths, decimals):
    points, weights, outcome = weighted_set(n_paths)
    points, outcome = points.round(decimals), outcome.round(decimals)
    crps, _, quantiles = marginal(points, weights, outcome)
    expected = scoringrules.crps_ensemble(
        outcome, points, ens_w=np.tile(weights, (4, 1)), estimator="nrg", backend="numpy"
    )
    np.testing.assert_allclose(crps, expected, rtol=1e-10, atol=1e-14)
    np.testing.assert_array_equal(quantiles, weighted_quantiles(points.T, weights, LEVELS))


def test_values_that_differ_only_in_their_last_bits_are_still_ordered():
    points = np.array([[1.0], [-1.0]]) + np.arange(500)[::-1] * 2.0**-52
    weights = np.full(500, 1 / 500)
    quantiles = marginal(points, weights, np.zeros(2))[2]
    np.testing.assert_array_equal(quantiles, weighted_quantiles(points.T, weights, LEVELS))


def test_pit_spreads_an_outcome_over_the_paths_it_ties_with():
    points, weights = np.array([[1.0, 0.0, -1.0, -0.0]]), np.array([0.1, 0.2, 0.3, 0.4])
    pits = [marginal(points, weights, np.zeros(1), tie)[1][0] for tie in (0.0, 0.5, 1.0)]
    assert pits == pytest.approx([0.3, 0.6, 0.9])


def test_pinball_equals_scoringrules():
    points, _, outcome = weighted_set(len(LEVELS))
    expected = scoringrules.quantile_score(outcome[:, None], points, LEVELS, backend="numpy")
    np.testing.assert_allclose(scores.pinball(points, outcome, LEVELS), expected)


def test_joint_scores_of_a_small_set_equal_scoringrules():
    points, weights, outcome = weighted_set(200)
    options = {"ens_w": weights, "backend": "numpy"}
    energy = scoringrules.es_ensemble(outcome, points.T, **options)
    assert scores.energy_score(points, weights, outcome, np.zeros(3)) == pytest.approx(energy)
    both_orders = scoringrules.vs_ensemble(outcome, points.T, p=0.5, **options)
    assert scores.variogram_score(points, weights, outcome) == pytest.approx(both_orders / 2)


@pytest.mark.parametrize(("tails", "is_equal"), [(30, True), (1.5, True), (4, False)])
def test_energy_of_a_large_set_is_unbiased_and_quiet(tails, is_equal):
    points, weights, outcome = weighted_set(1500, tails=tails)
    weights = np.full(1500, 1 / 1500) if is_equal else weights
    paths = points.T
    exact = weights @ cdist(paths, [outcome])[:, 0] - weights @ cdist(paths, paths) @ weights / 2
    uniforms = np.random.default_rng(1).random((400, 3))
    estimates = np.array([scores.energy_score(points, weights, outcome, u) for u in uniforms])
    assert abs(estimates.mean() - exact) < 3.5 * estimates.std() / np.sqrt(len(estimates))
    assert estimates.std() < (0.01 if tails > 2 else 0.02) * exact

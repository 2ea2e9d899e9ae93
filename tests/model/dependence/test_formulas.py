"""The grouped and compiled arithmetic against whole matrices in plain numpy."""

import numpy as np
import pytest
from scipy.linalg import block_diag, sqrtm

from craft_stream.model.dependence import covariance
from craft_stream.model.dependence.colouring import Colouring
from craft_stream.model.dependence.groups import Groups, find_groups
from craft_stream.model.dependence.silence import conditional
from tests.support.markets import correlated_returns

GROUPINGS = {"one group": [list(range(9))], "factors": [[0, 1, 2, 3], [4], [5, 6], [7, 8]]}


@pytest.fixture(params=GROUPINGS)
def parts(request):
    """Members are in order, so whole matrices are block diagonal."""
    rows = 100 * correlated_returns(400, 9)
    rows[:, 1] = rows[:, 0] + 0.1 * rows[:, 1]
    groups, buffer = Groups.of(GROUPINGS[request.param]), rows.T.astype("f", order="C")
    basis = covariance.first_basis(groups)
    for _ in range(200):
        found = covariance.estimate((buffer, 0, 400), groups, basis)
        basis = found.next_basis
    return rows, groups, found, Colouring(groups, found, np.zeros(9))


def whole(groups, padded):
    return block_diag(*(one[:size, :size] for one, size in zip(padded, groups.sizes, strict=True)))


def dense(groups, found):
    vectors = found.eigenvectors
    return whole(groups, vectors * found.eigenvalues[:, None] @ vectors.mT), groups.scatter(
        found.factors
    )


def test_the_correlations_are_a_blend_of_exponential_averages(parts, monkeypatch):
    rows, groups, found, _ = parts
    monkeypatch.setattr(covariance, "_leverage", lambda scores: 1.0)
    monkeypatch.setattr(covariance, "less_dispersed", lambda loadings, _: loadings)
    monkeypatch.setattr(covariance, "_stretch_leading", lambda *_: None)
    found = covariance.estimate((rows.T.astype("f", order="C"), 0, 400), groups, found.next_basis)
    curves = [(0.5 ** (np.arange(400)[::-1] / life), share) for life, share in covariance.DECAYS]
    moments = rows.T * sum(share * curve / curve.sum() for curve, share in curves) @ rows
    expected = moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))
    rest, factors = dense(groups, found)
    in_a_group = rest != 0
    np.testing.assert_allclose(
        (rest + factors @ factors.T)[in_a_group], expected[in_a_group], atol=1e-6
    )
    if count := factors.shape[1]:
        values, vectors = np.linalg.eigh(expected)
        kept = (values[-count:] - covariance.NOISE_SHARE * values[-count - 1]).clip(0)
        leading = vectors[:, -count:] * kept @ vectors[:, -count:].T
        np.testing.assert_allclose(factors @ factors.T, leading, atol=1e-4)


def test_shrunk_loadings_are_nearer_the_true_ones():
    random = np.random.default_rng(0)
    true = random.uniform(0.5, 0.7, 200)
    factor, own = random.normal(size=(100, 1)), random.normal(size=(100, 200))
    values, vectors = np.linalg.eigh(np.corrcoef((factor * true + own * np.sqrt(1 - true**2)).T))
    found = np.abs(vectors[:, -1]) * np.sqrt(values[-1])
    shrunk = covariance.less_dispersed(found, 1 / 100)
    assert shrunk.mean() == pytest.approx(found.mean())
    assert (shrunk - true).std() < 0.85 * (found - true).std()


def test_colouring_equals_its_formula_and_whitening_undoes_it(parts):
    _, groups, found, colouring = parts
    rest, factors = dense(groups, found)
    random, identity = np.random.default_rng(1), np.eye(9)
    volatility, residuals = random.uniform(0.7, 1.4, 9), random.normal(size=9)
    root, norms = sqrtm(rest), np.sqrt((rest + factors @ factors.T).diagonal())
    whitened = np.linalg.solve(root, factors)
    logs, means = np.log(volatility / found.spreads / norms), (rest != 0) / (rest != 0).sum(axis=0)
    ratios = np.diag(np.exp(logs - logs @ means))
    tight = np.linalg.inv(identity + np.linalg.matrix_power(rest / 0.12, 3))
    protection = np.linalg.solve(ratios, (identity - tight) @ ratios + tight)
    expected = protection @ root @ sqrtm(identity + whitened @ whitened.T) @ residuals / norms

    matrices = colouring.matrices(volatility[None])[:, 0]
    scores = colouring.scores(residuals[:, None].astype("f"))[:, 0]
    shocks = residuals + groups.scatter(colouring.factors) @ scores
    np.testing.assert_allclose(whole(groups, matrices) @ shocks, expected, atol=1e-5)
    np.testing.assert_allclose(colouring.whiten(expected, matrices), residuals, atol=1e-8)


def test_the_law_of_missing_symbols_is_the_gaussian_conditional(parts):
    _, groups, _, colouring = parts
    matrices, factors = colouring.matrices(np.ones((1, 9)))[:, 0], groups.scatter(colouring.factors)
    joint = whole(groups, matrices) @ (np.eye(9) + factors @ factors.T) @ whole(groups, matrices).T
    missing, z = np.isin(np.arange(9), [1, 2, 4, 8]), np.linspace(-2, 1, 9)
    slopes = np.linalg.solve(joint[np.ix_(~missing, ~missing)], joint[np.ix_(~missing, missing)]).T

    law = conditional(colouring, matrices, z, missing)
    noise = np.hstack([whole(groups, law.own), groups.scatter(law.shared)])[missing]
    expected = joint[np.ix_(missing, missing)] - slopes @ joint[np.ix_(~missing, missing)]
    np.testing.assert_allclose(law.means[missing], slopes @ z[~missing], atol=1e-9)
    np.testing.assert_allclose(noise @ noise.T, expected, atol=1e-7)


def test_twins_share_a_group_in_a_panel_too_wide_to_compare_all_pairs():
    rows = 100 * correlated_returns(200, 1100, share=0.3)
    rows[:, -40:] = rows[:, :40] + 0.03 * rows[:, -40:]
    groups = find_groups(rows).listed()
    assert sorted(symbol for group in groups for symbol in group) == list(range(1100))
    assert max(map(len, groups)) <= 6
    assert sum(one + 1060 in group for group in groups for one in group if one < 40) >= 37

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from craft_stream.model.craft.svd import OnlineSVD
from craft_stream.model.craft.wide_svd import WideSVD
from tests.support import batch_craft
from tests.support.markets import switching_prices


def slide(rows, size, rank=2, kind=OnlineSVD):
    online = kind(rows.shape[1], rank)
    for end, row in enumerate(rows, 1):
        online.add(row)
        if end > size:
            online.remove(rows[end - size - 1])
        window = rows[max(end - size, 0) : end]
        if online.needs_anchor:
            online.anchor([window])
        online.step()
        yield online, window


@pytest.fixture(scope="module")
def profiles():
    prices = switching_prices(500, n_symbols=4)
    return np.array([batch_craft.backward(prices, t, 5) for t in range(5, len(prices))])


def test_at_every_bar_the_basis_a_refit_would_take_is_the_batch_one(profiles):
    for online, window in slide(profiles[:300], 100):
        if len(window) >= 30:
            mean, scale, loadings, variances = batch_craft.svd(window, 2)
            basis = online.copy().converge([])
            np.testing.assert_allclose(basis.mean, mean, atol=1e-14)
            np.testing.assert_allclose(basis.scale, scale, rtol=1e-10)
            np.testing.assert_allclose(basis.loadings, loadings, atol=1e-7)
            np.testing.assert_allclose(basis.variances, variances[:2], rtol=1e-8)


def test_one_step_a_bar_tracks_the_batch_subspace_and_its_angle(profiles):
    frozen, errors = None, []
    for online, window in slide(profiles, 200):
        if len(window) < 200:
            continue
        frozen = frozen or online.copy().converge([])
        _, _, loadings, variances = batch_craft.svd(window, 2)
        angle = np.degrees(subspace_angles(loadings, frozen.loadings).max())
        errors.append(abs(online.angle_to(frozen) - angle))
        # The subspace is ill defined where the second and third values are about to cross.
        assert errors[-1] < 5 or variances[1] < 1.2 * variances[2]
        assert online.explained(2) == pytest.approx(variances[:2].sum() / variances.sum(), abs=0.01)
    assert angle > 10
    assert np.median(errors) < 0.1


def test_a_huge_row_leaves_no_trace_once_it_is_evicted(profiles):
    rows = profiles[:150].copy()
    rows[20] *= 1e9
    *_, (online, window) = slide(rows, 100)
    np.testing.assert_allclose(
        online.converge([]).loadings, batch_craft.svd(window, 2)[2], atol=1e-7
    )


@pytest.mark.parametrize("moving", [0, 1])
def test_flat_columns_give_an_orthonormal_basis(profiles, moving):
    rows = profiles[:80].copy()
    rows[:, moving:] = 0
    *_, (online, _) = slide(rows, 50)
    basis = online.converge([])
    np.testing.assert_allclose(basis.loadings.T @ basis.loadings, np.eye(2), atol=1e-9)
    np.testing.assert_allclose(basis.variances, [moving, 0], atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_wide_svd_tracks_and_converges_to_the_batch_one(dtype):
    prices = switching_prices(260, n_symbols=50)
    rows = np.array([batch_craft.backward(prices, t, 5) for t in range(5, len(prices))], dtype)
    for end, (wide, window) in enumerate(slide(rows, 150, kind=WideSVD)):
        if end in (60, 170, 254):
            mean, scale, loadings, variances = batch_craft.svd(window.astype(float), 2)
            basis = wide.copy().converge([window])
            np.testing.assert_allclose(basis.mean, mean, atol=1e-9)
            np.testing.assert_allclose(basis.scale, scale, rtol=1e-5)
            np.testing.assert_allclose(basis.loadings, loadings, atol=1e-4)
            np.testing.assert_allclose(basis.variances, variances[:2], rtol=1e-4)
            assert wide.explained(2) == pytest.approx(variances[:2].sum() / 250, abs=0.01)
    assert wide.angle_to(basis) < 10

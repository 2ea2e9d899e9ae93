import numpy as np
import pytest

from craft_stream.model.ranking import Ranking
from craft_stream.risk.paths import WeightedPaths
from craft_stream.risk.weighted import weighted_quantiles

LEVELS = np.array([1e-6, 0.01, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.99])


def check(ranking, shapes, weights, scale=0.1):
    n, steps, symbols = shapes.shape
    nothing = np.zeros((n, steps), shapes.dtype), np.zeros((steps, symbols), shapes.dtype)
    paths = WeightedPaths(
        shapes, *nothing, weights / weights.sum(), np.full((steps, symbols), scale), True
    )
    quantiles, means, profits = ranking.summarise(paths, LEVELS)
    returns = np.moveaxis(paths.every(np.arange(steps)), -1, 0)
    np.testing.assert_array_equal(quantiles, weighted_quantiles(returns, paths.masses, LEVELS))
    np.testing.assert_allclose(means, np.tensordot(paths.masses, returns, 1), atol=1e-13)
    np.testing.assert_allclose(profits[: len(returns)], returns.mean(axis=2), atol=1e-13)
    assert returns.min() > -1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("drift", "decimals"), [(0, 8), (0, 0), (2.5, 1), (-2.5, 1)])
def test_a_sliding_window_equals_sorting_afresh(dtype, drift, decimals):
    random = np.random.default_rng(0)
    shapes = (drift + random.standard_t(2, (150, 2, 2))).round(decimals).astype(dtype)
    ranking = Ranking(shapes[:0], 40)
    for end in range(1, len(shapes) + 1):
        ranking.push(shapes[end - 1])
        window = shapes[max(end - 40, 0) : end]
        if end % 37 == 0:
            window[:, 1] = window[::-1, 1] * 2
            ranking.rewrite(1, window[:, 1])
        uneven = random.exponential(size=(2, len(window))) if end % 3 else np.ones((2, len(window)))
        check(ranking, window, uneven * [[1], [end % 2]])


def test_row_numbers_wrap_around():
    shapes = np.random.default_rng(0).normal(size=(2**15 + 10, 1, 1)).astype(np.float32)
    ranking = Ranking(shapes[:0], 30)
    for end, shape in enumerate(shapes, 1):
        ranking.push(shape)
        if end > 2**15 - 10:
            check(ranking, shapes[end - 30 : end], np.ones((2, 30)))


def test_a_library_too_long_for_short_row_numbers():
    shapes = np.random.default_rng(0).normal(size=(2**15 + 5, 1, 2)).astype(np.float32)
    ranking = Ranking(shapes[:-3], len(shapes) - 2)
    for shape in shapes[-3:]:
        ranking.push(shape)
    check(ranking, shapes[2:], np.random.default_rng(1).exponential(size=(2, len(shapes) - 2)))

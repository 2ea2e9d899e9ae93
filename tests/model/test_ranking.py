import numpy as np
import pytest

from craft_stream.model.quantiles.sorted_columns import SortedColumns
from craft_stream.risk.measures import weighted_quantiles
from craft_stream.risk.paths import WeightedPaths

LEVELS = np.array([1e-6, 0.01, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.99])


def check(ranking, shapes, weights, scale=0.1, levels=LEVELS):
    n, steps, symbols = shapes.shape
    nothing = np.zeros((n, steps), shapes.dtype), np.zeros((steps, symbols), shapes.dtype)
    paths = WeightedPaths(
        shapes, *nothing, weights / weights.sum(), np.full((steps, symbols), scale), True
    )
    quantiles, means, profits = ranking.summarise(paths, levels)
    returns = np.moveaxis(paths.every(np.arange(steps)), -1, 0)
    np.testing.assert_array_equal(quantiles, weighted_quantiles(returns, paths.masses, levels))
    np.testing.assert_allclose(means, np.tensordot(paths.masses, returns, 1), atol=1e-13)
    np.testing.assert_allclose(profits[: len(returns)], returns.mean(axis=2), atol=1e-13)
    assert returns.min() > -1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("drift", "decimals"), [(0, 8), (0, 0), (2.5, 1), (-2.5, 1)])
def test_a_sliding_window_equals_sorting_afresh(dtype, drift, decimals):
    random = np.random.default_rng(0)
    shapes = (drift + random.standard_t(2, (150, 2, 3))).round(decimals).astype(dtype)
    ranking = SortedColumns(shapes[:0], 40)
    for end in range(1, len(shapes) + 1):
        ranking.push(shapes[end - 1])
        window = shapes[max(end - 40, 0) : end]
        if end % 37 == 0:
            window[:, 1] = window[::-1, 1] * 2
            ranking.rewrite(1, window[:, 1])
        uneven = random.exponential(size=(2, len(window))) if end % 3 else np.ones((2, len(window)))
        check(ranking, window, uneven * [[1], [end % 2]])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("levels", [[0.1, 0.4, 0.5], [0.5, 0.6, 0.9], [0.1, 0.2], [0.8, 0.9]])
def test_all_the_weight_on_one_side_of_zero(sign, levels):
    shapes = sign * np.linspace(1, 2, 32, dtype=np.float32).reshape(32, 1, 1)
    check(
        SortedColumns(shapes, 32),
        shapes,
        np.outer([1.0, 0.0], np.ones(32)),
        levels=np.array(levels),
    )


@pytest.mark.parametrize("nudge", [-1e-9, 0, 1e-9])
def test_a_level_within_rounding_of_a_cumulative_weight(nudge):
    random = np.random.default_rng(0)
    shapes = random.normal(size=(1000, 1, 1)).astype(np.float32)
    weights = random.exponential(size=(2, 1000))
    ranked = weights.ravel()[np.argsort(np.append(shapes, -shapes))]
    levels = np.cumsum(ranked / ranked.sum())[50::100] + nudge
    check(SortedColumns(shapes, 1000), shapes, weights, levels=levels)


def test_a_library_too_long_for_short_row_numbers():
    shapes = np.random.default_rng(0).normal(size=(2**15 + 5, 1, 2)).astype(np.float32)
    ranking = SortedColumns(shapes[:-3], len(shapes) - 2)
    for shape in shapes[-3:]:
        ranking.push(shape)
    check(ranking, shapes[2:], np.random.default_rng(1).exponential(size=(2, len(shapes) - 2)))

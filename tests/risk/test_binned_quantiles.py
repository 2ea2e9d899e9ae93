import numpy as np
import pytest

from craft_stream.risk.binned_quantiles import TIE, select_quantiles, selector

LEVELS = np.array([1e-6, 0.01, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.99, 1 - 1e-6])


def check(values, weights, mirror, levels=LEVELS):
    weights = weights / weights.sum() / (1 + mirror)
    found = np.empty(len(levels))
    select_quantiles(values, selector(weights, mirror), levels, found)
    values, weights = np.append(values, -values), np.append(weights, mirror * weights)
    order = np.argsort(values)
    expected = values[order][np.searchsorted(np.cumsum(weights[order]), levels - TIE)]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("mirror", [0.0, 0.5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("drift", "decimals"), [(0, 8), (0, 0), (2.5, 1), (-1000, 2)])
def test_it_equals_sorting(dtype, drift, decimals, mirror):
    random = np.random.default_rng(0)
    for size in (1, 2, 7, 100, 2000, 40_000):
        values = (drift + random.standard_t(2, size)).round(decimals).astype(dtype)
        check(values, np.ones(size), mirror)
        check(values, random.exponential(size=size) * (np.arange(size) % 3 != 1), mirror)


@pytest.mark.parametrize("values", [np.zeros(400), np.repeat([0, 1e30, -1e-30], 300)])
def test_values_that_start_alike(values):
    check(values, np.ones(len(values)), 0.5)


@pytest.mark.parametrize("nudge", [-1e-9, 0, 1e-9])
def test_a_level_within_rounding_of_a_cumulative_weight(nudge):
    random = np.random.default_rng(0)
    values, weights = random.normal(size=1000), random.exponential(size=1000)
    ranked = np.append(weights, weights / 2)[np.argsort(np.append(values, -values))]
    check(values, weights, 0.5, np.cumsum(ranked / ranked.sum())[50::100] + nudge)

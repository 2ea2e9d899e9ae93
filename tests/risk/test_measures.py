import numpy as np
import pytest
from skfolio import measures

from craft_stream.risk.measures import tail_risk, tail_slices, weighted_quantiles

LEVELS = (0.99, 0.5, 0.95, 0.975)


def samples():
    random = np.random.default_rng(0)
    for size in (1, 2, 7, 200, 1000):
        for decimals in (0, 9):
            values = random.standard_t(2, (size, 3)).round(decimals)
            values[:, 2] = np.sort(np.abs(values[:, 2]))
            uneven = random.exponential(size=size) ** 3 * (np.arange(size) % 3 != 1)
            yield values, uneven / uneven.sum()
            yield values, np.full(size, 1 / size)


@pytest.mark.parametrize(("values", "weights"), list(samples()))
def test_var_and_es_equal_skfolio(values, weights):
    var, es = tail_risk(values, weights, LEVELS)
    for i, level in enumerate(LEVELS):
        np.testing.assert_array_equal(var[:, i], measures.value_at_risk(values, level, weights))
        np.testing.assert_allclose(es[:, i], measures.cvar(values, level, weights), atol=1e-12)
    order, profits = np.argsort(LEVELS)[::-1], values.T.copy()
    tails = 1 - np.array(LEVELS)[order]
    starts, picks, shares = tail_slices(profits, weights, var.take(order, axis=1), tails)
    for level, tail in enumerate(tails):
        entries = slice(starts[level + 1])
        assert -shares[entries] @ profits[0, picks[entries]] / tail == pytest.approx(
            es[0, order[level]]
        )


def test_a_quantile_is_the_smallest_value_whose_weight_reaches_the_level():
    values = np.arange(1.0, 101.0)[::-1]
    found = weighted_quantiles(values, np.full(100, 0.01), [0.01, 0.07, 0.071, 0.5, 0.99])
    assert found.tolist() == [1, 7, 8, 50, 99]

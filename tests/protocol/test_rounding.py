from decimal import Decimal

import numpy as np
import orjson
import pytest

from craft_stream.protocol.encoding import encode
from craft_stream.protocol.rounding import round_figures


def published(returns, last=100.0):
    """``returns`` are one symbol's quantiles at one horizon."""
    quantiles = np.array(returns, float)[None, None]
    message = {
        "last": np.array([last]),
        "returns": {"quantiles": quantiles, "mean": quantiles[..., 0]},
        "prices": {"quantiles": last * (1 + quantiles)},
        "portfolios": {"equal": {"var": {"0.99": quantiles[0, 0]}, "es": {}}},
        "track_record": {"coverage": {"0.9": [0.8999999999999986, None]}, "skill": [None]},
    }
    round_figures(message)
    np.testing.assert_array_equal(quantiles[0, 0], returns)
    return orjson.loads(encode(message))


def test_figures_are_those_that_printf_gives_with_seven_digits():
    random = np.random.default_rng(0)
    values = random.choice([-1, 1], 5000) * 10 ** random.uniform(-15, 5, 5000)
    message = published(values)
    expected = [float(f"{value:.7g}") for value in values]
    assert message["returns"]["quantiles"] == [[expected]]
    assert message["portfolios"]["equal"]["var"]["0.99"] == expected
    assert message["track_record"] == {"coverage": {"0.9": [0.9, None]}, "skill": [None]}


def test_large_figures_keep_their_cents_and_extreme_ones_are_left_alone():
    values = [123456789.12345, 1.2345678912e-30, 1.2345678912e300, 0.0, np.nan, np.inf]
    [[found]] = published(values, last=1.0)["returns"]["quantiles"]
    assert found == [123456789.12, *values[1:4], None, None]


def test_order_holds_around_every_power_of_ten():
    nudges = 1 + np.array([-6e-7, -5e-8, -4e-8, -2e-16, 0, 3e-16, 4e-7, 6e-7])
    sizes = np.outer(10.0 ** np.arange(-25, 20), nudges).ravel()
    message = published(np.concatenate([-sizes[::-1], sizes]))
    for section in ("returns", "prices"):
        assert (np.diff(message[section]["quantiles"]) >= 0).all()


@pytest.mark.parametrize("last", [100_000.01, 1.08345, 157.123, 0.00001234, 9_876_543.21])
@pytest.mark.parametrize("reach", [1e-9, 1e-5, 0.1])
def test_prices_keep_cents_seven_digits_and_a_thousandth_of_their_reach(last, reach):
    returns = reach * np.linspace(-1, 0.7, 11)
    message = published(returns, last)
    [[prices]] = message["prices"]["quantiles"]
    exact = last * (1 + returns)
    assert message["last"] == [last]
    assert np.abs(prices - exact).max() <= min(0.005, 5e-7 * exact.max(), 5e-4 * reach * last)
    if reach == 0.1:
        assert max(len(Decimal(repr(price)).as_tuple().digits) for price in prices) <= 10


def test_a_price_that_cannot_move_is_the_last_one_exactly():
    assert published([0, 0], 1.23456789012)["prices"]["quantiles"] == [[[1.23456789012] * 2]]

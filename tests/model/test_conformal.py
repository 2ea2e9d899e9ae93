import numpy as np
import pytest

from craft_stream.model.monitoring.conformal import ConformalCorrection
from craft_stream.model.settings import ModelSettings


@pytest.mark.parametrize(("n_symbols", "panel_weight"), [(10, 0), (250, 2), (2000, 4)])
def test_widths_follow_their_formula(n_symbols, panel_weight):
    misses = np.random.default_rng(0).choice([-0.1, 0.9], (20, 4, n_symbols), p=[0.8, 0.2])
    correction = ConformalCorrection(n_symbols, ModelSettings(window=4))
    for bar in misses:
        correction.update(bar)
    total = (misses + panel_weight * misses.mean(axis=2, keepdims=True)).sum(axis=0)
    expected = np.exp(0.003 * total / np.sqrt([[1], [2], [3], [4]]))
    np.testing.assert_allclose(correction.widths(), expected)

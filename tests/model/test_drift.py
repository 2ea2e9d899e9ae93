import sys

import numpy as np
import pytest
from river.drift import ADWIN

from craft_stream.model.monitoring.drift import DriftDetector


@pytest.mark.parametrize("has_compiled_core", [True, False])
def test_it_first_detects_a_change_when_rivers_public_class_does(has_compiled_core, monkeypatch):
    if not has_compiled_core:
        monkeypatch.setitem(sys.modules, "river._river_rust.drift", None)
    values = np.abs(np.random.default_rng(0).normal(size=1000)) * np.repeat([1, 3], 500)
    ours, theirs = DriftDetector(), ADWIN()
    first = next(i for i, value in enumerate(values) if ours.update(value / 4))
    expected = next(
        i for i, value in enumerate(values) if theirs.update(value) or theirs.drift_detected
    )
    assert 500 < first == expected < 600

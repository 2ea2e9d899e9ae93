import numpy as np
import pytest


def as_published(values):
    """Equal to nested lists that hold these values to seven significant digits."""
    return pytest.approx(np.asarray(values), rel=5.01e-7, abs=1e-22)

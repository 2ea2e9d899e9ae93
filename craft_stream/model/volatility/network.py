"""The starting model of the volatility level: a small network fitted on many markets.

With x the features, its two outputs are

    x' linear + max(x' hidden, 0) output

the logs of the absolute return expected at the next bar, and per bar over the next ten, as
multiples of the long-run one. benchmarks/fit_volatility_prior.py writes the weights.
"""

import json
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.model.volatility.features import FEATURES

FITTED_HORIZON = 10


class Network(NamedTuple):
    linear: Floats
    """(2, n_features)"""
    hidden: Floats
    """(n_units, n_features)"""
    output: Floats
    """(2, n_units)"""


def prior_network(window: int) -> Network:
    """Its second output is for ``window`` bars, interpolated in log horizon up to ten."""
    weights = json.loads(files(__package__).joinpath("prior.json").read_text())
    linear, hidden = (np.array([weights[part][name] for name in FEATURES]).T for part in _BY_INPUT)
    share = min(np.log(window) / np.log(FITTED_HORIZON), 1.0)
    mix = np.array([[1.0, 0.0], [1 - share, share]])
    return Network(mix @ linear, hidden.copy(), mix @ np.array(weights["output"]))


_BY_INPUT = ("linear", "hidden")

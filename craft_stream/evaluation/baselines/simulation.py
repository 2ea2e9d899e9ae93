"""What the baselines that simulate paths from past residuals share."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.study.price_arrays import PriceArrays

N_PATHS = 4000


@cache
def _shuffles(n_steps: int) -> Floats:
    generator = np.random.default_rng(0)
    return np.array([generator.permutation(N_PATHS) for _ in range(n_steps)]) / N_PATHS


def resample_rows(n_rows: int, n_steps: int, seed: int, origin: int) -> Ints:
    """Residual rows [step, path], as a Latin hypercube.

    Each step uses every row about equally often, which cuts the noise of the simulation.
    """
    shifted = _shuffles(n_steps) + np.random.default_rng([seed, origin]).random((n_steps, 1))
    return ((shifted - np.floor(shifted)) * n_rows).astype(np.int64)


def equal_weights(n_paths: int) -> Floats:
    return np.full(n_paths, 1 / n_paths)


def weighted_paths(
    panel: PriceArrays, summed: Floats, horizons: Sequence[int]
) -> tuple[Floats, Floats]:
    """Paths and their weights, from running sums of simulated steps [step, symbol, path]."""
    paths = panel.from_steps(summed[np.asarray(horizons) - 1])
    return paths.transpose(2, 0, 1), equal_weights(N_PATHS)

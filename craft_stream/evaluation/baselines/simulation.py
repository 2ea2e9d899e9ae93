"""What the baselines that simulate paths from past residuals share."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.evaluation.study.price_arrays import PriceArrays

N_PATHS = 4000
LARGEST_GROWTH = 100.0
"""Of a simulated price. A bad print is a huge residual at a huge variance, and would overflow."""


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
    panel: PriceArrays, summed: Floats, horizons: Sequence[int], members: Bools | None = None
) -> tuple[Floats, Floats]:
    """Paths and their weights, from running sums of simulated steps [step, symbol, path].

    Given ``members``, the sums are of those symbols alone.
    """
    paths = summed[np.asarray(horizons) - 1]
    if panel.returns == "simple":
        np.expm1(np.minimum(paths, np.log(LARGEST_GROWTH), out=paths), out=paths)
    if members is not None and not members.all():
        of_members, paths = paths, np.zeros((len(horizons), len(members), N_PATHS))
        paths[:, members] = of_members
    return paths.transpose(2, 0, 1), equal_weights(N_PATHS)

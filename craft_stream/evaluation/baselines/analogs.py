"""Baselines that reweight past forward paths: bootstrap, nearest analogs and a random forest."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import svds

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.baselines.simulation import equal_weights
from craft_stream.evaluation.study.plan import Forecasts, Plan

N_NEIGHBOURS = 35
N_COMPONENTS = 3
N_TREES = 100
_WIDEST_DENSE = 100  # Past this, finding only the leading components is far quicker.
_MOST_TARGETS = 50  # Symbols that a forest splits on. Its cost grows with them.

Embedding = Callable[[Floats], Floats]
"""Maps standardised backward profiles to the space where they are compared."""


def bootstrap(plan: Plan, origins: Ints) -> Forecasts:
    """Historical simulation: every past forward path, with equal weight."""
    for origin in origins:
        library = plan.library(origin)
        yield plan.panel.forward(library, plan.horizons), equal_weights(len(library))


def direct_analog(plan: Plan, origins: Ints) -> Forecasts:
    """The paths that followed the backward profiles nearest to today's."""
    return _reweighted(plan, origins, lambda profiles, _: np.asarray, _nearest)


def svd_analog(plan: Plan, origins: Ints) -> Forecasts:
    """The same, with distances taken along the profiles' leading principal components."""
    return _reweighted(plan, origins, _principal_components, _nearest)


def random_forest(plan: Plan, origins: Ints) -> Forecasts:
    """A quantile regression forest (Meinshausen 2006): each tree votes for today's leaf."""
    from sklearn.ensemble import RandomForestRegressor

    def grow(profiles: Floats, futures: Floats) -> Embedding:
        # With the sizes of the moves as targets too, the trees also split on volatility.
        moves = futures[:, -1, :: math.ceil(futures.shape[2] / _MOST_TARGETS)]
        targets = np.hstack([moves, np.abs(moves)])
        forest = RandomForestRegressor(
            N_TREES,
            min_samples_leaf=5,
            max_features="sqrt",
            max_samples=min(len(profiles), 400),
            random_state=plan.model.seed % 2**32,
        )
        return forest.fit(profiles, _standardiser(targets)(targets)).apply

    return _reweighted(plan, origins, grow, _sharing_leaves, seldom=True)


def _standardiser(sample: Floats) -> Embedding:
    centre, spread = sample.mean(axis=0), sample.std(axis=0)
    return lambda rows: (rows - centre) / np.where(spread > 0, spread, np.inf)


def _principal_components(profiles: Floats, futures: Floats) -> Embedding:
    if min(profiles.shape) > _WIDEST_DENSE and profiles.any():
        loadings = svds(profiles, N_COMPONENTS, v0=np.ones(min(profiles.shape)))[2].T
    else:
        loadings = np.linalg.svd(profiles, full_matrices=False)[2][:N_COMPONENTS].T
    return lambda rows: rows @ loadings


def _nearest(past: Floats, today: Floats) -> Floats:
    """exp(−(d / b)² / 2) for the nearest profiles, with d the distance and b its median there."""
    offsets = past - today
    distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
    nearest = np.argsort(distances, kind="stable")[:N_NEIGHBOURS]
    bandwidth = np.median(distances[nearest])
    if bandwidth == 0:
        return (distances == 0).astype(float)
    weights = np.zeros(len(past))
    weights[nearest] = np.exp(-0.5 * (distances[nearest] / bandwidth) ** 2)
    return weights


def _sharing_leaves(past: Floats, today: Floats) -> Floats:
    """The sum over trees of 1{in today's leaf} / that leaf's size. Leaves are [origin, tree]."""
    shared = past == today
    if not shared.any():  # With a short history, all that the forest grew on can have left it.
        return np.ones(len(past))
    return shared @ (1 / np.maximum(shared.sum(axis=0), 1))


def _reweighted(
    plan: Plan,
    origins: Ints,
    fit: Callable[[Floats, Floats], Embedding],
    weigh: Callable[[Floats, Floats], Floats],
    seldom: bool = False,
) -> Forecasts:
    """The library's paths, weighted by ``weigh(past, today)`` in the space that ``fit`` learns.

    ``fit`` takes standardised profiles [origin, lag × symbol] and the paths that followed them.
    """
    panel = plan.panel
    window = plan.model.window
    for fit_row, served in plan.refits(origins, seldom):
        training = plan.library(fit_row)
        members = panel.members[fit_row]  # later listings have paths, but no say in the weights
        profiles = panel.backward(training, window, members)
        standardise = _standardiser(profiles)
        embed = fit(standardise(profiles), panel.forward(training, plan.horizons)[..., members])
        rows = plan.profiled_rows
        rows = rows[(training[0] <= rows) & (rows <= served[-1])]
        past = embed(standardise(panel.backward(rows, window, members)))
        todays = embed(standardise(panel.backward(served, window, members)))
        for origin, today in zip(served, todays, strict=True):
            library = plan.library(origin)
            oldest = np.searchsorted(rows, library[0])
            weights = weigh(past[oldest : oldest + len(library)], today)
            kept = weights > 0
            yield panel.forward(library[kept], plan.horizons), weights[kept] / weights.sum()

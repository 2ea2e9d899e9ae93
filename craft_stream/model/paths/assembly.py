"""Puts today's volatility, dependence, events and silences together into ``FilteredPaths``."""

from collections.abc import Sequence

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.model.dependence.dependence_model import DependenceModel
from craft_stream.model.dependence.series import FAR, NEAR
from craft_stream.model.dependence.silence import Silence, conditional
from craft_stream.model.paths.filtered import FilteredPaths, Recipe
from craft_stream.model.paths.terms import TermsBuilder
from craft_stream.model.volatility.event_effects import EventEffects, EventJump
from craft_stream.model.volatility.volatility_model import far_shares


def filtered_paths(
    volatility: Floats,
    dependence: DependenceModel,
    silence: Silence,
    effects: EventEffects,
    jumps: Sequence[EventJump],
    weights: Floats,
    published: Ints,
    differences: bool,
) -> FilteredPaths:
    """``volatility`` is σ (n_steps, n_symbols), and ``weights`` are the origins'."""
    series, groups, colouring = dependence.series, dependence.groups, dependence.colouring
    n_steps, length = len(volatility), len(weights) + len(volatility) - 1
    buffer, _, end = series.residuals.span
    residuals = buffer[:, end - length : end]
    units = volatility.max(axis=0)
    divisors = units + 1e-300
    in_z = colouring.matrices(volatility)
    to_units = np.empty(in_z.shape)
    _diagonals(volatility / divisors, groups.members, groups.sizes, to_units)
    compounding = np.zeros(len(units)) if differences else np.minimum(units, 1e6)
    builder = TermsBuilder(groups, residuals, n_steps)

    for identities in dependence.identities:
        members, size = identities.members, len(identities.members)
        if not units[members].all():
            continue
        projection, lift = identities.enforce(series, units[members])
        projection *= units[members] / units[members, None]
        to_units[identities.group, :, :size] = projection @ to_units[identities.group, :, :size]
        noise = identities.noise.rows[-length:].T
        builder.add_noise(identities.group, lift * identities.sizes / units[members, None], noise)
        if identities.in_prices:
            compounding[members] = 0.0
    if silence.variances.any():
        law = conditional(colouring, in_z[:, 0], np.zeros(len(units)), silence.variances > 0)
        scales = np.sqrt(silence.variances / np.maximum(law.variances, 1e-12)) / divisors
        builder.add_unseen_moves(law, np.minimum(scales, 1e6))
    if jumps:
        spread = colouring.jump_matrices(volatility[0])
        builder.add_jumps(jumps, effects, series.recent(), spread, to_units)

    growth = np.empty((n_steps, len(weights)), np.float32)
    levels, _, levels_end = series.levels.span
    _fill_growth(levels, levels_end - length, far_shares(n_steps), growth)
    recipe = Recipe(
        residuals=buffer,
        first=end - length,
        members=groups.members,
        sizes=groups.sizes,
        matrices=(to_units @ in_z).astype(np.float32),
        loadings=colouring.factors.astype(np.float32),
        scores=colouring.scores(residuals),
        growth=growth,
        units=units,
        compounding=compounding,
        shifts=silence.means,
        has_floor=not differences,
    )
    return FilteredPaths(recipe, builder.terms(), weights, published)


@njit(cache=True, nogil=True)
def _diagonals(values, members, sizes, matrices):  # type: ignore[no-untyped-def]
    """For each group and step, the diagonal matrix of ``values`` (n_steps, n_symbols)."""
    matrices.fill(0.0)
    for group, size in enumerate(sizes):
        for step in range(len(values)):
            for a in range(size):
                matrices[group, step, a, a] = values[step, members[group, a]]


@njit(cache=True, nogil=True, error_model="numpy")
def _fill_growth(levels, first, shares, growth):  # type: ignore[no-untyped-def]
    """ρ: the level forecast just before each step, over the one that its origin forecast for it."""
    near, far = levels[NEAR, first:], levels[FAR, first:]
    n_origins = growth.shape[1]
    per_near, per_far = np.empty(n_origins, np.float32), np.empty(n_origins, np.float32)
    for i in range(n_origins):
        per_near[i] = np.float32(1) / near[i]
        per_far[i] = np.float32(1) / far[i]
    for step in range(len(growth)):
        share, later, found = np.float32(shares[step]), near[step:], growth[step]
        for i in range(n_origins):
            found[i] = later[i] * (per_near[i] + share * (per_far[i] - per_near[i]))

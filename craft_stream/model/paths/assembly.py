"""Puts today's volatility, dependence, events and silences together into ``FilteredPaths``."""

from collections.abc import Sequence

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.model.dependence.dependence_model import DependenceModel
from craft_stream.model.dependence.series import FAR, NEAR
from craft_stream.model.dependence.silence import Silence, conditional
from craft_stream.model.paths.filtered import FilteredPaths
from craft_stream.model.paths.recipe import Recipe
from craft_stream.model.paths.terms import TermsBuilder
from craft_stream.model.volatility.event_effects import EventEffects, EventJump
from craft_stream.model.volatility.volatility_model import far_shares

_LARGEST_UNIT = 1e6  # keeps single precision finite on absurd prices


def filtered_paths(
    volatility: Floats,
    ends: Ints,
    dependence: DependenceModel,
    silence: Silence,
    effects: EventEffects,
    jumps: Sequence[EventJump],
    weights: Floats,
    published: Ints,
    differences: bool,
) -> FilteredPaths:
    """``volatility`` is σ (n_steps, n_symbols) of the bars with these ``ends``."""
    series, groups, colouring = dependence.series, dependence.groups, dependence.colouring
    n_steps, length = len(volatility), len(weights) + len(volatility) - 1
    buffer, _, end = series.residuals.span
    residuals = buffer[:, end - length : end]
    in_z = colouring.matrices(volatility)
    units, matrices = np.empty(volatility.shape[1]), np.empty(in_z.shape, np.float32)
    _to_units(in_z, volatility, groups.members, groups.sizes, units, matrices)
    compounding = np.zeros(len(units)) if differences else np.minimum(units, _LARGEST_UNIT)
    builder, projections = TermsBuilder(groups, residuals, n_steps), {}

    for identities in dependence.identities:
        group, members, size = identities.group, identities.members, len(identities.members)
        if not units[members].all():
            continue
        projection, lift = identities.enforce(series, units[members])
        projections[group] = projection * units[members] / units[members, None]
        in_units = in_z[group, :, :size] * (volatility[:, members] / units[members])[..., None]
        matrices[group, :, :size] = projections[group] @ in_units
        builder.add_noise(identities, lift / units[members, None], ends)
        if identities.in_prices:
            compounding[members] = 0.0
    if np.count_nonzero(silence.variances):
        law = conditional(colouring, in_z[:, 0], np.zeros(len(units)), silence.variances > 0)
        scales = np.sqrt(silence.variances / np.maximum(law.variances, 1e-12)) / (units + 1e-300)
        builder.add_unseen_moves(law, np.minimum(scales, _LARGEST_UNIT))
    if jumps:
        shares = groups.gather((volatility / (units + 1e-300)).T).transpose(0, 2, 1)
        to_units = shares[..., None] * np.eye(shares.shape[2])
        for group, projection in projections.items():
            size = len(projection)
            to_units[group, :, :size] = projection @ to_units[group, :, :size]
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
        matrices=matrices,
        loadings=colouring.factors.astype(np.float32),
        scores=colouring.capped_scores(residuals),
        growth=growth,
        units=units,
        compounding=compounding,
        shifts=silence.means,
        has_floor=not differences,
    )
    return FilteredPaths(recipe, builder.terms(), weights, published)


@njit(cache=True, nogil=True)
def _to_units(in_z, volatility, members, sizes, units, matrices):  # type: ignore[no-untyped-def]
    """A symbol's unit is its largest σ, and each row of ``in_z`` is multiplied by σ / unit."""
    for group, size in enumerate(sizes):
        for a in range(size):
            symbol, unit = members[group, a], 0.0
            for step in range(len(volatility)):
                unit = max(unit, volatility[step, symbol])
            units[symbol] = unit
            for step in range(len(volatility)):
                share = volatility[step, symbol] / (unit + 1e-300)
                for b in range(size):
                    matrices[group, step, a, b] = share * in_z[group, step, a, b]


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

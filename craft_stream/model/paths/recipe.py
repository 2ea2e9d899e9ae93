"""How the adaptive preset's paths are made: runs of past residuals, at today's risk.

This is filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999). On the path
of origin i, the returns of one group of symbols in the k-th bar ahead are

    r(k) = ρ(i, k) A(k) (e + L f)[i + k] + Σ over terms of coefficient × shock[i + k]

e are the whitened residuals and f their factor scores. L and A(k) colour them (``dependence/``).
ρ is how the panel's volatility went on to change on that path, against what was then expected.
The terms add the jumps of events, the noise in identities, and moves not yet seen. Paths are made
when they are asked for, a group at a time, so a forecast holds little more than its matrices.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints, Singles
from craft_stream.kernels import leaf

_GROWTH_BOUNDS = np.float32(0.01), np.float32(100.0)  # of the price that a return compounds on


class Terms(NamedTuple):
    """Sorted by group and then step. Each adds one row of shocks to one member of its group."""

    starts: Ints
    """(n_groups × n_steps + 1,): where the terms of each group and step begin."""
    members: Ints
    rows: Ints
    coefficients: Singles
    shocks: Singles
    """(n_rows, n_origins + n_steps - 1)"""


class Recipe(NamedTuple):
    """Returns are worked out in single precision, in each symbol's own unit."""

    residuals: Singles
    """(n_symbols, room)"""
    first: int
    """The place in ``residuals`` of the oldest origin's first step."""
    members: Ints
    """(n_groups, size)"""
    sizes: Ints
    matrices: Singles
    """A: (n_groups, n_steps, size, size)."""
    loadings: Singles
    """L: (n_groups, size, n_factors)."""
    scores: Singles
    """f: (n_factors, n_origins + n_steps - 1)."""
    growth: Singles
    """ρ: (n_steps, n_origins)."""
    units: Floats
    """(n_symbols,)"""
    compounding: Floats
    """(n_symbols,): a symbol's unit if its returns compound, and zero if they add up."""
    shifts: Floats
    """(n_symbols,): the return that is expected to have happened since the last price."""
    has_floor: bool


@njit(cache=True, nogil=True)
def coloured_by_factors(recipe, group):  # type: ignore[no-untyped-def]
    """e + L f of one group: (size, n_origins + n_steps - 1)."""
    size, length = recipe.sizes[group], recipe.scores.shape[1]
    if len(recipe.scores):
        shocks = np.dot(recipe.loadings[group, :size], recipe.scores)
    else:
        shocks = np.zeros((size, length), np.float32)
    for member in range(size):
        own = recipe.residuals[recipe.members[group, member], recipe.first :]
        shock = shocks[member]
        for i in range(length):
            shock[i] += own[i]
    return shocks


@njit(cache=True, nogil=True)
def advance(recipe, terms, group, step, shocks, mixed, paths):  # type: ignore[no-untyped-def]
    """Add one step's return r to the group's cumulative ``paths``: x ← x + r (1 + x).

    ``mixed`` is scratch space like ``shocks``.
    """
    size = len(paths)
    matrix = np.empty((size, size), np.float32)
    for member in range(size):
        for other in range(size):
            matrix[member, other] = recipe.matrices[group, step, member, other]
    np.dot(matrix, shocks, mixed)
    _accumulate(recipe, terms, group, step, mixed, paths)


@leaf()
def _accumulate(recipe, terms, group, step, mixed, paths):  # type: ignore[no-untyped-def]
    growth, slot = recipe.growth[step], group * len(recipe.growth) + step
    least, most = _GROWTH_BOUNDS
    for term in range(terms.starts[slot], terms.starts[slot + 1]):
        moves, shock = mixed[terms.members[term], step:], terms.shocks[terms.rows[term], step:]
        coefficient = terms.coefficients[term]
        for i in range(len(growth)):
            moves[i] += coefficient * shock[i] / growth[i]  # ρ does not apply to a term
    for member in range(len(paths)):
        moves, path = mixed[member, step:], paths[member]
        unit = np.float32(recipe.compounding[recipe.members[group, member]])
        for i in range(len(growth)):
            price = np.float32(1) + unit * path[i]
            price = price if price > least else least
            path[i] += moves[i] * growth[i] * (price if price < most else most)

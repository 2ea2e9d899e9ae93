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
def _coloured_by_factors(recipe, group):  # type: ignore[no-untyped-def]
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
def start_paths(recipe, group):  # type: ignore[no-untyped-def]
    """What ``advance`` works on: the group's shocks, room for one step's moves, and its paths."""
    size, n_origins = recipe.sizes[group], recipe.growth.shape[1]
    moves = np.empty((size + 1, n_origins), np.float32)
    return _coloured_by_factors(recipe, group), moves, np.zeros((size, n_origins), np.float32)


@leaf()
def advance(recipe, terms, group, step, shocks, moves, paths):  # type: ignore[no-untyped-def]
    """Add one step's return r to the group's cumulative ``paths``: x ← x + r (1 + x)."""
    growth, slot = recipe.growth[step], group * len(recipe.growth) + step
    least, most = _GROWTH_BOUNDS
    _multiply(recipe.matrices[group, step], shocks, step, moves)
    for term in range(terms.starts[slot], terms.starts[slot + 1]):
        move, shock = moves[terms.members[term]], terms.shocks[terms.rows[term], step:]
        coefficient = terms.coefficients[term]
        for i in range(len(growth)):
            move[i] += coefficient * shock[i] / growth[i]  # ρ does not apply to a term
    for member in range(len(paths)):
        move, path = moves[member], paths[member]
        unit = np.float32(recipe.compounding[recipe.members[group, member]])
        for i in range(len(growth)):
            price = np.float32(1) + unit * path[i]
            price = price if price > least else least
            path[i] += move[i] * growth[i] * (price if price < most else most)


@leaf(fastmath={"contract"})
def _multiply(matrix, shocks, start, product):  # type: ignore[no-untyped-def]
    """product[:size] = matrix[:size, :size] @ shocks[:, start:]. ``product`` needs a spare row.

    Two rows by six columns at a time stay in registers. For matrices this small, that is two to
    three times as quick as BLAS.
    """
    size, zero = len(shocks), np.float32(0)
    for row in range(0, size, 2):
        upper, lower = product[row], product[row + 1]
        for first in range(0, size, 6):
            a = _six_entries(matrix[row], first, size)
            b = _six_entries(matrix[min(row + 1, size - 1)], first, size)
            r0, r1, r2, r3, r4, r5 = _six_rows(shocks, first, start)
            for i in range(len(upper)):
                x = r0[i], r1[i], r2[i], r3[i], r4[i], r5[i]
                upper[i] = _add_products(upper[i] if first else zero, a, x)
                lower[i] = _add_products(lower[i] if first else zero, b, x)


@leaf()
def _six_entries(row, first, size):  # type: ignore[no-untyped-def]
    """Zero past ``size``."""
    zero = np.float32(0)
    return (
        row[first],
        row[first + 1] if first + 1 < size else zero,
        row[first + 2] if first + 2 < size else zero,
        row[first + 3] if first + 3 < size else zero,
        row[first + 4] if first + 4 < size else zero,
        row[first + 5] if first + 5 < size else zero,
    )


@leaf()
def _six_rows(rows, first, start):  # type: ignore[no-untyped-def]
    """The last row stands in for those past the end."""
    last = len(rows) - 1
    return (
        rows[first, start:],
        rows[min(first + 1, last), start:],
        rows[min(first + 2, last), start:],
        rows[min(first + 3, last), start:],
        rows[min(first + 4, last), start:],
        rows[min(first + 5, last), start:],
    )


@leaf(fastmath={"contract"})
def _add_products(total, a, x):  # type: ignore[no-untyped-def]
    return total + a[0] * x[0] + a[1] * x[1] + a[2] * x[2] + a[3] * x[3] + a[4] * x[4] + a[5] * x[5]

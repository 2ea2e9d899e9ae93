"""The adaptive preset's paths: runs of past residuals, at today's volatility and dependence.

This is filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999). On the path
of origin i, the returns of one group of symbols in the k-th bar ahead are

    r(k) = ρ(i, k) A(k) (e + L f)[i + k] + Σ over terms of coefficient × shock[i + k]

e are the whitened residuals and f their factor scores. L and A(k) colour them (``dependence/``).
ρ is how the panel's volatility went on to change on that path, against what was then expected.
The terms add the jumps of events, the noise in identities, and moves not yet seen. Paths are made
when they are asked for, a group at a time, so a forecast holds little more than its matrices.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints, Singles
from craft_stream.model.paths.summary import (
    Figures,
    Questions,
    add_symbol,
    empty_figures,
    finish_portfolios,
    zero_totals,
)
from craft_stream.risk.binned_quantiles import selector
from craft_stream.risk.distribution import blocks
from craft_stream.risk.floor import fill_returns

MIRROR_WEIGHT = 0.5
"""Of a path's mirror image, relative to the path. It damps the sample's drift."""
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


@dataclass(frozen=True, eq=False)
class FilteredPaths:
    """The paths, then their mirror images. It has the interface of ``Paths``."""

    recipe: Recipe
    terms: Terms
    origin_weights: Floats
    published: Ints
    """The model's symbol behind each of the forecast's."""

    @cached_property
    def masses(self) -> Floats:
        return np.concatenate([self._own_weights, MIRROR_WEIGHT * self._own_weights])

    @property
    def _own_weights(self) -> Floats:
        return self.origin_weights / (1 + MIRROR_WEIGHT)

    def every(self, steps: Ints, columns: Ints | None = None) -> Floats:
        symbols = self.published if columns is None else self.published[columns]
        returns = np.empty((len(steps), len(symbols), len(self.masses)))
        _every(self.recipe, self.terms, steps, symbols, returns)
        return returns

    def picked(self, picks: Ints, steps: Ints) -> Floats:
        columns = np.arange(len(self.published))
        returns = np.empty((len(picks), len(steps), len(columns)))
        for block in blocks(len(columns), len(steps) * len(self.masses)):
            returns[..., block] = np.moveaxis(self.every(steps, columns[block])[..., picks], -1, 0)
        return returns

    def figures(self, questions: Questions) -> Figures:
        """Of all the model's symbols."""
        figures = empty_figures(len(self.recipe.growth), questions)
        _summarise(self.recipe, self.terms, self._own_weights, questions, figures)
        return figures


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
def _advance(recipe, terms, group, step, shocks, mixed, paths):  # type: ignore[no-untyped-def]
    """Add one step's return r to the group's cumulative ``paths``: x ← x + r (1 + x).

    ``mixed`` is scratch space like ``shocks``.
    """
    size, n_origins = paths.shape
    matrix = np.empty((size, size), np.float32)
    for member in range(size):
        for other in range(size):
            matrix[member, other] = recipe.matrices[group, step, member, other]
    np.dot(matrix, shocks, mixed)
    growth, slot = recipe.growth[step], group * len(recipe.growth) + step
    least, most = _GROWTH_BOUNDS
    for member in range(size):
        moves = mixed[member, step:]
        for i in range(n_origins):
            moves[i] *= growth[i]
    for term in range(terms.starts[slot], terms.starts[slot + 1]):
        moves, shock = mixed[terms.members[term], step:], terms.shocks[terms.rows[term], step:]
        coefficient = terms.coefficients[term]
        for i in range(n_origins):
            moves[i] += coefficient * shock[i]
    for member in range(size):
        moves, path = mixed[member, step:], paths[member]
        unit = np.float32(recipe.compounding[recipe.members[group, member]])
        for i in range(n_origins):
            price = np.float32(1) + unit * path[i]
            price = price if price > least else least
            path[i] += moves[i] * (price if price < most else most)


@njit(cache=True, nogil=True)
def _summarise(recipe, terms, weights, questions, figures):  # type: ignore[no-untyped-def]
    n_steps, n_origins = recipe.growth.shape
    work = selector(weights, MIRROR_WEIGHT)
    totals = zero_totals(n_steps, len(questions.hedges), n_origins)
    for group, size in enumerate(recipe.sizes):
        shocks = _coloured_by_factors(recipe, group)
        mixed, paths = np.empty_like(shocks), np.zeros((size, n_origins), np.float32)
        for step in range(n_steps):
            _advance(recipe, terms, group, step, shocks, mixed, paths)
            for member in range(size):
                symbol = recipe.members[group, member]
                place = step, symbol, recipe.units[symbol], recipe.shifts[symbol]
                add_symbol(
                    paths[member], *place, recipe.has_floor, work, questions, totals, figures
                )
    finish_portfolios(recipe.shifts, work, questions, totals, figures)


@njit(cache=True, nogil=True)
def _every(recipe, terms, steps, symbols, returns):  # type: ignore[no-untyped-def]
    """Only the groups that hold one of ``symbols`` are worked out."""
    n_origins, last_step = recipe.growth.shape[1], -1
    for step in steps:
        last_step = max(last_step, step)
    places = np.empty(len(symbols), np.int64)
    members = np.empty(len(symbols), np.int64)
    for group, size in enumerate(recipe.sizes):
        n_wanted = 0
        for member in range(size):
            for place, symbol in enumerate(symbols):
                if symbol == recipe.members[group, member]:
                    places[n_wanted], members[n_wanted] = place, member
                    n_wanted += 1
        if not n_wanted:
            continue
        shocks = _coloured_by_factors(recipe, group)
        mixed, paths = np.empty_like(shocks), np.zeros((size, n_origins), np.float32)
        for step in range(last_step + 1):
            _advance(recipe, terms, group, step, shocks, mixed, paths)
            for at in range(len(steps)):
                for wanted in range(n_wanted if steps[at] == step else 0):
                    symbol, found = symbols[places[wanted]], returns[at, places[wanted]]
                    unit, shift = recipe.units[symbol], recipe.shifts[symbol]
                    fill_returns(paths[members[wanted]], unit, shift, recipe.has_floor, found)

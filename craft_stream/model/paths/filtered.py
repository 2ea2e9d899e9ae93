"""The adaptive preset's paths, and the passes over them. ``recipe.py`` says how they are made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.kernels import leaf
from craft_stream.model.paths.recipe import Recipe, Terms, advance, start_paths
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
from craft_stream.risk.floor import KNEE, fill_returns, floored
from craft_stream.risk.measures import TailSlices

MIRROR_WEIGHT = 0.5
"""Of a path's mirror image, relative to the path. It damps the sample's drift."""


@dataclass(frozen=True, eq=False)
class FilteredPaths:
    """The paths, then their mirror images. It has the interface of ``SummablePaths``."""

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

    def profits(self, exposures: Floats, n_steps: int) -> Floats:
        by_symbol = np.zeros((len(self.recipe.units), len(exposures)))
        by_symbol[self.published] = exposures.T
        profits = np.zeros((len(exposures), n_steps, len(self.masses)))
        _add_profits(self.recipe, self.terms, by_symbol, profits)
        return profits

    def sums(self, steps: Ints, slices: TailSlices, wanted: Bools) -> Floats:
        is_wanted = np.zeros(len(self.recipe.units), bool)
        is_wanted[self.published] = wanted
        sums = np.zeros((len(steps), len(is_wanted)))
        _fill_sums(self.recipe, self.terms, steps, slices, is_wanted, sums)
        return sums[:, self.published]

    def figures(self, questions: Questions) -> Figures:
        """Of all the model's symbols."""
        figures = empty_figures(len(self.recipe.growth), questions)
        _summarise(self.recipe, self.terms, self._own_weights, questions, figures)
        return figures


@njit(cache=True, nogil=True)
def _summarise(recipe, terms, weights, questions, figures):  # type: ignore[no-untyped-def]
    n_steps, n_origins = recipe.growth.shape
    work = selector(weights, MIRROR_WEIGHT)
    totals = zero_totals(n_steps, questions, n_origins)
    for group, size in enumerate(recipe.sizes):
        shocks, moves, paths = start_paths(recipe, group)
        for step in range(n_steps):
            advance(recipe, terms, group, step, shocks, moves, paths)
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
    last_step = -1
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
        shocks, moves, paths = start_paths(recipe, group)
        for step in range(last_step + 1):
            advance(recipe, terms, group, step, shocks, moves, paths)
            for at in range(len(steps)):
                for wanted in range(n_wanted if steps[at] == step else 0):
                    symbol, found = symbols[places[wanted]], returns[at, places[wanted]]
                    unit, shift = recipe.units[symbol], recipe.shifts[symbol]
                    fill_returns(paths[members[wanted]], unit, shift, recipe.has_floor, found)


@njit(cache=True, nogil=True)
def _add_profits(recipe, terms, exposures, profits):  # type: ignore[no-untyped-def]
    """``exposures`` is (n_symbols, n_portfolios). The mirror images' half of ``profits`` first
    gathers only what the floor changes, and the rest is added to it at the end.
    """
    n_portfolios, n_steps, _ = profits.shape
    n_origins = recipe.growth.shape[1]
    linear = np.zeros((n_portfolios, n_steps, n_origins))
    expected = np.zeros(n_portfolios)
    for group, size in enumerate(recipe.sizes):
        symbols, is_held = recipe.members[group, :size], False
        for symbol in symbols:
            for portfolio, exposure in enumerate(exposures[symbol]):
                expected[portfolio] += exposure * recipe.shifts[symbol]
                is_held |= exposure != 0
        if not is_held:
            continue
        shocks, moves, paths = start_paths(recipe, group)
        for step in range(n_steps):
            advance(recipe, terms, group, step, shocks, moves, paths)
            _add_group(recipe, symbols, paths, exposures, step, linear, profits)
    for portfolio in range(n_portfolios):
        for step in range(n_steps):
            own, mirrored = profits[portfolio, step], profits[portfolio, step, n_origins:]
            change, shift = linear[portfolio, step], expected[portfolio]
            for i in range(n_origins):
                own[i] += shift + change[i]
                mirrored[i] += shift - change[i]


@leaf(fastmath={"contract"})
def _add_group(recipe, symbols, paths, exposures, step, linear, spared):  # type: ignore[no-untyped-def]
    """Add the group's profits at one step to ``linear``, and the floor's changes to ``spared``."""
    size, n_origins = paths.shape
    for first in range(0, size, 3):  # three at a time cost little more than one
        a, b, c = first, min(first + 1, size - 1), min(first + 2, size - 1)
        for portfolio in range(len(linear)):
            weight_a = exposures[symbols[a], portfolio] * recipe.units[symbols[a]]
            weight_b = exposures[symbols[b], portfolio] * recipe.units[symbols[b]] if b > a else 0.0
            weight_c = exposures[symbols[c], portfolio] * recipe.units[symbols[c]] if c > b else 0.0
            total = linear[portfolio, step]
            for i in range(n_origins if weight_a or weight_b or weight_c else 0):
                total[i] += weight_a * paths[a, i] + weight_b * paths[b, i] + weight_c * paths[c, i]
    for member in range(size if recipe.has_floor else 0):
        symbol, values = symbols[member], paths[member]
        unit, shift = recipe.units[symbol], recipe.shifts[symbol]
        limit, n_large = np.float32(0.999 * (KNEE + shift) / unit), 0
        for i in range(n_origins):
            n_large += abs(values[i]) > limit
        for i in range(n_origins if n_large else 0):
            for side in range(2 if abs(values[i]) > limit else 0):
                move = shift + (-unit if side else unit) * values[i]
                for portfolio in range(len(spared)):
                    change = exposures[symbol, portfolio] * (floored(move) - move)
                    spared[portfolio, step, side * n_origins + i] += change


@njit(cache=True, nogil=True)
def _fill_sums(recipe, terms, steps, slices, is_wanted, sums):  # type: ignore[no-untyped-def]
    n_origins, last_step = recipe.growth.shape[1], -1
    for step in steps:
        last_step = max(last_step, step)
    returns = np.empty(2 * n_origins)
    for group, size in enumerate(recipe.sizes):
        symbols, any_wanted = recipe.members[group, :size], False
        for symbol in symbols:
            any_wanted |= is_wanted[symbol]
        if not any_wanted:
            continue
        shocks, moves, paths = start_paths(recipe, group)
        for step in range(last_step + 1):
            advance(recipe, terms, group, step, shocks, moves, paths)
            for member, symbol in enumerate(symbols):
                if is_wanted[symbol]:
                    unit, shift = recipe.units[symbol], recipe.shifts[symbol]
                    fill_returns(paths[member], unit, shift, recipe.has_floor, returns)
                    _sum_runs(returns, step, steps, slices, symbol, sums)


@leaf()
def _sum_runs(returns, step, steps, slices, symbol, sums):  # type: ignore[no-untyped-def]
    for run in range(len(steps)):
        if steps[run] == step:
            total = 0.0
            for entry in range(np.uint64(slices.starts[run]), np.uint64(slices.starts[run + 1])):
                total += slices.weights[entry] * returns[np.uint64(slices.picks[entry])]
            sums[run, symbol] = total

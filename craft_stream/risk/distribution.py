"""What every measure asks of a set of weighted paths, and the measures of single symbols."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.risk.measures import TailSlices, tail_risk, weighted_quantiles

BLOCK_VALUES = 2**21
"""About how many returns a measure holds at once. All of a wide panel's would be gigabytes."""


class Paths(Protocol):
    """Paths of cumulative returns. Steps count from zero."""

    @property
    def masses(self) -> Floats:
        """(n_paths,): the weights, which sum to one."""

    def every(self, steps: Ints, columns: Ints | None = None) -> Floats:
        """A new array (n_steps, n_columns, n_paths), of these symbols or else of all."""

    def picked(self, picks: Ints, steps: Ints) -> Floats:
        """A new array (n_picks, n_steps, n_symbols), for positions in ``masses``."""


class SummablePaths(Paths, Protocol):
    """Paths that can add up their returns more quickly than ``every`` can hand them over."""

    def profits(self, exposures: Floats, n_steps: int) -> Floats:
        """(n_portfolios, n_steps, n_paths), from ``exposures`` (n_portfolios, n_symbols)."""

    def sums(self, steps: Ints, slices: TailSlices, wanted: Bools) -> Floats:
        """Σ weight × return over each run, at its step: (n_runs, n_symbols). Only the ``wanted``
        symbols' are worked out.
        """


class Summary(NamedTuple):
    """The figures that every forecast message carries."""

    quantiles: Floats
    """(n_steps, n_symbols, n_levels)"""
    mean: Floats
    """(n_steps, n_symbols)"""
    equal_var: Floats
    """Of equal weights: (n_steps, n_risk_levels)."""
    equal_es: Floats


def blocks(length: int, values_each: int) -> Iterator[slice]:
    """Split ``length`` items into runs of about ``BLOCK_VALUES`` values."""
    size = max(BLOCK_VALUES // max(values_each, 1), 1)
    return (slice(start, start + size) for start in range(0, length, size))


def summarise(
    paths: Paths, steps: Ints, columns: Ints, levels: Sequence[float], risk_levels: Sequence[float]
) -> Summary:
    """Of the symbols in ``columns``, read straight off the paths."""
    masses = paths.masses
    quantiles = np.empty((len(steps), len(columns), len(levels)))
    mean = np.empty(quantiles.shape[:2])
    totals = np.zeros((len(steps), len(masses)))
    for block in blocks(len(columns), totals.size):
        returns = paths.every(steps, columns[block])
        quantiles[:, block] = weighted_quantiles(np.moveaxis(returns, -1, 0), masses, levels)
        mean[:, block] = returns @ masses
        totals += returns.sum(axis=1)
    return Summary(quantiles, mean, *tail_risk(totals.T / len(columns), masses, risk_levels))


def returns_of(paths: Paths, step: int, column: int) -> Floats:
    """(n_paths,)"""
    return paths.every(np.array([step]), np.array([column]))[0, 0]


def correlation(paths: Paths, step: int, columns: Ints | None = None) -> Floats:
    """A symbol that never moves is uncorrelated with the rest."""
    returns = paths.every(np.array([step]), columns)[0].T
    centred = returns - paths.masses @ returns
    covariance = (centred * paths.masses[:, None]).T @ centred
    moves = (np.ptp(returns, axis=0) > 0) & (covariance.diagonal() > 1e-150)
    spread = np.where(moves, np.sqrt(covariance.diagonal()), np.inf)
    matrix = np.clip((covariance + covariance.T) / 2 / np.outer(spread, spread), -1, 1)
    np.fill_diagonal(matrix, 1.0)
    return matrix


class Chance(NamedTuple):
    probability: float
    resolution: float
    """One over the effective number of paths. Rarer outcomes may well have no path."""
    beyond_paths: bool
    """All the paths lie on one side of the threshold, so the probability is 0 or 1."""

    @property
    def note(self) -> str | None:
        if not self.beyond_paths:
            return None
        found = "every path passes" if self.probability else "no path passes"
        rest = "the chance that it is not passed" if self.probability else "the chance"
        return (
            f"{found} this threshold: {rest} is not zero, but below what the paths can "
            f"resolve, which is about 1 in {1 / self.resolution:,.0f}"
        )


def chance(paths: Paths, step: int, column: int, threshold: float, is_above: bool) -> Chance:
    """That the return is strictly past the threshold."""
    returns, masses = returns_of(paths, step, column), paths.masses
    past = returns > threshold if is_above else returns < threshold
    resolution = float(masses @ masses)
    if not masses[~past].any():
        return Chance(1.0, resolution, True)
    probability = min(float(masses[past].sum()), 1.0)
    return Chance(probability, resolution, probability == 0)

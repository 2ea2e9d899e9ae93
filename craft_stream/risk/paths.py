"""A forecast distribution: whole paths of cumulative returns, each with a weight."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints


def to_symmetric(returns: Floats) -> Floats:
    """sinh(log(1 + r)): a rise and the fall that undoes it differ only in sign.

    Scaled or mirrored, it maps back to a positive price, as a log return does, but its
    inverse is a square root, which is cheaper than exp and does not explode.
    """
    return returns * (2 + returns) / (2 + 2 * returns)


def from_symmetric(moves: Floats) -> Floats:
    return moves + (np.sqrt(1 + moves * moves) - 1)


@dataclass(frozen=True, eq=False)
class WeightedPaths:
    """Path i is ``shapes[i] * scale``; its mirror image is the negative of that."""

    shapes: Floats
    """(n_origins, n_steps, n_symbols)"""
    weights: Floats
    """(n_origins, 2): of each path and of its mirror image. They sum to one."""
    scale: Floats
    """(n_steps, n_symbols)"""
    symmetric: bool
    """The scaled shapes are in the units of ``to_symmetric``, not yet returns."""

    def to_returns(self, moves: Floats) -> Floats:
        return from_symmetric(moves) if self.symmetric else moves

    def support(self) -> tuple[Ints, Floats]:
        """The paths that have weight, as positions in the flattened ``weights``."""
        flat = self.weights.ravel()
        picks = np.flatnonzero(flat)
        return picks, flat[picks]

    def returns(self, picks: Ints, steps: Ints) -> Floats:
        """(n_picks, n_steps, n_symbols) for zero-based ``steps``."""
        moves = self.shapes[(picks // 2)[:, None], steps] * self.scale[steps]
        moves *= (1.0 - 2.0 * (picks % 2))[:, None, None]
        return self.to_returns(moves)

    def means_and_profits(self, exposures: Floats) -> tuple[Floats, Floats]:
        """Mean returns (n_steps, n_symbols), and a portfolio's profit (2 n_origins, n_steps)."""
        n_origins, n_steps, n_symbols = self.shapes.shape
        means = np.zeros(n_steps * n_symbols)
        profits = np.empty((n_steps, 2 * n_origins))
        _accumulate(
            _read_only(self.shapes.reshape(n_origins, -1)),
            _read_only(self.weights),
            _read_only(self.scale.ravel()),
            self.symmetric,
            np.tile(exposures, n_steps),
            means,
            profits,
        )
        return means.reshape(n_steps, n_symbols), profits.T


def _read_only(array: Floats) -> Floats:
    # numba compiles a kernel anew for each mix of writable and read-only arguments.
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@njit(cache=True, nogil=True, error_model="numpy")
def _accumulate(shapes, weights, scale, symmetric, exposures, means, profits):  # type: ignore[no-untyped-def]
    n_columns = shapes.shape[1]
    n_symbols = np.uint64(n_columns // profits.shape[0])
    odd, even = np.empty(n_columns), np.zeros(n_columns)
    for origin in range(shapes.shape[0]):
        net = weights[origin, 0] - weights[origin, 1]
        total = weights[origin, 0] + weights[origin, 1]
        for column in range(n_columns):
            move = shapes[origin, column] * scale[column]
            bend = np.sqrt(1.0 + move * move) - 1.0 if symmetric else 0.0
            means[column] += net * move + total * bend
            odd[column] = move * exposures[column]
            even[column] = bend * exposures[column]
        for step in range(profits.shape[0]):
            first = np.uint64(step) * n_symbols
            odd_sum, even_sum = 0.0, 0.0
            for column in range(first, first + n_symbols):
                odd_sum += odd[column]
                even_sum += even[column]
            profits[step, 2 * origin] = even_sum + odd_sum
            profits[step, 2 * origin + 1] = even_sum - odd_sum

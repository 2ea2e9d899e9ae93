"""A forecast distribution: whole paths of cumulative returns, each with a weight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from craft_stream.arrays import Floats, Ints

KNEE = 0.8
"""A scaled loss past this is bent so that it nears 100% and never reaches it."""


def bent_loss(loss: Floats) -> Floats:
    """For losses past the knee. It meets the identity there, with the same slope."""
    return 1 - (1 - KNEE) ** 2 / (loss + 1 - 2 * KNEE)


def pulled(shapes: Floats, common: Floats, pulls: Floats) -> Floats:
    """In the shapes' own precision, so that every user of it gets the same bits."""
    return shapes + np.multiply(common[..., None], pulls, out=np.empty_like(shapes))


@dataclass(frozen=True, eq=False)
class WeightedPaths:
    """Path i is ``(shapes[i] + pulls * common[i]) * scale``; its mirror image is the negative."""

    shapes: Floats
    """(n_origins, n_steps, n_symbols)"""
    common: Floats
    """(n_origins, n_steps): the mean of each shape over symbols."""
    pulls: Floats
    """(n_steps, n_symbols)"""
    weights: Floats
    """(2, n_origins): of the paths, then of their mirror images. They sum to one."""
    scale: Floats
    """(n_steps, n_symbols)"""
    floored: bool
    """Prices must stay above zero."""

    def _floor(self, moves: Floats) -> Floats:
        """Turn scaled shapes into returns, in place."""
        if self.floored and moves.size and moves.min() < -KNEE:
            deep = moves < -KNEE
            moves[deep] = -bent_loss(-moves[deep])
        return moves

    @cached_property
    def masses(self) -> Floats:
        """The weights of the paths that ``every`` gives."""
        return self.weights.ravel() if self.weights[1].any() else self.weights[0]

    def every(self, steps: Ints, columns: Ints | None = None) -> Floats:
        """(n_steps, n_columns, n_paths) at zero-based ``steps``: the paths, then any mirrors."""
        n_origins = len(self.shapes)
        chosen = slice(None) if columns is None else columns
        scale, pulls = self.scale[:, chosen], self.pulls[:, chosen]
        moves = np.empty((len(steps), scale.shape[1], len(self.masses)))
        for at, step in zip(moves, steps, strict=True):
            shapes = pulled(self.shapes[:, step, chosen], self.common[:, step], pulls[step])
            np.multiply(shapes.T, scale[step, :, None], out=at[:, :n_origins])
        if len(self.masses) > n_origins:
            np.negative(moves[..., :n_origins], out=moves[..., n_origins:])
        return self._floor(moves)

    def picked(self, picks: Ints, steps: Ints) -> Floats:
        """(n_picks, n_steps, n_symbols), for positions in ``masses``."""
        mirrored, origins = np.divmod(picks, len(self.shapes))
        at = origins[:, None], steps
        shapes = pulled(self.shapes[at], self.common[at], self.pulls[steps])
        moves = np.multiply(shapes, self.scale[steps], order="C")
        moves *= (1.0 - 2.0 * mirrored)[:, None, None]
        return self._floor(moves)

"""Groups of closely related symbols, within which every correlation is forecast.

A small panel is one group. A wide one has many small groups, tied together by a few factors, so
that nothing grows with the square of its width.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from craft_stream.arrays import Floats, Ints
from craft_stream.model.snapshot import Stored, StoredForm

SMALL_PANEL = 12
"""Up to this many symbols are one group."""
_LARGEST_GROUP = 48  # for a panel with exact hedges, such as currency crosses
_GROUP_SIZE = 6
_EXACT_HEDGE = 0.01  # an eigenvalue of the correlation matrix
_CANDIDATES = 512  # symbols among which all pairs are compared
_LINKS_PER_SYMBOL = 10
_STAYING_BONUS = 0.08  # in Fisher's z. Each change of groups blurs the past residuals a little.


@dataclass(frozen=True, eq=False)
class Groups(Stored):
    """Arrays by group are padded to the largest one: (n_groups, size, ...)."""

    form = StoredForm("groups", "members", "sizes", derived=("is_member", "places"))

    members: Ints
    """(n_groups, size). Padding holds the number of symbols."""
    sizes: Ints

    @classmethod
    def of(cls, groups: list[list[int]]) -> "Groups":
        sizes = np.array([len(group) for group in groups])
        members = np.full((len(groups), sizes.max()), sizes.sum())
        for row, group in zip(members, groups, strict=True):
            row[: len(group)] = group
        return cls(members, sizes)

    def listed(self) -> list[list[int]]:
        return [row[:size].tolist() for row, size in zip(self.members, self.sizes, strict=True)]

    @cached_property
    def is_member(self) -> NDArray[np.bool_]:
        return np.arange(self.members.shape[1]) < self.sizes[:, None]

    @cached_property
    def places(self) -> Ints:
        """Where each symbol is among the flattened members."""
        return self.members.ravel().argsort(kind="stable")[: self.sizes.sum()]

    @property
    def labels(self) -> Ints:
        """The number of each symbol's group."""
        return self.places // self.members.shape[1]

    def gather(self, values: NDArray[Any]) -> NDArray[Any]:
        """(n_symbols, ...) to (n_groups, size, ...), padded with zeros."""
        padded = np.zeros((self.members.size, *values.shape[1:]), values.dtype)
        padded[self.places] = values
        return padded.reshape(*self.members.shape, *values.shape[1:])

    def scatter(self, padded: NDArray[Any]) -> NDArray[Any]:
        """The inverse of ``gather``."""
        return padded.reshape(self.members.size, *padded.shape[2:])[self.places]


def first_groups(n_symbols: int) -> Groups:
    symbols = list(range(n_symbols))
    return Groups.of([symbols] if n_symbols <= SMALL_PANEL else [[symbol] for symbol in symbols])


def find_groups(standardised: Floats, current: Groups | None = None) -> Groups:
    """From recent standardised returns, (n_rows, n_symbols). ``current`` groups win near ties."""
    n_rows, n_symbols = standardised.shape
    if n_symbols <= SMALL_PANEL:
        return first_groups(n_symbols)
    columns = standardised.T.clip(-8, 8).astype(float)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
    if n_symbols <= min(_LARGEST_GROUP, n_rows // 2) and _has_exact_hedges(columns):
        return Groups.of([list(range(n_symbols))])
    symbols = np.arange(n_symbols)
    labels = current.labels if current else symbols
    return Groups.of(_link(columns, symbols, labels))


def _has_exact_hedges(columns: Floats) -> bool:
    """Standardising blurs an exact hedge, so the threshold is five times wider."""
    return bool(np.linalg.eigvalsh(columns @ columns.T)[0] < 5 * _EXACT_HEDGE)


def _link(columns: Floats, symbols: Ints, labels: Ints) -> list[list[int]]:
    """Single linkage by absolute correlation, with a cap on a group's size.

    A link's strength is atanh |correlation|, plus ``_STAYING_BONUS`` where ``labels`` are equal.
    """
    if len(symbols) > _CANDIDATES:
        halves = _halves(columns[symbols])
        return [group for half in halves for group in _link(columns, symbols[half], labels)]
    chosen, are_together = columns[symbols], labels[symbols, None] == labels[symbols]
    fisher = np.arctanh(np.abs(chosen @ chosen.T).clip(0, 1 - 1e-9))
    strengths = np.triu(fisher + _STAYING_BONUS * are_together, 1).ravel()
    count = min(_LINKS_PER_SYMBOL * len(symbols), len(strengths) - 1)
    strongest = np.sort(np.argpartition(-strengths, count)[:count])
    group_of = [[place] for place in range(len(symbols))]
    for link in strongest[np.argsort(-strengths[strongest], kind="stable")].tolist():
        one, other = (group_of[place] for place in divmod(link, len(symbols)))
        if one is not other and len(one) + len(other) <= _GROUP_SIZE:
            one += other
            for place in other:
                group_of[place] = one
    firsts = (group for place, group in enumerate(group_of) if min(group) == place)
    return [symbols[sorted(group)].tolist() for group in firsts]


def _halves(columns: Floats) -> list[Ints]:
    """Split along the first principal component of the symbols, which keeps twins together."""
    centred = columns - columns.mean(axis=0)
    direction = centred[0]
    for _ in range(8):
        direction = (centred @ direction) @ centred
        direction /= np.linalg.norm(direction) + 1e-300
    return np.array_split(np.argsort(centred @ direction, kind="stable"), 2)

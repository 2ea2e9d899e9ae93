"""How much scheduled events move their symbols, learnt from the ones that have happened.

An event adds a jump to its bar. With z a return over its ordinary volatility,

    E |z| = m = 1 + the sum of the excesses of the bar's events on that symbol.

Each excess is a credibility estimate (Bühlmann, 1967): a symbol's own mean for the event's name is
shrunk towards that name's, and the name's towards the mean of its kind.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.market.events import Event
from craft_stream.market.instruments import pair_in_name
from craft_stream.model.snapshot import Stored, StoredForm

_ONE, _CURRENCY, _SEVERAL = "symbol", "currency", "symbols"
"""Whom an event concerns."""
_AT, _FIRST, _LATER, _NEXT = "at", "first", "later", "next"
"""The bar of an instant. For a date: its first bar, its later ones, and the first after it."""
_DOLLAR_COINS = ("USDT", "USDC", "FDUSD", "TUSD", "BUSD", "DAI")

# The excess that is expected before anything has been learnt.
_PRIORS = {_ONE: 2.0, _CURRENCY: 0.4, _SEVERAL: 0.4}
_PHASE_SHARES = {_AT: 1.0, _FIRST: 0.6, _LATER: 0.1, _NEXT: 0.5}
_IMPORTANCE_SHARES = {"low": 0.1, "medium": 0.3}

# By level: the outcomes that the level above is worth, and the most that are remembered.
_KIND, _NAME, _OWN = (8, 500), (4, 100), (4, 24)
_LARGEST_Z = 15.0
_LEAST_SHARE = 0.1  # of a bar's surprise, in excess, so that a small effect can still grow
_MOST_ESTIMATES = 50_000
_TOGETHER_PRIOR, _TOGETHER_WEIGHT, _TOGETHER_DECAY = 0.6, 5.0, 0.998
_USUAL_SQUARE = 1.7  # E z² in an ordinary bar


class Target(NamedTuple):
    """The symbols that an event moves as one."""

    scope: str
    label: str
    columns: Ints
    signs: Floats | None
    """For a currency: 1 where it is the base and -1 where it is the quote."""


class EventJump(NamedTuple):
    step: int
    event: Event
    phase: str
    target: Target
    excess: Floats
    """For each of the target's columns."""


def targets_of(named: Sequence[str], columns: dict[str, int]) -> list[Target]:
    """A name that is neither one of the panel's symbols nor a currency of its pairs is left out."""
    listed = sorted(
        {columns[name] for name in named if name in columns} if named else columns.values()
    )
    targets = []
    if len(named) == 1 and listed:
        targets.append(Target(_ONE, "", np.array(listed), None))
    elif listed:
        targets.append(Target(_SEVERAL, " ".join(sorted(named)), np.array(listed), None))
    for code in dict.fromkeys(name for name in named if name not in columns):
        signs = np.array([_side(symbol, code) for symbol in columns], float)
        if signs.any():
            targets.append(Target(_CURRENCY, code, np.flatnonzero(signs), signs[signs != 0]))
    return targets


def _side(symbol: str, code: str) -> int:
    base, quote = (
        currency == code or (code == "USD" and currency in _DOLLAR_COINS)
        for currency in pair_in_name(symbol) or ("", "")
    )
    return base - quote


def _phases(event: Event, ends: list[int]) -> Iterator[tuple[int, str]]:
    """The bars that an event may move. Bar k runs from ``ends[k]`` up to ``ends[k + 1]``."""
    first = bisect_right(ends, event.start) - 1
    if event.start == event.end:
        phases = [(first, _AT)]
    else:
        after = bisect_right(ends, event.end) - 1
        phases = [(first, _FIRST), *((step, _LATER) for step in range(first + 1, after))]
        if after > first:
            phases.append((after, _NEXT))
    return ((step, phase) for step, phase in phases if 0 <= step < len(ends) - 1)


def total_sizes(jumps: Sequence[EventJump], n_symbols: int) -> Floats:
    """m, for the jumps of one bar."""
    sizes = np.ones(n_symbols)
    for jump in jumps:
        sizes[jump.target.columns] += jump.excess
    return sizes


def signs_of(target: Target, recent: Floats) -> Floats:
    """Which way each symbol goes in the common jump: as on the leading factor of ``recent`` z."""
    if target.signs is not None:
        return target.signs
    rows, direction = recent[:, target.columns], np.ones(len(target.columns))
    for _ in range(5):
        direction = (rows @ direction) @ rows
        direction /= np.abs(direction).max() + 1e-30
    return np.where(direction < 0, -1.0, 1.0)


class EventEffects(Stored):
    form = StoredForm(
        "event_effects", "symbols", "_means", "_together", derived=("_columns", "_targets")
    )

    def __init__(self, symbols: tuple[str, ...]) -> None:
        self.symbols = symbols
        self._means: dict[str, tuple[float, float]] = {}
        """Sums of excesses and of their weights, by a key that holds its level. Oldest first."""
        self._together: dict[str, tuple[float, float]] = {}
        self.derive()

    def derive(self) -> None:
        if not isinstance(self._means, dict):
            keys, sums = self._means
            self._means = dict(zip(keys, map(tuple, sums.tolist()), strict=True))
        self._columns = {symbol: column for column, symbol in enumerate(self.symbols)}
        self._targets: dict[tuple[str, ...], list[Target]] = {}

    def stored_fields(self) -> dict[str, Any]:
        """The means as a list of keys and one array, which is many times quicker to write."""
        means = list(self._means), np.array(list(self._means.values()))
        return super().stored_fields() | {"means": means}

    def rename(self, symbols: tuple[str, ...]) -> None:
        self.symbols = symbols
        self.derive()

    def jumps(self, events: Sequence[Event], ends: list[int]) -> list[EventJump]:
        """Of the bars between these ``ends``."""
        found = []
        for event in events:
            for step, phase in _phases(event, ends):
                for target in self._targets_of(event):
                    excess = np.array(self._excesses(event, phase, target))
                    found.append(EventJump(step, event, phase, target, excess))
        return found

    def together(self, target: Target) -> float:
        """The share of the jumps' variance that the target's symbols have in common."""
        if len(target.columns) == 1:
            return 0.0
        shared, total = self._together.get(target.label, (0.0, 0.0))
        share = (shared + _TOGETHER_PRIOR * _TOGETHER_WEIGHT) / (max(total, 0) + _TOGETHER_WEIGHT)
        return min(max(share, 0.0), 1.0)

    def update(
        self, jumps: Sequence[EventJump], standardised: Floats, seen: Bools, recent: Floats
    ) -> None:
        """Learn one bar's z. Events that share a bar share its surprise, by their size."""
        z = np.where(seen, standardised, 0.0).clip(-_LARGEST_Z, _LARGEST_Z)
        sizes = total_sizes(jumps, len(z))
        stakes = sizes - 1
        for jump in jumps:
            stakes[jump.target.columns] += _LEAST_SHARE
        for jump in jumps:
            columns = jump.target.columns
            shares = (jump.excess + _LEAST_SHARE) / stakes[columns]
            outcomes = (jump.excess + shares * (np.abs(z) - sizes)[columns])[seen[columns]]
            if not len(outcomes):
                continue
            kind, name = _keys(jump.event, jump.phase, jump.target)
            self._add(kind, float(outcomes.mean()), _KIND)
            self._add(name, float(outcomes.mean()), _NAME)
            for column, outcome in zip(columns[seen[columns]], outcomes.tolist(), strict=True):
                self._add(f"{name}\n{self.symbols[column]}", outcome, _OWN)
            if len(columns) > 1 and seen[columns].all():
                self._learn_together(jump, z[columns], recent)

    def _learn_together(self, jump: EventJump, z: Floats, recent: Floats) -> None:
        """The excess of the symbols' mean cross product, over the excess of their mean square."""
        if not len(recent):
            return
        signs, count = signs_of(jump.target, recent), len(z)
        rows = np.vstack([recent[:, jump.target.columns].clip(-5, 5), z]) * signs
        squares = (rows**2).sum(axis=1)
        products = (rows.sum(axis=1) ** 2 - squares) / (count * (count - 1))
        shared, total = self._together.get(jump.target.label, (0.0, 0.0))
        weight = min(float(jump.excess.mean()), 1.0) / _USUAL_SQUARE
        self._together[jump.target.label] = (
            _TOGETHER_DECAY * shared + weight * float(products[-1] - products[:-1].mean()),
            _TOGETHER_DECAY * total + weight * float(squares[-1] - squares[:-1].mean()) / count,
        )
        _forget_oldest(self._together)

    def _targets_of(self, event: Event) -> list[Target]:
        if event.symbols not in self._targets:
            self._targets[event.symbols] = targets_of(event.symbols, self._columns)
            _forget_oldest(self._targets)
        return self._targets[event.symbols]

    def _excesses(self, event: Event, phase: str, target: Target) -> list[float]:
        kind, name = _keys(event, phase, target)
        prior = _PRIORS[target.scope] * _PHASE_SHARES[phase]
        prior *= _IMPORTANCE_SHARES.get(event.importance.lower(), 1.0)
        by_name = self._shrunk(name, self._shrunk(kind, prior, _KIND), _NAME)
        own = (f"{name}\n{self.symbols[column]}" for column in target.columns.tolist())
        return [max(self._shrunk(key, by_name, _OWN), 0.0) for key in own]

    def _shrunk(self, key: str, parent: float, level: tuple[int, int]) -> float:
        total, weight = self._means.get(key, (0.0, 0.0))
        parent_weight, _ = level
        return (total + parent_weight * parent) / (weight + parent_weight)

    def _add(self, key: str, outcome: float, level: tuple[int, int]) -> None:
        total, weight = self._means.pop(key, (0.0, 0.0))
        _, memory = level
        decay = 1 - 1 / memory
        self._means[key] = (decay * total + outcome, decay * weight + 1)
        _forget_oldest(self._means)


def _keys(event: Event, phase: str, target: Target) -> tuple[str, str]:
    kind = f"{target.scope}\n{phase}\n{event.importance.lower()}"
    return kind, f"{target.scope}\n{phase}\n{target.label}\n{event.name}"


def _forget_oldest(entries: dict) -> None:
    if len(entries) > _MOST_ESTIMATES:
        del entries[next(iter(entries))]

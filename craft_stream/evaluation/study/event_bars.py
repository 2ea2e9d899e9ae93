"""The bars and symbols that each scheduled event may move."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Bools, Ints
from craft_stream.evaluation.study.price_arrays import PriceArrays
from craft_stream.market.events import Event
from craft_stream.model.volatility.event_effects import targets_of


class EventBars(NamedTuple):
    """Arrays with one entry for each event, bar and symbol."""

    rows: Ints
    columns: Ints
    kinds: Ints
    """Entries share a kind if their importance, their sort of target and their phase agree."""
    names: Ints
    """They share a name if their kind, their event's name and its target agree."""
    is_important: Bools

    def marks(self, shape: tuple[int, ...], only_important: bool = False) -> Bools:
        """[row, symbol]"""
        chosen = self.is_important if only_important else slice(None)
        marks = np.zeros(shape, bool)
        marks[self.rows[chosen], self.columns[chosen]] = True
        return marks


def _phases(event: Event, times: Ints) -> Iterator[tuple[int, str]]:
    """An instant moves its own bar. A date may move any of its bars, or the first after it."""
    first, after = np.searchsorted(times, (event.start, event.end), side="right").tolist()
    yield first, "at" if event.start == event.end else "first"
    yield from ((row, "later") for row in range(first + 1, after))
    if after > first:
        yield after, "next"


def find_event_bars(events: Sequence[Event], panel: PriceArrays) -> EventBars:
    columns = {symbol: column for column, symbol in enumerate(panel.symbols)}
    targets = cache(lambda named: targets_of(named, columns))
    kinds: dict[tuple[str, ...], int] = {}
    names: dict[tuple[int, str, str], int] = {}
    shared = []
    moved = [np.zeros(0, np.int64)]
    for event in events:
        importance = event.importance.lower()
        for row, phase in _phases(event, panel.times):
            for target in targets(event.symbols) if 0 < row < len(panel.times) else ():
                kind = kinds.setdefault((importance, target.scope, phase), len(kinds))
                name = names.setdefault((kind, event.name, target.label), len(names))
                shared.append((row, kind, name, importance == "high"))
                moved.append(target.columns)
    counts = [len(some) for some in moved[1:]]
    table = np.repeat(np.array(shared, np.int64).reshape(-1, 4), counts, axis=0)
    rows, entry_kinds, entry_names, importances = table.T
    return EventBars(rows, np.concatenate(moved), entry_kinds, entry_names, importances > 0)

"""The library's regime labels and their counts under the fit in use."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.correspondence import Correspondence, field_name
from craft_stream.model.library import Library, targets_of
from craft_stream.model.refit import Fit
from craft_stream.model.rows import RowWindow
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored


class CountChanges(NamedTuple):
    """What one bar did to the counts: the whole new table, or increments to the old one."""

    replace: bool
    counts: dict[str, int]


class Labelling(Stored):
    def __init__(self, fit: Fit, library: Library, settings: ModelSettings) -> None:
        self.fit = fit
        self._settings = settings
        self.keys, self.classes, self.extremeness = (RowWindow(settings.history) for _ in range(3))
        for window, rows in zip(self._windows, self._label(library, 0), strict=True):
            window.replace(rows)
        self.counts = Correspondence(self.keys.rows, self.classes.rows, settings.regimes)

    @property
    def _windows(self) -> tuple[RowWindow, ...]:
        return self.keys, self.classes, self.extremeness

    def _label(self, library: Library, start: int) -> tuple[Ints, Ints, Floats]:
        numbers, shapes = library.numbers.rows[start:], library.shapes.rows[start:]
        return (
            self.fit.backward.label(numbers, library.backward.rows[start:]),
            self.fit.forward.label(numbers, targets_of(shapes, self._settings)),
            self.fit.extremeness.scores(shapes) if self.fit.extremeness else np.zeros(len(numbers)),
        )

    def add_newest(self, library: Library) -> CountChanges:
        """Count the origin that the library has just admitted, and uncount the one it evicted."""
        new = [rows[0] for rows in self._label(library, len(library) - 1)]
        old = [window.push(row) for window, row in zip(self._windows, new, strict=True)]
        changes: Counter[str] = Counter()
        for (key, classes, _), by in ((new, 1), (old, -1)):
            if key is not None:
                key, classes = tuple(key.tolist()), tuple(classes.tolist())
                self.counts.change(key, classes, by)
                for target, label in enumerate(classes):
                    changes[field_name(key, target, label)] += by
        return CountChanges(False, {field: by for field, by in changes.items() if by})

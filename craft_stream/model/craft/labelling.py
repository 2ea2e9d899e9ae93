"""The library's regime labels and their counts under the fit in use."""

from typing import NamedTuple

from craft_stream.arrays import Floats
from craft_stream.model.craft.correspondence import CorrespondenceCounts
from craft_stream.model.craft.library import Library, Origin, target_of, targets_of
from craft_stream.model.craft.refit import Fit
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import RowWindow


class CountChanges(NamedTuple):
    """What one bar did to the counts: the whole new table, or increments to the old one."""

    replace: bool
    counts: dict[str, int]


class Labelling(Stored):
    """Each origin's backward key and forward classes, row for row with the library."""

    form = StoredForm("labelling", "fit", "_settings", "keys", "classes", "extremeness", "counts")

    def __init__(self, fit: Fit, library: Library, settings: ModelSettings) -> None:
        self.fit = fit
        self._settings = settings
        numbers, shapes = library.numbers.rows, library.shapes
        self.keys, self.classes = RowWindow(settings.history), RowWindow(settings.history)
        self.keys.replace(fit.backward.label_all(numbers, library.backward.rows))
        self.classes.replace(fit.forward.label_all(numbers, targets_of(shapes, settings)))
        self.extremeness = RowWindow(settings.history)
        if fit.extremeness:
            self.extremeness.replace(fit.extremeness.scores(shapes))
        self.counts = CorrespondenceCounts(self.keys.rows, self.classes.rows, settings.regimes)

    def add_newest(self, origin: Origin, shape: Floats) -> CountChanges:
        """Count the origin that the library has just admitted, and uncount the one it evicted."""
        key = self.fit.backward.label(origin.number, origin.backward)
        classes = self.fit.forward.assign(target_of(shape, self._settings))
        if self.fit.extremeness:
            self.extremeness.push(self.fit.extremeness.scores(shape[None])[0])
        changes = self.counts.change(key, classes, 1)
        old_key, old_classes = self.keys.push(key), self.classes.push(classes)
        if old_key is not None:
            removed = self.counts.change(tuple(old_key.tolist()), old_classes.tolist(), -1)
            for name, by in removed.items():
                if changes.pop(name, None) is None:
                    changes[name] = by
        return CountChanges(False, changes)

"""Sorted runs of records in a temporary file, read back in windows of time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.files.rows.records import Records
from craft_stream.files.scratch import Scratch

_PAGE = 256
_PAGES_PER_WINDOW = 192


@dataclass(slots=True)
class SortedRun:
    """Records in order of time."""

    offset: int
    count: int
    page_starts: Ints
    """The time of every ``_PAGE``-th record."""
    last: int
    rank: tuple[int, int]
    """The table and the batch within it. It decides between records of equal time."""


class Spool:
    """Takes records in any order, and gives them back by time."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self.runs: list[SortedRun] = []
        self.stop: int | None = None
        """Records from this time on are left out."""
        self._scratch = Scratch()

    def close(self) -> None:
        self._scratch.close()

    def add(self, records: Records, rank: tuple[int, int]) -> None:
        if len(records):
            records = _by_time(records)
            times = records["time"]
            offset = self._scratch.write(records)
            self.runs.append(
                SortedRun(offset, len(times), times[::_PAGE].copy(), int(times[-1]), rank)
            )

    def rewrite(self, change: Callable[[Records], Records], runs: list[SortedRun]) -> None:
        """``change`` may drop records, and alter their times."""
        for run in runs:
            records = _by_time(change(self._scratch.read(run.offset, run.count, self.dtype)))
            run.count = len(records)
            if run.count:
                run.page_starts = records["time"][::_PAGE].copy()
                run.last = int(records["time"][-1])
                self._scratch.write(records, run.offset)
        if not all(run.count for run in runs):
            self.runs = [run for run in self.runs if run.count]

    def landmarks(self) -> Ints:
        """Times that cut the records into pages of about equal size."""
        return np.sort(np.concatenate([run.page_starts for run in self.runs]))

    def newest(self, before: int | None = None) -> Records:
        """A record with the latest time, or the latest before another; empty if there is none."""
        found = [np.empty(0, self.dtype)]
        for run in self.runs:
            stop = run.last + 1 if before is None else min(before, run.last + 1)
            if page := int(np.searchsorted(run.page_starts, stop)):
                found.append(self._between(run, int(run.page_starts[page - 1]), stop)[-1:].copy())
        return _by_time(np.concatenate(found))[-1:]

    def windows(self) -> Iterator[Records]:
        """Every record, oldest first. Records of one time are never split between windows."""
        if not self.runs:
            return
        runs = sorted(self.runs, key=lambda run: run.rank)
        firsts = np.array([run.page_starts[0] for run in runs])
        lasts = np.array([run.last for run in runs])
        end = int(lasts.max()) + 1 if self.stop is None else self.stop
        cuts = np.unique(self.landmarks()[::_PAGES_PER_WINDOW])
        for start, stop in pairwise([*cuts[cuts < end].tolist(), end]):
            overlapping = np.flatnonzero((firsts < stop) & (lasts >= start))
            pieces = [self._between(runs[at], start, stop) for at in overlapping]
            # As bytes, since joining structured arrays compares their fields every time.
            joined = np.concatenate([piece.view(np.uint8) for piece in pieces]).view(self.dtype)
            yield _by_time(joined)

    def _between(self, run: SortedRun, start: int, stop: int) -> Records:
        after, until = np.searchsorted(run.page_starts, [start, stop]).tolist()
        first = max(after - 1, 0) * _PAGE
        last = min(until * _PAGE, run.count)
        offset = run.offset + first * self.dtype.itemsize
        records = self._scratch.read(offset, last - first, self.dtype)
        return records[slice(*np.searchsorted(records["time"], [start, stop]))]


def _by_time(records: Records) -> Records:
    times = records["time"]
    return (
        records if (times[1:] >= times[:-1]).all() else records.take(times.argsort(kind="stable"))
    )

"""Opening history files as one panel of bars."""

import csv
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime
from pathlib import Path

import numpy as np

from craft_stream.files.settings import ReadSettings
from craft_stream.market.bars import Bar
from craft_stream.market.times import from_datetime


def _time(text: str) -> int:
    if text.isdigit():
        return int(text)
    return from_datetime((date if len(text) == 10 else datetime).fromisoformat(text))


class History:
    """A panel of bars, oldest first."""

    def __init__(self, path: Path) -> None:
        header, *rows = csv.reader(path.read_text().splitlines())
        self.symbols = tuple(header[1:])
        self.timed = not rows[0][0].isdigit()
        self._times = [_time(row[0]) for row in rows]
        self._close = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])
        self.bar_size = int(np.median(np.diff(self._times))) if self.timed else None
        self.progress = 0.0
        self.counters: dict[str, int] = Counter()
        self.warnings: list[str] = []

    def bars(self) -> Iterator[Bar]:
        for index, time in enumerate(self._times):
            self.progress = (index + 1) / len(self._times)
            yield Bar(time, self._close[index])


def open_history(
    paths: Sequence[str | Path], settings: ReadSettings, returns: str = "simple"
) -> History:
    return History(Path(paths[0]))

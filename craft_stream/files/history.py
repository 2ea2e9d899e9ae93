"""Users' files and frames as one panel of bars."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import repeat, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.assemble.chunks import rows_per_chunk
from craft_stream.files.assemble.data_quality import DataQuality
from craft_stream.files.assemble.intake import Progress
from craft_stream.files.assemble.splits import jump_warnings
from craft_stream.files.formats.source_files import find_sources
from craft_stream.files.layout.input_tables import inputs_from_frames
from craft_stream.files.loading import Loader, PanelChunks
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.records import MEASURES, Records
from craft_stream.files.scratch import Scratch
from craft_stream.files.settings import ReadSettings
from craft_stream.files.size_limits import MAX_BARS
from craft_stream.market.bars import Bar, PastPrices

_ZONE_HINT = "; check --calendar and --timezone"


class History:
    """A panel of bars, oldest first. It can be iterated many times.

    The input has been read and checked in full. The bars wait in a temporary file.
    """

    def __init__(
        self, panel: PanelChunks, report: ReadReport, settings: ReadSettings, returns: str
    ) -> None:
        self.settings = settings
        self.symbols = panel.symbols
        self.bar_size = panel.bar_size
        """In nanoseconds; None if the input has no times."""
        self.timed = panel.bar_size is not None
        self.from_ticks = panel.from_ticks
        self.from_opens = panel.from_opens
        self.recorded = panel.recorded
        self.report = report
        self.progress = 0.0
        relative = returns == "simple" and not report.not_positive
        self.quality = DataQuality(panel.symbols, panel.bar_size, panel.dated, relative)
        self._scratch = Scratch()
        for chunk in filter(len, panel.chunks):
            self.quality.update(chunk)
            self._scratch.write(chunk)
            self._dtype = chunk.dtype
            if len(self) > MAX_BARS:
                raise InputError(f"more than {MAX_BARS:,} bars, the limit; use a longer --bar")
        self.counters = dict(report.counters)
        if not len(self):
            counted = ", ".join(f"{number:,} {cause}" for cause, number in self.counters.items())
            hint = _ZONE_HINT if "outside_hours" in self.counters else ""
            raise InputError(f"the input makes no bars ({counted}){hint}")
        self.warnings = self.warnings_given(declared_splits=(), is_open=False)

    def warnings_given(
        self, declared_splits: Collection[tuple[str, int]], is_open: bool
    ) -> list[str]:
        """Each split is a symbol and the time of its jump. ``is_open`` is of the universe."""
        report = self.report
        jumps = jump_warnings(self.quality, self._read_bars, report.adjusted, declared_splits)
        warnings = [*report.warnings, *jumps, *self.quality.warnings(is_open)]
        if self.counters.get("bad_print", 0) > max(report.ticks / 20, 10):
            warnings.append(
                "many ticks were dropped as bad prints; if symbols are mixed up, see --columns, "
                "and if the prices really leap so, see --bad-print"
            )
        shut = self.counters.get("outside_hours", 0)
        if shut > (report.ticks or len(self) + shut) / 2:
            warnings.append(f"most of the input is outside trading hours{_ZONE_HINT}")
        return warnings

    @property
    def ticks(self) -> int:
        """Trades and quotes read; 0 for files of bars."""
        return self.report.ticks

    def __len__(self) -> int:
        return self.quality.n_bars

    def __iter__(self) -> Iterator[Bar]:
        return self.bars()

    def __repr__(self) -> str:
        return f"<History of {', '.join(self.symbols)}: {len(self)} bars>"

    @property
    def guess(self) -> str | None:
        """One line that says what was read, if the layout of any table is a guess."""
        if not (guesses := self.report.guesses):
            return None
        more = f", and guessed at {len(guesses) - 1:,} more" if len(guesses) > 1 else ""
        return f"Read {guesses[0]}{more}. If that is wrong, give --columns."

    def chunks(self) -> Iterator[Records]:
        step = rows_per_chunk(len(self.symbols))
        for first in range(0, len(self), step):
            yield self._read_bars(first, first + step)

    def past_prices(self, symbols: Sequence[str], until: int, most: int) -> dict[str, PastPrices]:
        """The ``most`` recent closes of each symbol, in bars that end by ``until``."""
        pasts: dict[str, PastPrices] = {symbol: [] for symbol in symbols}
        columns = [self.symbols.index(symbol) for symbol in symbols]
        for chunk in takewhile(lambda own: own["time"][0] <= until, self.chunks()):
            for past, closes in zip(pasts.values(), chunk["close"].T[columns], strict=True):
                kept = ~np.isnan(closes) & (chunk["time"] <= until)
                past += zip(chunk["time"][kept].tolist(), closes[kept].tolist(), strict=True)
                del past[:-most]
        return pasts

    def _read_bars(self, first: int, stop: int) -> Records:
        count = min(stop, len(self)) - first
        return self._scratch.read(first * self._dtype.itemsize, count, self._dtype)

    def bars(self) -> Iterator[Bar]:
        done = 0
        for chunk in self.chunks():
            measures: list[Any] = [
                np.ascontiguousarray(chunk[name]) if name in self.quality.measures else repeat(None)
                for name in MEASURES
            ]
            gaps = chunk["after_gap"].astype(bool).tolist()
            for bar in map(Bar, chunk["time"].tolist(), *measures, gaps):
                done += 1
                self.progress = done / self.quality.n_bars
                yield bar


def load_history(
    paths: Sequence[str | Path],
    settings: ReadSettings,
    returns: str,
    on_progress: Progress | None = None,
) -> History:
    """Like ``open_history``, but closes that are not positive are left for the caller to judge."""
    with ExitStack() as stack:
        loader = stack.enter_context(closing(Loader(settings, returns, on_progress)))
        panel = loader.from_sources(find_sources(paths, stack, loader.report.notes))
        return History(panel, loader.report, settings, returns)


def open_history(
    paths: Sequence[str | Path],
    settings: ReadSettings,
    returns: str = "simple",
    on_progress: Callable[[float], None] | None = None,
) -> History:
    """``-`` is standard input. ``on_progress`` is told the share of the input read so far."""
    return _usable(load_history(paths, settings, returns, on_progress))


def read_history(source: Any, *, returns: str = "simple", **settings: Any) -> History:
    """Read market history as a panel of bars, for ``backtest`` or ``Forecaster.learn_one``.

    ``source`` is a file, a folder or a pattern; a pandas or polars frame; a list of either; or
    a mapping from symbols to frames. ``settings`` are the input flags of ``replay``, such as
    ``bar="1h"`` or ``symbols=["A", "B"]``.
    """
    if isinstance(source, History):
        if settings:
            raise InputError(f"this history has been read already, so {min(settings)} cannot apply")
        return source
    if returns not in ("simple", "difference"):
        raise InputError("returns: must be 'simple' or 'difference'")
    reading = ReadSettings.parse(settings)
    items = list(source) if isinstance(source, list | tuple | Iterator) else [source]
    if all(isinstance(item, str | os.PathLike) for item in items):
        return open_history([os.fspath(item) for item in items], reading, returns)
    frames = source.items() if isinstance(source, Mapping) else [(None, item) for item in items]
    inputs = inputs_from_frames(frames, reading)
    with closing(Loader(reading, returns, None)) as loader:
        return _usable(History(loader.from_tables(inputs), loader.report, reading, returns))


def _usable(history: History) -> History:
    if history.report.not_positive:
        raise InputError(history.report.not_positive)
    return history

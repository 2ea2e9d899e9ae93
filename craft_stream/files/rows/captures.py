"""What was saved from a live feed: raw frames, and the recordings of ``run --record``."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import chain, islice
from typing import Any

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.files.formats.source_files import Source
from craft_stream.files.formats.text_file import TextFile
from craft_stream.files.layout.symbols import NOT_WANTED, SymbolIndex
from craft_stream.files.read_report import ReadReport, TableDescription
from craft_stream.files.recorded_inputs import RecordedInputs
from craft_stream.files.rows.records import MEASURES, TICK, Records
from craft_stream.files.size_limits import MIB
from craft_stream.market.bars import Bar
from craft_stream.market.recording import Recording, without_ticks
from craft_stream.market.ticks import CANCEL, Ticks

_LINES_TO_DETECT = 1000


def _lines(source: Source) -> Iterator[bytes]:
    runs = TextFile(source, None).runs(MIB // 4)
    return chain.from_iterable(run.text.split(b"\n")[:-1] for run in runs)


def _records(ticks: Ticks) -> Records:
    ticks = ticks[ticks.symbol != NOT_WANTED]
    records = np.zeros(len(ticks), TICK)
    fields = ("time", "symbol", "close", "volume", "id", "kind")
    for name, column in zip(fields, ticks.columns, strict=True):
        records[name] = column
    return records


def _in_arrival_order(records: Records) -> Records:
    """A cancel or a correction must stay after its trade when ticks are sorted."""
    amends = records["kind"] >= CANCEL
    records["time"][amends] = np.maximum.accumulate(records["time"])[amends]
    return records


def detect_format(source: Source) -> str | None:
    """The one feed whose parser finds trades in the file's first lines, if it is JSON."""
    if not source.start().lstrip(b"\xef\xbb\xbf \r\n").startswith((b"{", b"[")):
        return None
    from craft_stream.market.frames import FrameReader, feed_names

    try:
        lines = list(islice(_lines(source), _LINES_TO_DETECT))
    except InputError:
        return None  # One JSON document may be longer than a line is allowed to be.
    found = []
    for name in feed_names():
        with suppress(InputError):
            if any(FrameReader(name).read(lines)):
                found.append(name)
    return found[0] if len(found) == 1 else None


def frame_symbols(format: str, wanted: Sequence[str]) -> SymbolIndex:
    from craft_stream.market.frames import FrameReader

    return SymbolIndex(list(map(FrameReader(format).spell, wanted)))


def frame_records(
    source: Source, format: str, symbols: SymbolIndex, report: ReadReport
) -> Iterator[Records]:
    from craft_stream.market.frames import FrameReader

    reader = FrameReader(format)
    description = TableDescription(source.name, f"{format} frames", "trades", timezone="UTC")
    for trades in reader.read(_lines(source)):
        names = dict.fromkeys(trade.symbol for trade in trades)
        index = {name: symbols.number(name, from_rows=True) for name in names}
        description.rows += len(trades)
        yield _in_arrival_order(_records(Ticks.from_trades(trades, index)))
    if not description.rows:
        raise InputError(f"{source.name}: holds no trades in the frames of {format}; see --format")
    report.files.append(description)
    for cause, number in reader.counters.items():
        report.count(cause, number)


class Recordings:
    """One recording, or several of one panel."""

    def __init__(self, sources: Sequence[Source], symbols: SymbolIndex, report: ReadReport) -> None:
        self._report = report
        self._symbols = symbols
        self.bar_size = self._open(sources[0]).bar_size
        starts = {}
        for source in sources:
            starts[source] = next((bar.time for bar in self._open(source).bars()), 0)
        self._sources = sorted(sources, key=starts.__getitem__)
        self.inputs = RecordedInputs(self.bar_size, self._of_one_panel())
        names = dict.fromkeys(chain(*self.inputs.symbols.values()))
        self.numbers = self._numbers(tuple(names) or self._open(sources[0]).symbols)
        """Of every symbol that the panel ever had."""

    def tick_records(self) -> Iterator[Records]:
        numbers_of = cache(self._numbers)
        for recording, description in self._each():
            for ticks in recording.tick_batches():
                numbers = numbers_of(recording.symbols)
                ticks = ticks[(ticks.symbol >= 0) & (ticks.symbol < len(numbers))]
                ticks.symbol[:] = numbers[ticks.symbol]
                description.rows += len(ticks)
                yield _in_arrival_order(_records(ticks))

    def bars(self, order: list[int]) -> Iterator[Bar]:
        """The live run's bars for the symbols numbered ``order``, with NaN while one was out."""

        @cache
        def columns_of(names: tuple[str, ...]) -> list[int]:
            places = {number: at for at, number in enumerate(self._numbers(names).tolist())}
            return [places.get(number, len(names)) for number in order]

        last = None
        for recording, description in self._each():
            for bar in recording.bars():
                if last is not None and bar.time <= last:
                    self._report.count("duplicate")
                    continue
                # Nothing says what happened between two recordings.
                lost = not description.rows and bar.time - (last or bar.time) > self.bar_size
                columns = columns_of(recording.symbols)
                picked: dict[str, Any] = {
                    name: np.append(own, np.nan)[columns]
                    for name in MEASURES
                    if (own := getattr(bar, name)) is not None
                }
                yield Bar(bar.time, **picked, after_gap=bar.after_gap or lost)
                last = bar.time
                description.rows = description.rows + 1
            self._report.ticks += recording.ticks

    def _numbers(self, names: tuple[str, ...]) -> Ints:
        return np.array([self._symbols.number(name) for name in names])

    def _of_one_panel(self) -> Iterator[Recording]:
        """Each must begin with symbols that an earlier one had, or with a change from them."""
        known: set[tuple[str, ...]] = set()
        for source in self._sources:
            recording = Recording(without_ticks(_lines(source)), source.name)
            starts = {recording.symbols}
            first = next(Recording(without_ticks(_lines(source)), source.name).bars(), None)
            if first and first.inputs.change:
                starts.add(first.inputs.change.before)
            if recording.bar_size != self.bar_size or (known and known.isdisjoint(starts)):
                raise InputError(
                    f"{source.name}: records another panel than {self._sources[0].name}"
                )
            yield recording
            known |= {*starts, recording.symbols}

    def _each(self) -> Iterator[tuple[Recording, TableDescription]]:
        for source in self._sources:
            self._report.files.append(TableDescription(source.name, "recording", "live run"))
            yield self._open(source), self._report.files[-1]

    @staticmethod
    def _open(source: Source) -> Recording:
        return Recording(_lines(source), source.name)

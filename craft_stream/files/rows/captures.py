"""What was saved from a live feed: raw frames, and the recordings of ``run --record``."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.formats.source_files import Source
from craft_stream.files.formats.text_file import TextFile
from craft_stream.files.layout.symbols import NOT_WANTED, SymbolIndex
from craft_stream.files.read_report import ReadReport, TableDescription
from craft_stream.files.rows.records import MEASURES, TICK, Records
from craft_stream.files.size_limits import MIB
from craft_stream.market.bars import Bar
from craft_stream.market.recording import Recording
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
        first = self._open(sources[0])
        self.bar_size = first.bar_size
        self.numbers = np.array([symbols.number(name) for name in first.symbols])
        starts = {}
        for source in sources:
            recording = self._open(source)
            if (recording.symbols, recording.bar_size) != (first.symbols, first.bar_size):
                raise InputError(f"{source.name}: records another panel than {sources[0].name}")
            starts[source] = next((bar.time for bar in recording.bars()), 0)
        self._sources = sorted(sources, key=starts.__getitem__)

    def tick_records(self) -> Iterator[Records]:
        for recording, description in self._each():
            for ticks in recording.tick_batches():
                ticks = ticks[(ticks.symbol >= 0) & (ticks.symbol < len(self.numbers))]
                ticks.symbol[:] = self.numbers[ticks.symbol]
                description.rows += len(ticks)
                yield _in_arrival_order(_records(ticks))

    def bars(self, order: list[int]) -> Iterator[Bar]:
        """The bars as the live run had them, for the symbols numbered ``order``."""
        columns = [self.numbers.tolist().index(number) for number in order]
        last = None
        for recording, description in self._each():
            for bar in recording.bars():
                if last is not None and bar.time <= last:
                    self._report.count("duplicate")
                    continue
                # Nothing says what happened between two recordings.
                lost = not description.rows and bar.time - (last or bar.time) > self.bar_size
                measures = {name: getattr(bar, name) for name in MEASURES}
                picked = {name: own[columns] for name, own in measures.items() if own is not None}
                yield Bar(bar.time, **picked, after_gap=bar.after_gap or lost)
                last = bar.time
                description.rows = description.rows + 1
            self._report.ticks += recording.ticks

    def _each(self) -> Iterator[tuple[Recording, TableDescription]]:
        for source in self._sources:
            self._report.files.append(TableDescription(source.name, "recording", "live run"))
            yield self._open(source), self._report.files[-1]

    @staticmethod
    def _open(source: Source) -> Recording:
        return Recording(_lines(source), source.name)

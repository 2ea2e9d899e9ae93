"""What was saved from a live feed: raw frames, and the recordings of ``run --record``."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.assemble.chunks import MEASURES, chunks_of
from craft_stream.files.assemble.spool import TICK, Records
from craft_stream.files.findings import Description, Findings
from craft_stream.files.formats.sources import Source
from craft_stream.files.formats.text import Text
from craft_stream.files.layout.symbols import NOT_WANTED, Symbols
from craft_stream.files.limits import MIB
from craft_stream.market.bars import Bar
from craft_stream.market.recording import Recording
from craft_stream.market.ticks import CANCEL, Ticks

_LINES_TO_DETECT = 1000


def _lines(source: Source) -> Iterator[bytes]:
    runs = Text(source, None).runs(MIB // 4)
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
            found += [name] * any(FrameReader(name).read(lines))
    return found[0] if len(found) == 1 else None


def frame_symbols(format: str, wanted: Sequence[str]) -> Symbols:
    from craft_stream.market.frames import FrameReader

    return Symbols(list(map(FrameReader(format).spell, wanted)))


def frame_records(
    source: Source, format: str, symbols: Symbols, findings: Findings
) -> Iterator[Records]:
    from craft_stream.market.frames import FrameReader

    reader = FrameReader(format)
    description = Description(source.name, f"{format} frames", "trades", timezone="UTC")
    for trades in reader.read(_lines(source)):
        names = dict.fromkeys(trade.symbol for trade in trades)
        index = {name: symbols.number(name, from_rows=True) for name in names}
        description.rows += len(trades)
        yield _in_arrival_order(_records(Ticks.from_trades(trades, index)))
    if not description.rows:
        raise InputError(f"{source.name}: holds no trades in the frames of {format}; see --format")
    findings.files.append(description)
    for cause, number in reader.counters.items():
        findings.count(cause, number)


class Recordings:
    """One recording, or several of one panel."""

    def __init__(self, sources: Sequence[Source], symbols: Symbols, findings: Findings) -> None:
        self._findings = findings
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

    def chunks(self, order: list[int]) -> Iterator[Records]:
        """The bars as the live run had them, for the symbols numbered ``order``."""
        columns = [self.numbers.tolist().index(number) for number in order]
        return chunks_of(self._bars(columns), len(order))

    def tick_records(self) -> Iterator[Records]:
        for recording, description in self._each():
            for ticks in recording.tick_batches():
                ticks = ticks[(ticks.symbol >= 0) & (ticks.symbol < len(self.numbers))]
                ticks.symbol[:] = self.numbers[ticks.symbol]
                description.rows += len(ticks)
                yield _in_arrival_order(_records(ticks))

    def _bars(self, columns: list[int]) -> Iterator[Bar]:
        last = None
        for recording, description in self._each():
            for bar in recording.bars():
                if last is not None and bar.time <= last:
                    self._findings.count("duplicate")
                    continue
                # Nothing says what happened between two recordings.
                lost = not description.rows and bar.time - (last or bar.time) > self.bar_size
                measures = {name: getattr(bar, name) for name in MEASURES}
                picked = {name: own[columns] for name, own in measures.items() if own is not None}
                yield Bar(bar.time, **picked, after_gap=bar.after_gap or lost)
                last, description.rows = bar.time, description.rows + 1
            self._findings.ticks += recording.ticks

    def _each(self) -> Iterator[tuple[Recording, Description]]:
        for source in self._sources:
            self._findings.files.append(Description(source.name, "recording", "live run"))
            yield self._open(source), self._findings.files[-1]

    @staticmethod
    def _open(source: Source) -> Recording:
        return Recording(_lines(source), source.name)

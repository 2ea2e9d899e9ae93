"""What was saved from a live feed: raw frames, and the recordings of ``run --record``."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.chunks import chunks_of
from craft_stream.files.findings import Description, Findings
from craft_stream.files.naming import NOT_WANTED, Symbols
from craft_stream.files.sources import Source
from craft_stream.files.spool import TICK, Records
from craft_stream.files.text import Text
from craft_stream.market.bars import Bar
from craft_stream.market.recording import Recording
from craft_stream.market.ticks import CANCEL, Ticks


def _lines(source: Source) -> Iterator[bytes]:
    runs = Text(source, None).runs()
    return chain.from_iterable(run.split(b"\n")[:-1] for _, run in runs)


def _records(ticks: Ticks) -> Records:
    ticks = ticks[ticks.symbol != NOT_WANTED]
    records = np.zeros(len(ticks), TICK)
    fields = ("time", "symbol", "close", "volume", "id", "kind")
    for name, column in zip(fields, ticks.columns, strict=True):
        records[name] = column
    return records


def _in_arrival_order(records: Records) -> Records:
    """A cancel must stay after the trade that it withdraws when ticks are sorted."""
    cancels = records["kind"] == CANCEL
    records["time"][cancels] = np.maximum.accumulate(records["time"])[cancels]
    return records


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
                measures = (bar.volume, bar.high, bar.low, bar.variance)
                picked = [None if values is None else values[columns] for values in measures]
                yield Bar(bar.time, bar.close[columns], *picked, after_gap=bar.after_gap or lost)  # type: ignore[misc]
                last, description.rows = bar.time, description.rows + 1
            self._findings.ticks += recording.ticks

    def _each(self) -> Iterator[tuple[Recording, Description]]:
        for source in self._sources:
            self._findings.files.append(Description(source.name, "recording", "live run"))
            yield self._open(source), self._findings.files[-1]

    @staticmethod
    def _open(source: Source) -> Recording:
        return Recording(_lines(source), source.name)

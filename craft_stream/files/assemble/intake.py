"""Taking every input's records into the spools, and checking them on the way."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.files.assemble import merging
from craft_stream.files.assemble.signs import screen_signs
from craft_stream.files.assemble.spool import Spool
from craft_stream.files.assemble.value_checks import (
    Excerpts,
    check_prices,
    check_returns,
    refuse_wide_returns,
)
from craft_stream.files.formats.source_files import Source
from craft_stream.files.layout.input_tables import (
    InputTable,
    SeriesNumbers,
)
from craft_stream.files.layout.symbols import SymbolIndex
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.decode import TableDecoder
from craft_stream.files.rows.parsed_table import ParsedTable
from craft_stream.files.rows.records import BAR, TICK, Records
from craft_stream.files.settings import ReadSettings
from craft_stream.files.size_limits import MAX_SYMBOLS

Progress = Callable[[float], None]


class Intake:
    """The records read so far, and the symbols that have prices among them."""

    def __init__(
        self, settings: ReadSettings, returns: str, report: ReadReport, on_progress: Progress | None
    ) -> None:
        self._settings = settings
        self._returns = returns
        self._report = report
        self._on_progress = on_progress
        self.symbols = SymbolIndex(settings.symbols)
        self._excerpts = Excerpts(max(MAX_SYMBOLS, len(settings.symbols)))
        self.ticks = Spool(TICK)
        self.bars = Spool(BAR)
        self.tick_symbols: set[int] = set()
        self.tick_spans: list[merging.TickSpan] = []
        self.bar_symbols: set[int] = set()
        self._bytes_before: dict[Source, int] = {}
        self._bytes_in_all = 0

    def close(self) -> None:
        self.ticks.close()
        self.bars.close()

    def expect(self, sources: Sequence[Source]) -> None:
        """Progress is the share of these files' bytes that has been read."""
        for source in sources:
            self._bytes_before[source] = self._bytes_in_all
            self._bytes_in_all += source.packed_size

    def read_table(self, own: InputTable, index: int, numbers: SeriesNumbers) -> ParsedTable:
        decoder = TableDecoder(own, numbers, self.symbols, self._settings, self._report)
        if own.layout.is_ticks:
            self._read_ticks(own, index, decoder)
            return decoder.result()
        try:
            self._read_bars(own, index, decoder)
        except InputError:
            # Files of returns often hold more tables below, which are the lesser fault.
            if not self._settings.values and self._returns == "simple":
                refuse_wide_returns(own, numbers)
            raise
        return decoder.result()

    def _read_ticks(self, own: InputTable, index: int, decoder: TableDecoder) -> None:
        runs_before = len(self.ticks.runs)
        priced: set[int] = set()
        n_negative = 0
        for number, records in enumerate(self.with_progress(decoder.records(), own.source)):
            priced |= self.add_ticks(records, (index, -number if decoder.newest_first else number))
            self._excerpts.update(records, own.table.name)
            n_negative += int(np.count_nonzero(records["close"] < 0))
        runs = self.ticks.runs[runs_before:]
        if runs and "id" not in own.layout.first_series:
            first = min(run.page_starts[0] for run in runs)
            last = max(run.last for run in runs)
            self.tick_spans.append(merging.TickSpan(first, last, own.table.name, priced))
        if n_negative and self._returns == "simple":
            self._report.warn(
                own.table.name,
                f"{n_negative:,} negative prices were dropped; if they are real, use --returns "
                "difference",
            )

    def add_ticks(self, records: Records, rank: tuple[int, int]) -> set[int]:
        """Returns the symbols that have a usable price among these ticks."""
        self.ticks.add(records, rank)
        self._report.ticks += len(records)
        prices = np.ascontiguousarray(records["close"])
        usable = np.isfinite(prices)
        if self._returns == "simple":
            usable &= prices > 0
        priced = _distinct(records["symbol"] if usable.all() else records["symbol"][usable])
        self.tick_symbols |= priced
        return priced

    def _read_bars(self, own: InputTable, index: int, decoder: TableDecoder) -> None:
        for number, records in enumerate(self.with_progress(decoder.records(), own.source)):
            records["table"] = index
            if not own.holds_volumes:
                self._excerpts.update(records, own.table.name)
            if self._returns == "simple" and not self._settings.has_returns:
                skip = self._settings.skip_bad_rows
                records = screen_signs(records, own.table, self.symbols.names, skip, self._report)
            self.bars.add(records, (index, number))
            if not own.holds_volumes:
                priced = _distinct(records["symbol"])
                self.bar_symbols |= priced
                if own.layout.is_adjusted or self._settings.has_returns:
                    self._report.adjusted |= {self.symbols.names[number] for number in priced}

    def check_values(self, timed: bool) -> None:
        excerpts = self._excerpts.by_symbol(self.symbols.names, timed)
        values = self._settings.values
        differences = self._returns == "difference"
        if not self._settings.has_returns:
            self._report.warnings += check_prices(excerpts, values == "prices", differences)
            return
        self._report.warnings += check_returns(excerpts, str(values))
        self._report.notes.append(f"prices are compounded from 1, by --values {values}")
        if differences:
            self._report.warnings.append(
                "prices compounded from returns have no unit, so their differences mean little; "
                "drop --returns difference"
            )

    def with_progress(self, batches: Iterator[Records], source: Source | None) -> Iterator[Records]:
        for records in batches:
            yield records
            if self._on_progress and source:
                done = self._bytes_before[source] + source.share_read * source.packed_size
                self._on_progress(done / max(self._bytes_in_all, 1))


def _distinct(symbols: Ints) -> set[int]:
    return set(np.flatnonzero(np.bincount(symbols)).tolist())

"""Reading every input once, and making one panel of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.files.assemble import merging
from craft_stream.files.assemble.bar_sizes import move_to_closes, panel_bar_sizes, with_bar_closes
from craft_stream.files.assemble.chunks import chunks_of
from craft_stream.files.assemble.compounding import compounded
from craft_stream.files.assemble.duplicates import without_duplicates
from craft_stream.files.assemble.intake import Intake, Progress
from craft_stream.files.assemble.resampling import resample, within_hours
from craft_stream.files.formats.source_files import Source
from craft_stream.files.layout.input_tables import (
    InputTable,
    SeriesNumbers,
    inputs_from_files,
    number_series,
    with_date_orders,
)
from craft_stream.files.layout.symbols import NOT_WANTED
from craft_stream.files.read_report import ReadReport
from craft_stream.files.recorded_inputs import RecordedInputs
from craft_stream.files.rows import captures
from craft_stream.files.rows.bad_rows import reject_row
from craft_stream.files.rows.parsed_table import ParsedTable
from craft_stream.files.rows.records import Records
from craft_stream.files.settings import ReadSettings
from craft_stream.market.hours import TradingHours
from craft_stream.market.recording import is_recording
from craft_stream.market.times import DAY, MINUTE, format_time


@dataclass
class PanelChunks:
    """The panel's bars, which are made as ``chunks`` is iterated, once."""

    symbols: tuple[str, ...]
    bar_size: int | None
    chunks: Iterable[Records]
    dated: bool = False
    from_ticks: bool = False
    from_opens: bool = False
    """Each bar ends one bar size after the opening time that it was stamped with."""
    recorded: RecordedInputs | None = None


class Loader:
    """Spools the records of every input, and then merges them by time. Use it once."""

    def __init__(self, settings: ReadSettings, returns: str, on_progress: Progress | None) -> None:
        self.report = ReadReport()
        self._settings = settings
        self._returns = returns
        self._hours = TradingHours(settings.calendar) if settings.calendar else None
        self._intake = Intake(settings, returns, self.report, on_progress)

    def close(self) -> None:
        self._intake.close()

    def from_sources(self, sources: Sequence[Source]) -> PanelChunks:
        self._intake.expect(sources)
        recordings = [source for source in sources if is_recording(source.start())]
        format = self._settings.format
        if not format and not recordings:
            format = captures.detect_format(sources[0])
        if (recordings or format) and self._settings.has_returns:
            raise InputError(f"{sources[0].name}: holds a feed's prices, so --values cannot apply")
        if recordings:
            if len(recordings) < len(sources):
                raise InputError(f"{recordings[0].name}: a recording cannot be mixed with files")
            return self._from_recordings(sources)
        if not format:
            return self.from_tables(inputs_from_files(sources, self._settings, self.report))
        self._intake.symbols = captures.frame_symbols(format, self._settings.symbols)
        for index, source in enumerate(sources):
            batches = captures.frame_records(source, format, self._intake.symbols, self.report)
            for number, records in enumerate(self._intake.with_progress(batches, source)):
                self._intake.add_ticks(records, (index, number))
        return self._from_ticks()

    def from_tables(self, inputs: Sequence[InputTable]) -> PanelChunks:
        self._check_untimed(inputs)
        inputs = with_date_orders(inputs, self._settings.date_order)
        numbered = number_series(inputs, self._intake.symbols)
        tables = [
            self._intake.read_table(own, index, numbered[index]) for index, own in enumerate(inputs)
        ]
        tables = with_bar_closes(tables, self._settings)
        self._intake.check_values(tables[0].layout.timed)
        move_to_closes(self._intake.bars, tables, self.report)
        has_foreign_symbols = not all(name.isascii() for name in self._intake.symbols.names)
        for parsed in tables:
            self.report.files.append(parsed.describe())
            for warning in parsed.warnings(has_foreign_symbols):
                self.report.warn(parsed.table.name, warning)
            if guess := parsed.guess():
                self.report.guesses.append(guess)
        self._note_empty_columns(inputs, numbered)
        self.report.warnings += merging.overlap_warning(self._intake.tick_spans)
        return self._from_bars(tables) if self._intake.bar_symbols else self._from_ticks()

    def _check_untimed(self, inputs: Sequence[InputTable]) -> None:
        untimed = [own for own in inputs if not own.layout.timed]
        if not untimed:
            return
        refusal = f"{untimed[0].table.name}: has no times, so it cannot"
        if len(untimed) < len(inputs):
            raise InputError(f"{refusal} be merged with files that have")
        if self._settings.bar or self._hours:
            raise InputError(f"{refusal} use --bar or --calendar")

    def _note_empty_columns(
        self, inputs: Sequence[InputTable], numbered: Sequence[SeriesNumbers]
    ) -> None:
        named: set[int] = set()
        for own, numbers in zip(inputs, numbered, strict=True):
            if not own.holds_volumes:
                named.update(numbers.values())
        if empty := sorted(
            named - self._intake.bar_symbols - self._intake.tick_symbols - {NOT_WANTED}
        ):
            listed = ", ".join(self._intake.symbols.names[number] for number in empty[:20])
            self.report.warnings.append(f"left out for having no prices: {listed}")

    def _order(self, priced: set[int]) -> tuple[tuple[str, ...], list[int], Ints]:
        """The panel's symbols, their numbers, and each number's column in the panel."""
        order = self._intake.symbols.in_order(priced)
        if not order:
            raise InputError("; ".join(["the input holds no prices", *self.report.warnings[:1]]))
        places = np.full(len(self._intake.symbols.names), -1)
        places[order] = range(len(order))
        return tuple(self._intake.symbols.names[number] for number in order), order, places

    def _from_ticks(self) -> PanelChunks:
        names, _, places = self._order(self._intake.tick_symbols)
        if not self._settings.bar:
            self.report.notes.append("ticks make bars of 1m (--bar)")
        size = self._settings.bar or MINUTE
        return PanelChunks(names, size, self._tick_chunks(places, size), from_ticks=True)

    def _tick_chunks(self, places: Ints, size: int) -> Iterator[Records]:
        return merging.bars_from_ticks(
            self._intake.ticks, places, size, self._settings, self._returns, self.report
        )

    def _from_recordings(self, sources: Sequence[Source]) -> PanelChunks:
        recordings = captures.Recordings(sources, self._intake.symbols, self.report)
        own = recordings.bar_size
        size = self._settings.bar or recordings.bar_size
        if size % own:
            for number, records in enumerate(recordings.tick_records()):
                self._intake.add_ticks(records, (0, number))
            return replace(self._from_ticks(), recorded=recordings.inputs)
        names, order, _ = self._order(set(recordings.numbers.tolist()) - {NOT_WANTED})
        recorded = chunks_of(recordings.bars(order), len(order))
        chunks = self._reshaped(recorded, own, size if size > own else None)
        return PanelChunks(names, size, chunks, from_ticks=True, recorded=recordings.inputs)

    def _from_bars(self, tables: Sequence[ParsedTable]) -> PanelChunks:
        names, _, places = self._order(self._intake.bar_symbols | self._intake.tick_symbols)
        own, size = panel_bar_sizes(tables, self._settings.bar, self.report)
        if self._intake.tick_symbols and own:
            self._add_tick_bars(tables, size or own)
        self._refuse_far_future(tables)
        chunks: Iterable[Records] = self._bar_chunks(tables, places)
        if self._settings.has_returns:
            chunks = compounded(chunks, names, str(self._settings.values))
        if own:
            chunks = self._reshaped(chunks, own, size)
        all_dated = all(parsed.closes.dated for parsed in tables if parsed.n_rows)
        dated = all_dated and (size or DAY) % DAY == 0
        from_opens = not (size or all_dated) and any(parsed.closes.period for parsed in tables)
        return PanelChunks(names, size or own, chunks, dated, from_opens=from_opens)

    def _bar_chunks(self, tables: Sequence[ParsedTable], places: Ints) -> Iterator[Records]:
        roles = {role for own in tables for series in own.layout.series.values() for role in series}
        if any(own.holds_volumes for own in tables):
            roles.add("volume")
        measures = ["close", *(name for name in ("volume", "high", "low") if name in roles)]
        choice = self._settings.duplicates
        for window in self._intake.bars.windows():
            records = without_duplicates(
                window, tables, self._intake.symbols.names, choice, self.report
            )
            yield from merging.dense_chunks(records, places, measures)

    def _add_tick_bars(self, tables: Sequence[ParsedTable], size: int) -> None:
        """Where files of ticks and of bars are mixed, the ticks become bars first."""
        index = next(index for index, parsed in enumerate(tables) if parsed.layout.is_ticks)
        numbers = sorted(self._intake.tick_symbols)
        places = np.full(len(self._intake.symbols.names), -1)
        places[numbers] = range(len(numbers))
        for chunk in self._tick_chunks(places, size):
            self._intake.bars.add(merging.as_records(chunk, numbers, index), (index, 0))

    def _refuse_far_future(self, tables: Sequence[ParsedTable]) -> None:
        """A last bar that comes longer after the rest than they span has a wrong date."""
        first = min(int(run.page_starts[0]) for run in self._intake.bars.runs)
        [last] = self._intake.bars.newest()
        time = int(last["time"])
        for previous in self._intake.bars.newest(before=time)["time"].tolist():
            span = previous - first
            if tables[0].layout.timed and span and time - previous > max(span, 2 * 366 * DAY):
                cause = f"the date {format_time(time - 1)[:10]} is far in the future of the rest"
                place = tables[last["table"]].table.place(last["line"])
                reject_row(place, cause, self._settings.skip_bad_rows, self.report)
                self._intake.bars.stop = time

    def _reshaped(self, chunks: Iterable[Records], own: int, size: int | None) -> Iterable[Records]:
        if self._hours:
            chunks = within_hours(chunks, own, self._hours, self.report)
        return resample(chunks, own, size, self._hours) if size else chunks

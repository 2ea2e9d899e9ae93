"""Reading every input once, and making one panel of them."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.files.assemble import merging
from craft_stream.files.assemble.resampling import resample, within_hours
from craft_stream.files.assemble.spool import BAR, TICK, Records, Spool
from craft_stream.files.describing import describe
from craft_stream.files.findings import Findings
from craft_stream.files.formats import captures
from craft_stream.files.formats import open as opening
from craft_stream.files.formats.sources import Source
from craft_stream.files.layout.symbols import NOT_WANTED, Symbols
from craft_stream.files.rows.decode import Part
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.bar_close import move_to_closes
from craft_stream.market.hours import TradingHours
from craft_stream.market.recording import is_recording
from craft_stream.market.times import DAY, MINUTE, format_duration, format_time

Progress = Callable[[float], None]


@dataclass
class Panel:
    symbols: tuple[str, ...]
    bar_size: int | None
    chunks: Iterable[Records]
    dated: bool = False
    from_ticks: bool = False


class Loader:
    def __init__(self, settings: ReadSettings, returns: str, on_progress: Progress | None) -> None:
        self.findings = Findings()
        self._settings, self._returns, self._on_progress = settings, returns, on_progress
        self._hours = TradingHours(settings.calendar) if settings.calendar else None
        self._symbols = Symbols(settings.symbols)
        self._ticks, self._bars = Spool(TICK), Spool(BAR)
        self._ticked: set[int] = set()
        self._tapes: list[merging.Tape] = []
        self._barred: set[int] = set()
        self._bytes_before: dict[Source, int] = {}
        self._bytes_in_all = 0

    def close(self) -> None:
        self._ticks.close()
        self._bars.close()

    def from_sources(self, sources: Sequence[Source]) -> Panel:
        for source in sources:
            self._bytes_before[source] = self._bytes_in_all
            self._bytes_in_all += source.packed_size
        recordings = [source for source in sources if is_recording(source.start())]
        if recordings:
            if len(recordings) < len(sources):
                raise InputError(f"{recordings[0].name}: a recording cannot be mixed with files")
            return self._from_recordings(sources)
        if not (format := self._settings.format or captures.detect_format(sources[0])):
            return self.from_parts(opening.open_parts(sources, self._settings, self.findings))
        self._symbols = captures.frame_symbols(format, self._settings.symbols)
        for index, source in enumerate(sources):
            batches = captures.frame_records(source, format, self._symbols, self.findings)
            self._add_ticks(self._reporting(batches, source), index)
        return self._from_ticks()

    def from_parts(self, parts: Sequence[Part]) -> Panel:
        untimed = [part for part in parts if not part.layout.timed]
        if untimed and (len(untimed) < len(parts) or self._settings.bar or self._hours):
            use = "be merged with files that have"
            use = use if len(untimed) < len(parts) else "use --bar or --calendar"
            raise InputError(f"{untimed[0].table.name}: has no times, so it cannot {use}")
        opening.settle_date_orders(parts, self._settings)
        opening.number_series(parts, self._symbols)
        for index, part in enumerate(parts):
            batches = part.records(index, self._symbols, self._settings, self.findings)
            batches = self._reporting(batches, part.source)
            if part.layout.is_ticks:
                self._add_ticks(batches, index, part)
            else:
                self._add_bars(batches, index, part)
        move_to_closes(parts, self._bars, self._settings)
        for part in parts:
            self.findings.files.append(describe(part))
            self.findings.warnings += [f"{part.table.name}: {w}" for w in part.layout.warnings]
        self._note_empty_columns(parts)
        self.findings.warnings += merging.overlap_warning(self._tapes)
        return self._from_bars(parts) if self._barred else self._from_ticks()

    def _add_ticks(self, batches: Iterable[Records], index: int, part: Part | None = None) -> None:
        n_signed, ticked, earlier = 0, set[int](), len(self._ticks.runs)
        for number, records in enumerate(batches):
            self._ticks.add(records, (index, number * ((part and part.direction) or 1)))
            self.findings.ticks += len(records)
            prices = np.ascontiguousarray(records["close"])
            priced = np.isfinite(prices)
            if self._returns == "simple":
                n_signed += int(np.count_nonzero(prices < 0))
                priced &= prices > 0
            owners = records["symbol"] if priced.all() else records["symbol"][priced]
            ticked.update(np.flatnonzero(np.bincount(owners)).tolist())
        self._ticked |= ticked
        if part and (runs := self._ticks.runs[earlier:]) and "id" not in part.layout.series[None]:
            span = min(run.page_starts[0] for run in runs), max(run.last for run in runs)
            self._tapes.append(merging.Tape(*span, part.table.name, ticked))
        if n_signed and part:
            self.findings.warnings.append(
                f"{part.table.name}: {n_signed:,} negative prices were dropped; if they are real, "
                "use --returns difference"
            )

    def _add_bars(self, batches: Iterable[Records], index: int, part: Part) -> None:
        for number, records in enumerate(batches):
            if self._returns == "simple":
                records = self._screen_signs(records, part)
            self._bars.add(records, (index, number))
            if not part.holds_volumes:
                self._barred.update(np.flatnonzero(np.bincount(records["symbol"])).tolist())

    def _screen_signs(self, records: Records, part: Part) -> Records:
        records["low"][records["low"] < 0] = np.nan
        wrong = records["close"] <= 0
        if not wrong.any():
            return records
        first, skip = records[wrong.argmax()], self._settings.skip_bad_rows
        message = (
            f"{part.table.place(first['line'])}: {self._symbols.names[first['symbol']]} is "
            f"{first['close']:g}, and a simple return needs a positive price; for yields, spreads "
            "and prices that cross zero use --returns difference"
        )
        if not skip:
            self.findings.not_positive = self.findings.not_positive or (
                f"{message}, or drop such values with --skip-bad-rows"
            )
            return records
        if not self.findings.counters["invalid_price"]:
            self.findings.warnings.append(f"dropped prices, the first at {message}")
        self.findings.count("invalid_price", wrong.sum())
        return records[~wrong]

    def _reporting(self, batches: Iterator[Records], source: Source | None) -> Iterator[Records]:
        for records in batches:
            yield records
            if self._on_progress and source:
                done = self._bytes_before[source] + source.share_read * source.packed_size
                self._on_progress(done / max(self._bytes_in_all, 1))

    def _note_empty_columns(self, parts: Sequence[Part]) -> None:
        named = {number for p in parts if not p.holds_volumes for number in p.numbers.values()}
        if empty := sorted(named - self._barred - self._ticked - {NOT_WANTED}):
            listed = ", ".join(self._symbols.names[number] for number in empty[:20])
            self.findings.warnings.append(f"left out for having no prices: {listed}")

    def _order(self, priced: set[int]) -> tuple[tuple[str, ...], list[int], Ints]:
        """The panel's symbols, their numbers, and each number's column in the panel."""
        order = self._symbols.in_order(priced)
        if not order:
            raise InputError("; ".join(["the input holds no prices", *self.findings.warnings[:1]]))
        places = np.full(len(self._symbols.names), -1)
        places[order] = range(len(order))
        return tuple(self._symbols.names[number] for number in order), order, places

    def _from_ticks(self) -> Panel:
        names, _, places = self._order(self._ticked)
        if not self._settings.bar:
            self.findings.notes.append("ticks make bars of 1m (--bar)")
        size = self._settings.bar or MINUTE
        return Panel(names, size, self._tick_chunks(places, size), from_ticks=True)

    def _tick_chunks(self, places: Ints, size: int) -> Iterator[Records]:
        return merging.bars_from_ticks(
            self._ticks, places, size, self._settings, self._returns, self.findings
        )

    def _from_recordings(self, sources: Sequence[Source]) -> Panel:
        recordings = captures.Recordings(sources, self._symbols, self.findings)
        own, size = recordings.bar_size, self._settings.bar or recordings.bar_size
        if size % own:
            self._add_ticks(recordings.tick_records(), 0)
            return self._from_ticks()
        names, order, _ = self._order(set(recordings.numbers.tolist()) - {NOT_WANTED})
        chunks = self._reshaped(recordings.chunks(order), own, size if size > own else None)
        return Panel(names, size, chunks, from_ticks=True)

    def _from_bars(self, parts: Sequence[Part]) -> Panel:
        names, _, places = self._order(self._barred | self._ticked)
        own, size = self._bar_sizes(parts)
        roles = {role for p in parts for series in p.layout.series.values() for role in series}
        roles |= {"volume"} if any(part.holds_volumes for part in parts) else set()
        measures = ["close", *(name for name in ("volume", "high", "low") if name in roles)]
        if self._ticked and own:
            self._add_tick_bars(parts, size or own)
        self._refuse_far_future(parts)
        names_met, choice = self._symbols.names, self._settings.duplicates
        chunks: Iterable[Records] = (
            chunk
            for window in self._bars.windows()
            for chunk in merging.dense_chunks(
                merging.without_duplicates(window, parts, names_met, choice, self.findings),
                places,
                measures,
            )
        )
        dated = all(part.dated for part in parts if part.first_time is not None)
        chunks = self._reshaped(chunks, own, size) if own else chunks
        return Panel(names, size or own, chunks, dated and not (size or DAY) % DAY)

    def _add_tick_bars(self, parts: Sequence[Part], size: int) -> None:
        index = next(index for index, part in enumerate(parts) if part.layout.is_ticks)
        numbers = sorted(self._ticked)
        places = np.full(len(self._symbols.names), -1)
        places[numbers] = range(len(numbers))
        for chunk in self._tick_chunks(places, size):
            self._bars.add(merging.as_records(chunk, numbers, index), (index, 0))

    def _bar_sizes(self, parts: Sequence[Part]) -> tuple[int | None, int | None]:
        """The files' own bar size, and the one to resample to, if any."""
        if not parts[0].layout.timed:
            return None, None
        asked, rows = self._settings.bar, Counter[int]()
        for part in parts:
            if part.bar_size and not part.holds_volumes:
                rows[part.bar_size] += part.description.rows
        if not rows:
            return asked or DAY, None
        sizes = sorted(rows)
        if asked and asked < sizes[-1]:
            coarse = next(part for part in parts if part.bar_size == sizes[-1])
            if coarse.dated or min(coarse.spacing.steps, default=sizes[-1]) > asked:
                raise InputError(
                    f"--bar {format_duration(asked)} is shorter than the bars of "
                    f"{coarse.table.name}, which are {format_duration(sizes[-1])}"
                )
        if len(sizes) > 1 and not asked:
            listed = " and ".join(map(format_duration, sizes))
            self.findings.warnings.append(
                f"the files have bars of {listed}; all become the longest"
            )
            asked = sizes[-1]
        return min(sizes[0], asked or sizes[0]), asked

    def _refuse_far_future(self, parts: Sequence[Part]) -> None:
        """A last bar that comes longer after the rest than they span has a wrong date."""
        first = min(int(run.page_starts[0]) for run in self._bars.runs)
        [last] = self._bars.newest()
        time = int(last["time"])
        for previous in self._bars.newest(before=time)["time"].tolist():
            span = previous - first
            if parts[0].layout.timed and span and time - previous > max(span, 2 * 366 * DAY):
                cause = f"the date {format_time(time - 1)[:10]} is far in the future of the rest"
                parts[last["part"]].reject(last["line"], cause)
                self._bars.stop = time

    def _reshaped(self, chunks: Iterable[Records], own: int, size: int | None) -> Iterable[Records]:
        if self._hours:
            chunks = within_hours(chunks, own, self._hours, self.findings)
        return resample(chunks, own, size, self._hours) if size else chunks

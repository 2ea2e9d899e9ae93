"""One table's rows, decoded into records of a time, a symbol and a price."""

from collections.abc import Iterator
from datetime import tzinfo
from typing import Any

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.errors import InputError
from craft_stream.files.assemble.spool import BAR, TICK, Records
from craft_stream.files.findings import Description, Findings
from craft_stream.files.formats.sources import Source
from craft_stream.files.formats.tables import Block, Labels, Table, quoted, text_of
from craft_stream.files.layout.detect import Layout
from craft_stream.files.layout.price_columns import Series
from craft_stream.files.layout.symbols import NOT_WANTED, Symbols
from craft_stream.files.rows.bad_rows import Fault, Screen
from craft_stream.files.rows.numbers import read_numbers
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times import local_time
from craft_stream.files.times.spacing import Spacing
from craft_stream.files.times.time_text import NAIVE, Stamps
from craft_stream.files.times.zones import find_zone
from craft_stream.market.ticks import NO_ID
from craft_stream.market.times import DAY, MILLISECOND, MINUTE, SECOND


class Part:
    """The records' times are as stamped. Moving them to the close needs the whole file."""

    def __init__(self, source: Source | None, table: Table, layout: Layout) -> None:
        self.source, self.table, self.layout = source, table, layout
        self.description = Description(table.name, table.describe(), layout.shape)
        self.holds_volumes = bool(source and source.volumes_of)
        self.numbers: dict[str | None, int] = {}
        """Each series' symbol, unless the rows name it."""
        self.symbol: str | None = None
        """What a sheet's title or the caller names the only series."""
        self.bar_size: int | None = None
        self.dated = False
        """Each stamp stands for a whole day."""
        self.spacing = Spacing()
        self.direction = 0
        """1 for oldest first, -1 for newest first."""
        self.first_time: int | None = None
        self.first_offset = NAIVE
        self.first_lead = 0
        """Of the first row's clock over UTC."""
        self.all_midnight = True
        self.zone: tzinfo | None = None
        self._rows_seen = 0
        self._quotes: dict[tuple[str, int], float] = {}

    def records(
        self, index: int, symbols: Symbols, settings: ReadSettings, findings: Findings
    ) -> Iterator[Records]:
        layout, timing = self.layout, self.layout.timing
        if timing and layout.timed and not timing.date_only:
            given = find_zone(settings.timezone) if settings.timezone else None
            self.zone = timing.zone or given or layout.assumed_zone
            if timing.clock.zone_name and not self.zone:
                zone = quoted(timing.clock.zone_name)
                raise InputError(f"{self.table.name}: the zone {zone} is unclear; give --timezone")
        screen = Screen(self.table, layout, settings.skip_bad_rows, findings)
        self.reject = screen.reject
        doubtful = []
        for block in self.table.blocks(layout.request()):
            records, doubt, lines = self._decode(block, symbols, screen, findings)
            if not layout.is_ticks:
                records["part"], records["line"] = index, lines
            if doubt.any():
                doubtful.append([column[doubt > 0] for column in (records, doubt, lines)])
                records = records[doubt == 0]
            yield records[:: self.direction or 1]
        screen.finish(self.description.assumptions.append)
        if doubtful:
            yield self._settle_repeated_hours(doubtful, settings.repeated_hour)

    def _settle_repeated_hours(self, doubtful: list[list[Any]], choice: str | None) -> Records:
        columns = zip(*doubtful, strict=True)
        records, doubt, lines = (np.concatenate(own)[:: self.direction or 1] for own in columns)
        records["time"] += doubt * local_time.second_pass(
            records["time"],
            records["symbol"],
            self.layout.is_ticks,
            choice,
            lambda position: self.table.place(lines[position]),
        )
        return records

    def _decode(
        self, block: Block, symbols: Symbols, screen: Screen, findings: Findings
    ) -> tuple[Records, Ints, Ints]:
        layout, faults = self.layout, list[Fault]()
        stamps = self._stamps(block)
        times, doubt = local_time.to_utc(stamps, self.zone)
        if timing := layout.timing:
            column = timing.column
            if timing.time_of_day is not None and not stamps.valid.all():
                dates = timing.clock.read(block.columns[column]).valid
                faults.append((dates & ~stamps.valid, timing.time_of_day, "is not a time of day"))
            faults.append((~stamps.valid, column, f"is not one of its {timing.clock.describe()}"))
            faults.append((doubt < 0, column, f"never came in {self.zone}: the clocks skipped it"))
            if timing.date_only:
                faults.append((times % DAY != 0, column, "has a time, unlike the dates above"))
            if timing.is_end:
                times = _whole_close(times, stamps.valid)
        labels = self._labels(block, faults)
        wanted = {key: s for key, s in layout.series.items() if self.numbers.get(key) != NOT_WANTED}
        values = {key: self._values(block, series, faults) for key, series in wanted.items()}
        good = screen.good_rows(block, faults)
        owners = None if labels is None else _numbered(labels, good, symbols)
        self.description.rows += (n_good := int(np.count_nonzero(good)))
        if not layout.timing:
            times = self._rows_seen + np.cumsum(good)
            self._rows_seen += n_good
        self._observe(stamps, times, good, owners, block, findings)
        if owners is not None:
            findings.count("other_symbol", int(np.count_nonzero(good & (owners == NOT_WANTED))))
            good &= owners != NOT_WANTED
        rows: Any = slice(None) if good.all() else np.flatnonzero(good)
        # A row of records for each row of the table, so that the order of the rows is kept.
        records = np.zeros((len(times[rows]), len(values)), TICK if layout.is_ticks else BAR)
        records["time"] = times[rows, None]
        for position, (key, own) in enumerate(values.items()):
            target = records[:, position]
            target["symbol"] = self.numbers[key] if owners is None else owners[rows]
            self._fill(target, {role: column[rows] for role, column in own.items()})
        doubt, lines = doubt[rows], block.lines[rows]
        if len(values) != 1:
            doubt, lines = doubt.repeat(len(values)), lines.repeat(len(values))
        if layout.is_ticks:
            return records.ravel(), doubt, lines
        known = ~np.isnan(records["volume" if self.holds_volumes else "close"])
        if not self.holds_volumes and values:
            findings.count("row_without_price", (~known.any(axis=1)).sum())
        return records[known], doubt[known.ravel()], lines[known.ravel()]

    def _stamps(self, block: Block) -> Stamps:
        if self.layout.timing:
            return self.layout.timing.read(block.columns)
        count = len(block.lines)
        return Stamps(np.zeros(count, np.int64), np.full(count, NAIVE), np.ones(count, bool))

    def _labels(self, block: Block, faults: list[Fault]) -> Labels | None:
        if (column := self.layout.symbol) is None:
            return None
        cells = block.columns[column]
        if not isinstance(cells, Labels):
            codes: dict[Any, int] = {}
            coded = [codes.setdefault(cell, len(codes)) for cell in cells]
            cells = Labels(np.array(coded), list(codes))
        labels = Labels(cells.codes, [text_of(text) for text in cells.texts])
        blank = np.array([not text for text in labels.texts]).take(labels.codes)
        faults.append((blank, column, "is not a symbol"))
        return labels

    def _values(self, block: Block, series: Series, faults: list[Fault]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for role, column in series.items():
            cells, comma = block.columns[column], self.layout.decimal_commas[column]
            if role == "id":
                values[role] = _ids(cells)
                continue
            values[role], unreadable = read_numbers(cells, comma)
            mark = " with a decimal comma" if comma else ""
            faults.append((unreadable, column, f"is not a number{mark}"))
            if not self.layout.is_ticks:
                faults.append((np.isinf(values[role]), column, "is not a finite number"))
            if role == "volume" or self.holds_volumes:
                # Some venues sign a trade's size by its side.
                values[role] = np.abs(values[role])
            elif self.layout.price_divisor != 1:
                undefined = values[role] > 9e18
                values[role] = np.where(undefined, np.nan, values[role] / self.layout.price_divisor)
        return values

    def _fill(self, target: Records, values: dict[str, Any]) -> None:
        if "bid" in values:
            bid, ask = (self._standing(side, values, target["symbol"]) for side in ("bid", "ask"))
            with np.errstate(all="ignore"):
                # A side of zero means that there is no quote.
                close = np.where((bid == 0) != (ask == 0), np.nan, bid / 2 + ask / 2)
        else:
            close = values["close" if "close" in values else "price"]
        target["close"] = np.nan if self.holds_volumes else close
        target["volume"] = close if self.holds_volumes else values.get("volume", np.nan)
        if self.layout.is_ticks:
            target["id"] = values.get("id", NO_ID)
            return
        with np.errstate(all="ignore"):
            adjustment = close / values["unadjusted"] if "unadjusted" in values else 1.0
            for role, bound in (("high", np.maximum), ("low", np.minimum)):
                extreme = values.get(role, np.nan) * adjustment
                # Vendors write 0 for a high or a low that they do not have.
                known = np.isfinite(extreme) & (extreme != 0)
                target[role] = np.where(known, bound(extreme, close), np.nan)

    def _standing(self, side: str, values: dict[str, Any], owners: Ints) -> Floats:
        """Tick files may leave a side of the quote empty when it has not changed."""
        prices: Floats = values[side]
        if not self.layout.is_ticks or self.direction < 0:
            return prices
        prices = prices.copy()
        for owner in np.unique(owners).tolist():
            rows = np.flatnonzero(owners == owner)
            own = np.append(self._quotes.get((side, owner), np.nan), prices[rows])
            own = own[np.maximum.accumulate(np.arange(len(own)) * ~np.isnan(own))]
            prices[rows], self._quotes[side, owner] = own[1:], own[-1]
        return prices

    def _observe(
        self,
        stamps: Stamps,
        times: Ints,
        good: Bools,
        owners: Ints | None,
        block: Block,
        findings: Findings,
    ) -> None:
        if not good.all():
            times, owners = times[good], None if owners is None else owners[good]
        if not len(times):
            return
        if self.first_time is None:
            self.first_time, self.first_offset = int(times[0]), int(stamps.offset[good][0])
            self.first_lead = int(stamps.local[good][0]) - self.first_time
        steps = np.diff(times)
        if not self.direction:
            within = steps if owners is None else steps[owners[1:] == owners[:-1]]
            self.direction = int(np.sign(np.sign(within).sum() or np.sign(steps).sum()))
        if self.layout.is_ticks:
            findings.count("out_of_order", int(np.count_nonzero(steps * (self.direction or 1) < 0)))
            if not self.zone and self.first_offset == NAIVE:
                lines = block.lines[good][:: self.direction or 1]
                local_time.refuse_unzoned_repeat(
                    times[:: self.direction or 1], lambda at: self.table.place(lines[at])
                )
        else:
            self.all_midnight &= not (stamps.local[good] % DAY).any()
            self.spacing.observe(times, owners)


def _numbered(labels: Labels, good: Bools, symbols: Symbols) -> Ints:
    numbers = np.full(len(labels.texts), NOT_WANTED)
    met = labels.codes if good.all() else labels.codes[good]
    for code in np.flatnonzero(np.bincount(met)).tolist():
        numbers[code] = symbols.number(labels.texts[code], from_rows=True)
    return numbers.take(labels.codes)


def _ids(cells: Any) -> Ints:
    if isinstance(cells, np.ndarray):
        return cells
    texts = map(text_of, cells)
    return np.array([int(text) if text.isdecimal() and len(text) < 19 else NO_ID for text in texts])


def _whole_close(times: Ints, valid: Bools) -> Ints:
    """A close time is often the last instant of its bar, as in 09:59:59.999 or 09:59:59."""
    if (times[valid] % MINUTE == MINUTE - SECOND).all():
        return times + SECOND
    return np.where(times % SECOND >= SECOND - MILLISECOND, (times // SECOND + 1) * SECOND, times)

"""One table's rows, decoded into records of a time, a symbol and a price."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import read_numbers
from craft_stream.files.formats.raw_table import Block, text_of
from craft_stream.files.layout.input_tables import InputTable, SeriesNumbers
from craft_stream.files.layout.price_columns import Series
from craft_stream.files.layout.returns import growth, how_to_give_returns, without_missing_codes
from craft_stream.files.layout.symbols import NOT_WANTED, SymbolIndex
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.bad_rows import Fault, RowFilter
from craft_stream.files.rows.parsed_table import ParsedTable
from craft_stream.files.rows.records import BAR, TICK, Records
from craft_stream.files.rows.row_symbols import RowSymbols
from craft_stream.files.rows.row_times import RowTimes
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.zones import second_pass
from craft_stream.market.ticks import NO_ID

_MISSING_LETTER = re.compile(r"\.?[A-Z]")
"""How SAS, and so CRSP, says why a return is missing."""
_UNDEFINED_FROM = 9e18
"""Where prices are whole numbers, the largest 64-bit integer stands for none."""


class _Decoded(NamedTuple):
    """Records, with the line of each and its ``BlockTimes.doubt``."""

    records: Records
    doubt: Ints
    lines: Ints

    def pick(self, rows: Any) -> "_Decoded":
        return _Decoded(self.records[rows], self.doubt[rows], self.lines[rows])


class TableDecoder:
    """Read ``records`` to the end, and then take the ``result``.

    The records' times are as stamped, since moving them to the close needs the whole table.
    """

    def __init__(
        self,
        input_table: InputTable,
        numbers: SeriesNumbers,
        symbols: SymbolIndex,
        settings: ReadSettings,
        report: ReadReport,
    ) -> None:
        self._table = input_table.table
        self._layout = input_table.layout
        self._holds_volumes = input_table.holds_volumes
        self._numbers = numbers
        self._symbols = RowSymbols(self._layout, symbols)
        self._settings = settings
        self._report = report
        self._times = RowTimes(self._table, self._layout, settings.timezone, report)
        self._filter = RowFilter(self._table, self._layout, settings.skip_bad_rows, report)
        self._n_rows = 0
        self._last_quotes: dict[tuple[str, int], float] = {}

    @property
    def newest_first(self) -> bool:
        return self._times.direction < 0

    def records(self) -> Iterator[Records]:
        """Batches, each oldest first. Rows in a repeated hour are held back for the last."""
        doubtful = []
        for block in self._table.blocks(self._layout.request()):
            decoded = self._decode(block)
            if not self._layout.is_ticks:
                decoded.records["line"] = decoded.lines
            if decoded.doubt.any():
                doubtful.append(decoded.pick(decoded.doubt > 0))
                decoded = decoded.pick(decoded.doubt == 0)
            yield decoded.records[self._times.oldest_first]
        if doubtful:
            yield self._settle_repeated_hours(doubtful)

    def result(self) -> ParsedTable:
        return ParsedTable(
            table=self._table,
            layout=self._layout,
            holds_volumes=self._holds_volumes,
            n_rows=self._n_rows,
            footer_line=self._filter.footer_line,
            naive=self._times.naive,
            zone=self._times.zone,
            stamps=self._times.bar_stamps(),
        )

    def _settle_repeated_hours(self, doubtful: list[_Decoded]) -> Records:
        joined = _Decoded(*map(np.concatenate, zip(*doubtful, strict=True)))
        records, doubt, lines = joined.pick(self._times.oldest_first)
        is_second = second_pass(
            records["time"],
            records["symbol"],
            self._layout.is_ticks,
            self._settings.repeated_hour,
            self._times.placer(lines),
        )
        records["time"][is_second] += doubt[is_second]
        return records

    def _decode(self, block: Block) -> _Decoded:
        faults: list[Fault] = []
        symbol_faults: list[Fault] = []
        labels = self._symbols.read(block, symbol_faults)
        times = self._times.read(block, labels, faults)
        faults += symbol_faults
        values = {
            key: self._values(block, series, faults)
            for key, series in self._layout.series.items()
            if self._numbers.get(key) != NOT_WANTED
        }
        good = self._filter.good_rows(block, faults)
        row_symbols = None if labels is None else self._symbols.numbers(labels, good)
        if not self._layout.time_column:
            times = times._replace(utc=self._n_rows + np.cumsum(good))
        self._n_rows += int(np.count_nonzero(good))
        if labels is None or self._layout.is_ticks:
            self._times.observe(block, times, good, row_symbols)
        else:
            self._times.observe(block, times, good, self._symbols.series(labels))
        if row_symbols is not None:
            unwanted = good & (row_symbols == NOT_WANTED)
            self._report.count("other_symbol", int(np.count_nonzero(unwanted)))
            good &= ~unwanted
        rows: Any = slice(None) if good.all() else np.flatnonzero(good)
        utc = times.utc[rows]
        # A row of records for each row of the table, so that the order of the rows is kept.
        records = np.zeros((len(utc), len(values)), TICK if self._layout.is_ticks else BAR)
        records["time"] = utc[:, None]
        for position, (key, own) in enumerate(values.items()):
            target = records[:, position]
            target["symbol"] = self._numbers[key] if row_symbols is None else row_symbols[rows]
            self._fill(target, {role: column[rows] for role, column in own.items()})
        return self._flattened(records, times.doubt[rows], block.lines[rows])

    def _flattened(self, records: Records, doubt: Ints, lines: Ints) -> _Decoded:
        """Records by row and series as one list, without the bars that have no price."""
        n_series = records.shape[1]
        if n_series != 1:
            doubt = doubt.repeat(n_series)
            lines = lines.repeat(n_series)
        decoded = _Decoded(records.ravel(), doubt, lines)
        if self._layout.is_ticks:
            # With a column per symbol, an empty cell is no trade.
            return decoded if n_series == 1 else decoded.pick(~np.isnan(decoded.records["close"]))
        known = ~np.isnan(records["volume" if self._holds_volumes else "close"])
        if n_series and not self._holds_volumes:
            self._report.count("row_without_price", (~known.any(axis=1)).sum())
        return decoded.pick(known.ravel())

    def _values(self, block: Block, series: Series, faults: list[Fault]) -> dict[str, Any]:
        """One series' columns as numbers, by role."""
        layout = self._layout
        values: dict[str, Any] = {}
        for role, column in series.items():
            if role == "id":
                values[role] = _ids(block.columns[column])
                continue
            comma = layout.decimal_commas[column]
            numbers, unreadable = read_numbers(block.columns[column], comma)
            if role == "close" and self._settings.has_returns and not self._holds_volumes:
                numbers, unreadable = self._returns(block, column, numbers, unreadable, faults)
            mark = " with a decimal comma" if comma else ""
            faults.append(Fault(unreadable, column, f"is not a number{mark}"))
            if not layout.is_ticks:
                faults.append(Fault(np.isinf(numbers), column, "is not a finite number"))
            if role == "volume" or self._holds_volumes:
                # Some venues sign a trade's size by its side.
                numbers = np.abs(numbers)
            elif layout.price_divisor != 1:
                undefined = numbers > _UNDEFINED_FROM
                numbers = np.where(undefined, np.nan, numbers / layout.price_divisor)
            elif layout.sign_is_a_flag:
                numbers = np.where(numbers == 0, np.nan, np.abs(numbers))
            values[role] = numbers
        return values

    def _returns(
        self, block: Block, column: int, numbers: Floats, unreadable: Bools, faults: list[Fault]
    ) -> tuple[Floats, Bools]:
        """The returns in the unit of ``--values``, and the cells that are still unreadable."""
        values = str(self._settings.values)
        numbers = without_missing_codes(numbers, values)
        if column in self._layout.percent_columns and values != "percent":
            numbers = numbers / 100
        cells: Any = block.columns[column]
        for position in np.flatnonzero(unreadable).tolist():
            unreadable[position] = not _MISSING_LETTER.fullmatch(text_of(cells[position]))
        factors = growth(numbers, values)
        # Skipping these would drop just the worst days.
        if (impossible := (factors < 0) & np.isfinite(factors)).any():
            position = int(impossible.argmax())
            raise InputError(
                f"{self._table.place(block.lines[position])}: with --values {values}, "
                f"{numbers[position]:g} is a loss of more than everything; "
                + ("mend it" if values == "percent" else how_to_give_returns(numbers))
            )
        faults.append(Fault(factors == 0, column, "is a total loss, which leaves no price"))
        return numbers, unreadable

    def _fill(self, target: Records, values: dict[str, Any]) -> None:
        if "bid" in values:
            bid = self._standing_quotes("bid", values["bid"], target["symbol"])
            ask = self._standing_quotes("ask", values["ask"], target["symbol"])
            with np.errstate(all="ignore"):
                # A side of zero means that there is no quote.
                close = np.where((bid == 0) != (ask == 0), np.nan, bid / 2 + ask / 2)
        else:
            close = values["close" if "close" in values else "price"]
        target["close"] = np.nan if self._holds_volumes else close
        target["volume"] = close if self._holds_volumes else values.get("volume", np.nan)
        if self._layout.is_ticks:
            target["id"] = values.get("id", NO_ID)
            return
        with np.errstate(all="ignore"):
            adjustment = close / values["unadjusted"] if "unadjusted" in values else 1.0
            for role, bound in (("high", np.maximum), ("low", np.minimum)):
                extreme = values.get(role, np.nan) * adjustment
                # Vendors write 0 for a high or a low that they do not have.
                known = np.isfinite(extreme) & (extreme != 0)
                target[role] = np.where(known, bound(extreme, close), np.nan)

    def _standing_quotes(self, side: str, prices: Floats, symbols: Ints) -> Floats:
        """Tick files may leave a side of the quote empty when it has not changed."""
        if not self._layout.is_ticks or self.newest_first:
            return prices
        prices = prices.copy()
        for symbol in np.unique(symbols).tolist():
            rows = np.flatnonzero(symbols == symbol)
            own = np.append(self._last_quotes.get((side, symbol), np.nan), prices[rows])
            quoted_at = np.where(np.isnan(own), 0, np.arange(len(own)))
            own = own[np.maximum.accumulate(quoted_at)]
            prices[rows] = own[1:]
            self._last_quotes[side, symbol] = own[-1]
        return prices


def _ids(cells: Any) -> Ints:
    if isinstance(cells, np.ndarray):
        return cells
    texts = map(text_of, cells)
    return np.array([int(text) if text.isdecimal() and len(text) < 19 else NO_ID for text in texts])

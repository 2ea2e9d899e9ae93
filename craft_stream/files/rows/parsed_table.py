"""What is known of a table once its rows have been read."""

from dataclasses import dataclass, field
from datetime import tzinfo
from itertools import islice

from craft_stream.files.formats.raw_table import RawTable
from craft_stream.files.layout.table_layout import Layout
from craft_stream.files.read_report import TableDescription
from craft_stream.files.times.bar_close import BarCloses, BarStamps

_SYMBOLS_NAMED = 3


@dataclass(frozen=True)
class ParsedTable:
    table: RawTable
    layout: Layout
    holds_volumes: bool
    n_rows: int
    footer_line: int | None
    naive: bool
    """Its times are written with no offset from UTC."""
    zone: tzinfo | None
    """In which such times were read."""
    stamps: BarStamps | None
    """None unless it has rows of bars with times."""
    closes: BarCloses = field(default_factory=BarCloses)

    def describe(self) -> TableDescription:
        time_column = self.layout.time_column
        times = time_column.format.describe() if time_column else "none: rows are counted"
        if time_column and time_column.time_of_day is not None:
            times += ", and times of day"
        return TableDescription(
            file=self.table.name,
            format=self.table.describe(),
            layout=self._shape(),
            columns=self._columns(),
            times=times,
            timezone=self._zone_name(),
            rows=self.n_rows,
            assumptions=self._assumptions(),
        )

    def warnings(self, has_foreign_symbols: bool) -> list[str]:
        found = [self.table.warning, *self.layout.warnings, self.closes.warning]
        guess = self.table.guessed_encoding()
        if guess and guess.doubtful and has_foreign_symbols:
            found.append(
                f"is not UTF-8, and was read as {guess.code_page}; if its symbols look wrong, name "
                "its --encoding, such as gbk, big5, cp932, cp949, cp1250 or cp1251"
            )
        return list(filter(None, found))

    def guess(self) -> str | None:
        """What was read, if the layout is a guess."""
        layout = self.layout
        if not layout.guess:
            return None
        columns = {"time": layout.time_column.column} if layout.time_column else {}
        if layout.symbol is not None:
            columns["symbol"] = layout.symbol
        if len(layout.series) == 1 and None in layout.series:
            columns |= layout.first_series
        else:
            for key, series in islice(layout.series.items(), _SYMBOLS_NAMED):
                columns[str(key)] = next(iter(series.values()))
        listed = ", ".join(f"{role} in column {column + 1}" for role, column in columns.items())
        more = ", and so on" if len(layout.series) > _SYMBOLS_NAMED else ""
        shape = "closes" if layout.shape == "wide" else layout.shape
        return f"{self.table.name} as {shape}, with {listed}{more} (a guess: {layout.guess})"

    @property
    def has_times_of_day(self) -> bool:
        return self.layout.timed and not self.closes.dated

    def _shape(self) -> str:
        if self.holds_volumes:
            return "volumes"
        is_long = self.layout.symbol is not None and not self.layout.is_ticks
        return f"long {self.layout.shape}" if is_long else self.layout.shape

    def _columns(self) -> dict[str, str]:
        layout = self.layout
        columns = {}
        if layout.time_column:
            names = (layout.names[column] for column in layout.time_column.cell_types)
            columns["time"] = " + ".join(name or "(unnamed)" for name in names)
        if layout.symbol is not None:
            columns["symbol"] = " + ".join(layout.names[at] for at in layout.symbol_columns)
        if layout.shape != "wide":
            for role, column in layout.first_series.items():
                if role != "unadjusted":
                    columns[role] = layout.names[column]
        return columns

    def _zone_name(self) -> str:
        if not self.has_times_of_day:
            return ""
        if self.naive:
            return str(self.zone or "UTC")
        return "UTC" if self._has_epochs() else "as written"

    def _has_epochs(self) -> bool:
        return bool(self.layout.time_column and self.layout.time_column.format.kind == "epoch")

    def _assumptions(self) -> list[str]:
        layout = self.layout
        found = []
        if self.footer_line is not None:
            start = f"{self.table.unit} {self.footer_line}"
            found.append(f"what follows the data, from {start}, is a footer")
        found += layout.assumptions
        if guess := self.table.guessed_encoding():
            found.append(f"the text is in {guess.code_page} (--encoding)")
        if self.closes.assumption:
            found.append(self.closes.assumption)
        if live := self.closes.live_lines:
            found.append(f"{self.table.unit} {min(live)} is a live price within the bar before it")
        if timed := self.closes.restamped:
            found.append(f"{self.table.unit} {min(timed)} has a time, and may be an unfinished day")
        if "unadjusted" in layout.first_series:
            found.append("the adjusted close is used, and scales the high and low")
        if "bid" in layout.first_series:
            found.append("the price is midway between the bid and the ask")
        if self.has_times_of_day and self.naive:
            if not self.zone:
                found.append("times have no zone, and are UTC (--timezone)")
            elif self.zone is layout.assumed_zone:
                found.append("times are UTC-5, as HistData's are (--timezone)")
        if self._has_epochs() and layout.time_column and layout.time_column.format.precision:
            found.append("a spreadsheet rounded the epochs; each is put on its day")
        return found

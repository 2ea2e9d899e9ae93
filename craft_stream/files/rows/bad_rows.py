"""Sorting a block's rows into good ones, bad ones, and those that are no data at all."""

import re
from collections.abc import Callable

import numpy as np

from craft_stream.arrays import Bools
from craft_stream.errors import InputError
from craft_stream.files.findings import Findings
from craft_stream.files.formats.tables import Block, Table, quoted
from craft_stream.files.layout.detect import Layout
from craft_stream.files.rows.numbers import Kind, kind_of

Fault = tuple[Bools, int, str]
"""The rows that have it, the column, and what is wrong with the cell."""

_FOOTER_LINES = 100
_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|gesamt|average|avg|mean|median|min|max|count|highest|"
    r"lowest|difference|moyenne|mittelwert|durchschnitt|rows|records)\b",
    re.IGNORECASE,
)


class Screen:
    def __init__(self, table: Table, layout: Layout, skip_bad: bool, findings: Findings) -> None:
        self._table, self._layout = table, layout
        self._skip_bad, self._findings = skip_bad, findings
        self._used = list(layout.request().columns)
        self._values = [at for series in layout.series.values() for at in series.values()]
        optional = set() if layout.is_ticks else {s.get("volume") for s in layout.series.values()}
        self._least_cells = max(set(self._used) - optional) + 1
        self._headers = {_folded(row) for row in layout.header_rows}
        self._footer: list[tuple[int, str]] = []
        """Rows that are a footer if no data follows, with what is wrong with them otherwise."""

    def good_rows(self, block: Block, faults: list[Fault]) -> Bools:
        good = np.ones(len(block.lines), bool)
        for rows, _, _ in faults:
            good &= ~rows
        misshapen = {at: cause for at in block.ragged if (cause := self._misshapen(block, at))}
        good[list(misshapen)] = False
        last_good = len(good) - 1 - int(good[::-1].argmax()) if good.any() else -1
        if last_good >= 0:
            self._data_follows()
        for position in np.flatnonzero(~good).tolist():
            cells = block.texts(position)
            cells += [""] * (self._layout.width - len(cells))
            line = int(block.lines[position])
            cause = misshapen.get(position) or self._explain(cells, faults, position)
            if _folded(cells) in self._headers:
                self._findings.count("repeated_header")
            elif self._is_vacant(cells) and position not in misshapen:
                continue
            elif position > last_good and self._may_be_footer(cells):
                self._footer.append((line, cause))
            else:
                self._data_follows()
                self.reject(line, cause)
        return good

    def finish(self, note: Callable[[str], None]) -> None:
        if self._footer:
            note(
                f"what follows the data, from {self._table.unit} {self._footer[0][0]}, is a footer"
            )

    def reject(self, line: int, cause: str) -> None:
        message = f"{self._table.place(line)}: {cause}"
        if not self._skip_bad:
            raise InputError(f"{message}; mend the row, or pass --skip-bad-rows")
        if not self._findings.counters["bad_row"]:
            self._findings.warnings.append(f"skipped bad rows, the first at {message}")
        self._findings.count("bad_row")

    def _data_follows(self) -> None:
        rows, self._footer = self._footer, []
        for line, cause in rows:
            self.reject(line, cause)

    def _misshapen(self, block: Block, position: int) -> str | None:
        cells, named = block.texts(position), len(self._layout.names)
        if self._table.is_grid or (len(cells) >= self._least_cells and not any(cells[named:])):
            return None
        if cells[0] == "not JSON":
            return "not a JSON record like the others"
        return f"the row has {len(cells)} cells, not {named}"

    def _explain(self, cells: list[str], faults: list[Fault], position: int) -> str:
        column, wrong = next((column, wrong) for rows, column, wrong in faults if rows[position])
        name = self._layout.names[column]
        return f"{quoted(cells[column])} in the column {quoted(name or str(column + 1))} {wrong}"

    def _is_vacant(self, cells: list[str]) -> bool:
        return all(kind_of(cells[column]) is Kind.MISSING for column in self._used)

    def _may_be_footer(self, cells: list[str]) -> bool:
        if len(self._footer) >= _FOOTER_LINES:
            return False
        timing = self._layout.timing
        time = cells[timing.column] if timing else next(filter(None, cells), "")
        if kind_of(time) in (Kind.TIME, Kind.NUMBER) or re.fullmatch(r"\d[-\d/:.TZ ]*", time):
            # A spreadsheet sums epochs as gladly as prices.
            return cells[0].lower().rstrip("s:") == "total"
        has_values = any(kind_of(cells[column]) is Kind.NUMBER for column in self._values)
        is_summary = any(_SUMMARY.match(cell) for cell in cells)
        return cells[0] != "not JSON" and (is_summary or not has_values or bool(self._footer))


def _folded(cells: list[str]) -> str:
    return "\n".join(cells).casefold().rstrip("\n")

"""What was understood, assumed, counted and warned of while the input was read."""

import re
from collections import Counter
from dataclasses import dataclass, field

_PARTICULARS = re.compile(r"'.*'|\d[\d.,]*")


@dataclass
class _Repeats:
    position: int
    first: str
    n_more: int = 0


@dataclass
class TableDescription:
    """How one table was understood."""

    file: str
    format: str
    layout: str
    columns: dict[str, str] = field(default_factory=dict)
    """Column names by role."""
    times: str = ""
    timezone: str = ""
    rows: int = 0
    assumptions: list[str] = field(default_factory=list)


@dataclass
class ReadReport:
    files: list[TableDescription] = field(default_factory=list)
    ticks: int = 0
    counters: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    not_positive: str | None = None
    """Names the first close that has no simple return."""
    adjusted: set[str] = field(default_factory=set)
    """The symbols whose closes are known to be adjusted for splits."""
    guesses: list[str] = field(default_factory=list)
    """What was read from each table whose layout is a guess."""
    _alike: dict[str, _Repeats] = field(default_factory=dict)

    def warn(self, table: str, text: str) -> None:
        """Warnings that differ only in their table and their figures become one line."""
        kind = _PARTICULARS.sub("", text)
        if kind not in self._alike:
            self._alike[kind] = _Repeats(len(self.warnings), f"{table}: {text}")
            self.warnings.append(f"{table}: {text}")
            return
        repeats = self._alike[kind]
        repeats.n_more += 1
        self.warnings[repeats.position] = f"{repeats.first} (likewise in {repeats.n_more:,} more)"

    def count(self, cause: str, number: int = 1) -> None:
        if number:
            self.counters[cause] += int(number)

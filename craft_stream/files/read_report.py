"""What was understood, assumed, counted and warned of while the input was read."""

from collections import Counter
from dataclasses import dataclass, field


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

    def count(self, cause: str, number: int = 1) -> None:
        if number:
            self.counters[cause] += int(number)

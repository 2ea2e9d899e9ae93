"""What ``backtest`` returns."""

import io
from pathlib import Path
from typing import Any

from rich.console import Console, Group

from craft_stream.evaluation import terminal
from craft_stream.evaluation.report import verdict
from craft_stream.evaluation.report.csv_files import write_csv_files
from craft_stream.evaluation.report.html import report_page
from craft_stream.evaluation.scoring.aggregates import Row
from craft_stream.evaluation.scoring.findings import Findings

SCHEMA = 1


class BacktestResult:
    """Tables are lists of dicts, ready for ``pandas.DataFrame``. ``print`` shows the summary."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def verdict(self) -> list[str]:
        return verdict.verdict(self._findings)

    @property
    def summary(self) -> list[Row]:
        """A row for each model and horizon, with the symbols pooled."""
        return self._findings.summary

    @property
    def by_symbol(self) -> list[Row]:
        """A row for each model, horizon and symbol."""
        return self._findings.by_symbol

    @property
    def by_origin(self) -> list[Row]:
        """A row for each model, origin and horizon."""
        return self._findings.by_origin

    @property
    def risk(self) -> list[Row]:
        """Equal-weight VaR and ES with their tests: a row for each model, horizon and level."""
        return self._findings.risk

    @property
    def comparisons(self) -> list[Row]:
        """CRAFT against each baseline, by loss and horizon. No horizon means all together."""
        return self._findings.comparisons

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        findings = self._findings
        return {
            "schema": SCHEMA,
            "verdict": self.verdict,
            "scored": findings.scored,
            "notes": findings.notes,
            "settings": findings.plan.model.model_dump(mode="json"),
            "availability": findings.availability,
            "summary": self.summary,
            "by_symbol": self.by_symbol,
            "risk": self.risk,
            "comparisons": self.comparisons,
        }

    def write_csv(self, folder: str | Path) -> None:
        write_csv_files(self._findings, Path(folder))

    def write_report(self, path: str | Path) -> None:
        """One HTML file that needs no network."""
        Path(path).write_text(report_page(self._findings), encoding="utf-8")

    def __rich__(self) -> Group:
        return terminal.summary(self._findings)

    def __repr__(self) -> str:
        text = io.StringIO()
        Console(file=text, width=100, force_jupyter=False, color_system=None).print(self)
        return text.getvalue().rstrip()

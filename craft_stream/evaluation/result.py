"""What ``backtest`` returns."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console, Group

from craft_stream.errors import InputError
from craft_stream.evaluation.report import terminal, verdict
from craft_stream.evaluation.report.csv_files import write_csv_files
from craft_stream.evaluation.report.figure import var_figure
from craft_stream.evaluation.report.html import report_page
from craft_stream.evaluation.scoring.aggregates import TableRow
from craft_stream.evaluation.scoring.result_tables import ResultTables
from craft_stream.model.notebook import import_pandas

if TYPE_CHECKING:
    import pandas
    from plotly.graph_objects import Figure

SCHEMA = 1


class BacktestResult:
    """Tables are lists of dicts, ready for ``pandas.DataFrame``. ``print`` shows the summary."""

    def __init__(self, results: ResultTables) -> None:
        self._results = results

    @property
    def verdict(self) -> list[str]:
        return verdict.verdict(self._results)

    @property
    def summary(self) -> list[TableRow]:
        """A row for each model and horizon, with the symbols pooled."""
        return self._results.summary

    @property
    def by_symbol(self) -> list[TableRow]:
        """A row for each model, horizon and symbol."""
        return self._results.by_symbol

    @property
    def by_condition(self) -> list[TableRow]:
        """For young symbols, stale ones and the bars of events: a row per model and horizon."""
        return self._results.by_condition

    @property
    def by_origin(self) -> list[TableRow]:
        """A row for each model, origin and horizon."""
        return self._results.by_origin

    @property
    def risk(self) -> list[TableRow]:
        """Equal-weight VaR and ES with their tests: a row for each model, horizon and level."""
        return self._results.risk

    @property
    def comparisons(self) -> list[TableRow]:
        """CRAFT against each baseline, by loss and horizon. No horizon means all together."""
        return self._results.comparisons

    @property
    def rival_summary(self) -> list[TableRow]:
        """As ``summary``, for the rivals that forecast single symbols."""
        return self._results.rival_summary

    @property
    def rival_comparisons(self) -> list[TableRow]:
        """As ``comparisons``, against those rivals."""
        return self._results.rival_comparisons

    @property
    def portfolio_summary(self) -> list[TableRow]:
        """A row for each model, portfolio and horizon, with both tails pooled."""
        return self._results.portfolio_summary

    @property
    def portfolio_risk(self) -> list[TableRow]:
        """VaR and ES with their tests: a row for each model, portfolio, horizon, level and side."""
        return self._results.portfolio_risk

    @property
    def portfolio_by_origin(self) -> list[TableRow]:
        """The loss, VaR and ES behind each row of ``portfolio_risk``, at each origin."""
        return list(self._results.portfolio_by_origin())

    @property
    def portfolio_comparisons(self) -> list[TableRow]:
        """CRAFT against each rival. No portfolio means the standard ones together."""
        return self._results.portfolio_comparisons

    def to_frame(self, table: str = "summary") -> "pandas.DataFrame":
        """One of the tables above, by its name."""
        members = vars(BacktestResult).items()
        tables = [name for name, one in members if isinstance(one, property) and name != "verdict"]
        if table not in tables:
            raise InputError(f"there is no table {table!r}; there are {', '.join(tables)}")
        return import_pandas().DataFrame(getattr(self, table))

    def plot(self, portfolio: str | None = None, horizon: int | None = None) -> "Figure":
        """A portfolio's P&L against its VaR. Default: the first one, at its first horizon."""
        return var_figure(self.portfolio_by_origin, portfolio, horizon)

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        results = self._results
        return {
            "schema": SCHEMA,
            "verdict": self.verdict,
            "scored": results.scored,
            "notes": results.notes,
            "settings": results.plan.model.model_dump(mode="json"),
            "availability": results.availability,
            "summary": self.summary,
            "by_symbol": self.by_symbol,
            "by_condition": self.by_condition,
            "risk": self.risk,
            "comparisons": self.comparisons,
            "rival_availability": results.rival_availability,
            "rival_summary": self.rival_summary,
            "rival_comparisons": self.rival_comparisons,
            "portfolio_summary": self.portfolio_summary,
            "portfolio_risk": self.portfolio_risk,
            "portfolio_comparisons": self.portfolio_comparisons,
        }

    def write_csv(self, folder: str | Path) -> None:
        write_csv_files(self._results, Path(folder))

    def write_report(self, path: str | Path) -> None:
        """One HTML file that needs no network."""
        Path(path).write_text(report_page(self._results), encoding="utf-8")

    def __rich__(self) -> Group:
        return terminal.summary(self._results)

    def __repr__(self) -> str:
        text = io.StringIO()
        Console(file=text, width=100, force_jupyter=False, color_system=None).print(self)
        return text.getvalue().rstrip()

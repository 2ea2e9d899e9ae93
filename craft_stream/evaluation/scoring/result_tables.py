"""Everything that a backtest found, as tables of plain values."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from craft_stream.evaluation.baselines.catalogue import CRAFT, RIVALS
from craft_stream.evaluation.scoring.aggregates import ModelScores, TableRow, comparison_rows
from craft_stream.evaluation.scoring.conditions import condition_rows
from craft_stream.evaluation.scoring.portfolio_scores import (
    PortfolioScores,
    portfolio_comparison_rows,
)
from craft_stream.evaluation.scoring.portfolio_sheet import PortfolioSheet
from craft_stream.evaluation.scoring.scoresheet import Scoresheet
from craft_stream.evaluation.study.holdings import Holdings
from craft_stream.evaluation.study.origins import Study
from craft_stream.market.times import format_time


def defined(row: TableRow) -> TableRow:
    """``row`` with None for each figure that does not exist, such as one symbol's correlation."""
    return {
        key: None if isinstance(value, float) and not np.isfinite(value) else value
        for key, value in row.items()
    }


def select(rows: Iterable[TableRow], **wanted: object) -> list[TableRow]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


Scores = TypeVar("Scores", ModelScores, PortfolioScores)


def _of_each(
    models: Mapping[str, Scores], rows_of: Callable[[Scores], Iterable[TableRow]]
) -> list[TableRow]:
    return [
        defined({"model": name} | row) for name, scores in models.items() for row in rows_of(scores)
    ]


class Sheets(NamedTuple):
    """One model's forecasts. A baseline has only the first, and a portfolio model the second."""

    symbols: Scoresheet | None
    portfolios: PortfolioSheet | None

    @staticmethod
    def join(batches: Sequence["Sheets"]) -> "Sheets":
        symbols = [batch.symbols for batch in batches if batch.symbols]
        portfolios = [batch.portfolios for batch in batches if batch.portfolios]
        return Sheets(
            Scoresheet.join(symbols) if symbols else None,
            PortfolioSheet.join(portfolios) if portfolios else None,
        )


class ResultTables:
    """The rivals have tables of their own, since programs rely on the rows of the baselines'."""

    def __init__(
        self,
        study: Study,
        holdings: Holdings,
        sheets: Mapping[str, Sheets],
        support: list[TableRow],
        obstacles: Mapping[str, str | None],
    ) -> None:
        self.plan = study.plan
        self.holdings = holdings
        self.notes = [*study.notes, *holdings.notes]
        self._n_eligible = study.n_eligible
        self.models = {
            name: ModelScores(
                replace(self.plan, dependence=False) if name in RIVALS else self.plan, sheet
            )
            for name, (sheet, _) in sheets.items()
            if sheet
        }
        """Every model that forecasts single symbols, CRAFT first."""
        self.portfolio_models = {
            name: PortfolioScores(holdings, sheet)
            for name, (_, sheet) in sheets.items()
            if sheet and holdings.portfolios
        }
        self._rivals = {name: each for name, each in self.models.items() if name in RIVALS}
        self._baselines = {name: each for name, each in self.models.items() if name not in RIVALS}
        """With CRAFT."""
        panel = self.plan.panel
        self.times = [format_time(int(t), panel.timed) for t in panel.times[self.plan.origins]]
        self.support = [{"time": t} | row for t, row in zip(self.times, support, strict=True)]
        availability: list[TableRow] = [
            {"model": name, "available": not reason, "reason": reason}
            for name, reason in ({CRAFT: None} | dict(obstacles)).items()
        ]
        self.availability = [row for row in availability if row["model"] not in RIVALS]
        self.rival_availability = [row for row in availability if row["model"] in RIVALS]

    @cached_property
    def scored(self) -> TableRow:
        return {
            "symbols": list(self.plan.panel.symbols),
            "horizons": list(self.plan.horizons),
            "bars": len(self.plan.panel.times),
            "origins": len(self.times),
            "eligible_origins": self._n_eligible,
            "first_origin": self.times[0],
            "last_origin": self.times[-1],
        }

    @cached_property
    def summary(self) -> list[TableRow]:
        return _of_each(self._baselines, ModelScores.summary_rows)

    @cached_property
    def our_symbols(self) -> list[TableRow]:
        """CRAFT's rows of ``by_symbol``. On a wide panel the others' take seconds."""
        return _of_each({CRAFT: self.models[CRAFT]}, ModelScores.symbol_rows)

    @cached_property
    def by_symbol(self) -> list[TableRow]:
        others = {name: each for name, each in self._baselines.items() if name != CRAFT}
        return self.our_symbols + _of_each(others, ModelScores.symbol_rows)

    @cached_property
    def by_condition(self) -> list[TableRow]:
        return list(map(defined, condition_rows(self.models[CRAFT], self.models)))

    @cached_property
    def risk(self) -> list[TableRow]:
        return _of_each(self._baselines, ModelScores.risk_rows)

    @cached_property
    def by_origin(self) -> list[TableRow]:
        return _of_each(self._baselines, lambda scores: scores.origin_rows(self.times))

    def _compared_with(self, models: Mapping[str, ModelScores]) -> list[TableRow]:
        ours = self.models[CRAFT].losses
        return [
            defined({"baseline": name} | row)
            for name, theirs in models.items()
            if name != CRAFT
            for row in comparison_rows(ours, theirs.losses, self.plan)
        ]

    @cached_property
    def comparisons(self) -> list[TableRow]:
        return self._compared_with(self._baselines)

    @cached_property
    def rival_summary(self) -> list[TableRow]:
        return _of_each(self._rivals, ModelScores.summary_rows)

    @cached_property
    def rival_comparisons(self) -> list[TableRow]:
        return self._compared_with(self._rivals)

    @cached_property
    def portfolio_summary(self) -> list[TableRow]:
        return _of_each(self.portfolio_models, PortfolioScores.summary_rows)

    @cached_property
    def portfolio_risk(self) -> list[TableRow]:
        return _of_each(self.portfolio_models, PortfolioScores.risk_rows)

    def portfolio_by_origin(self) -> Iterator[TableRow]:
        """Made as they are read, since there can be millions."""
        for name, scores in self.portfolio_models.items():
            yield from ({"model": name} | row for row in scores.origin_rows(self.times))

    @cached_property
    def portfolio_comparisons(self) -> list[TableRow]:
        return [
            defined({"baseline": name} | row)
            for name, theirs in self.portfolio_models.items()
            if name != CRAFT
            for row in portfolio_comparison_rows(self.portfolio_models[CRAFT], theirs)
        ]

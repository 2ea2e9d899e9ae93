"""Everything that a backtest found, as tables of plain values."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np

from craft_stream.evaluation.baselines.catalogue import CRAFT
from craft_stream.evaluation.scoring.aggregates import ModelScores, TableRow, comparison_rows
from craft_stream.evaluation.scoring.scoresheet import Scoresheet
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


class ResultTables:
    def __init__(
        self,
        study: Study,
        sheets: Mapping[str, Scoresheet],
        support: list[TableRow],
        obstacles: Mapping[str, str | None],
    ) -> None:
        self.plan = study.plan
        self.notes = study.notes
        self._n_eligible = study.n_eligible
        self.models = {name: ModelScores(self.plan, sheet) for name, sheet in sheets.items()}
        self.rivals = [name for name in sheets if name != CRAFT]
        panel = self.plan.panel
        self.times = [format_time(int(t), panel.timed) for t in panel.times[self.plan.origins]]
        self.support = [{"time": t} | row for t, row in zip(self.times, support, strict=True)]
        self.availability = [
            {"model": name, "available": not reason, "reason": reason}
            for name, reason in ({CRAFT: None} | dict(obstacles)).items()
        ]

    def _of_each_model(
        self, rows_of: Callable[[ModelScores], Iterable[TableRow]]
    ) -> list[TableRow]:
        return [
            defined({"model": name} | row)
            for name, scores in self.models.items()
            for row in rows_of(scores)
        ]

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
        return self._of_each_model(ModelScores.summary_rows)

    @cached_property
    def by_symbol(self) -> list[TableRow]:
        return self._of_each_model(ModelScores.symbol_rows)

    @cached_property
    def risk(self) -> list[TableRow]:
        return self._of_each_model(ModelScores.risk_rows)

    @cached_property
    def by_origin(self) -> list[TableRow]:
        return self._of_each_model(lambda scores: scores.origin_rows(self.times))

    @cached_property
    def comparisons(self) -> list[TableRow]:
        ours = self.models[CRAFT].losses
        return [
            defined({"baseline": name} | row)
            for name in self.rivals
            for row in comparison_rows(ours, self.models[name].losses, self.plan)
        ]

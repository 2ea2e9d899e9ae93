"""The scores of outcomes that are few and hard: young and stale symbols, and events' bars."""

from collections.abc import Iterator, Mapping

import numpy as np

from craft_stream.arrays import Bools, Floats
from craft_stream.evaluation.scoring import significance
from craft_stream.evaluation.scoring.aggregates import (
    ModelScores,
    TableRow,
    comparison_figures,
    with_limits,
)
from craft_stream.evaluation.study.plan import Plan

CONDITIONS = {
    "young": "young symbols",
    "stale": "stale symbols",
    "event": "bars of events",
    "high_importance": "bars of important events",
}
_NOT_COMPARED = dict.fromkeys(("ratio", "ratio_low", "ratio_high", "p"))


def conditions(plan: Plan) -> dict[str, Bools]:
    """The scored outcomes that meet each condition: [origin, horizon, symbol]."""
    panel, origins = plan.panel, plan.origins

    def spans(marks: Bools) -> Bools:
        counts = np.cumsum(marks, axis=0, dtype=np.int32)
        return counts[origins[:, None] + np.array(plan.horizons)] > counts[origins, None]

    shape = panel.observed.shape
    found = {
        "young": panel.young[origins, None],
        "stale": ~panel.observed[origins, None],
        "event": spans(plan.event_bars.marks(shape)),
        "high_importance": spans(plan.event_bars.marks(shape, only_important=True)),
    }
    counted = plan.scored & np.isin(np.arange(len(panel.symbols)), plan.moving)
    return {name: cells & counted for name, cells in found.items()}


def _sums(values: Floats, cells: Bools) -> Floats:
    """Over the ``cells`` [origin, symbol] of each origin that has any."""
    return np.sum(values, axis=1, where=cells)[cells.any(axis=1)]


def _rate(hits: Floats, cells: Bools, lags: int) -> significance.Interval:
    """Every outcome counts alike, and those of one origin are not taken as independent.

    The series p + (hits − p × count) / mean count has the mean p, and the error of that ratio.
    """
    totals = _sums(hits, cells)
    counts = _sums(np.ones(cells.shape), cells)
    rate = totals.sum() / counts.sum()
    series = rate + (totals - rate * counts) / counts.mean()
    return significance.rate_interval(series, lags, len(series))


def condition_rows(ours: ModelScores, models: Mapping[str, ModelScores]) -> Iterator[TableRow]:
    """A row for each condition that occurs, horizon and model. ``ours`` is among the ``models``."""
    plan = ours.plan
    for condition, by_horizon in conditions(plan).items():
        for h, horizon in enumerate(plan.horizons):
            if not (cells := by_horizon[:, h]).any():
                continue
            lags = plan.lags[h]
            our_losses = _sums(ours.symbol_losses["tail_pinball"][:, h], cells)
            for name, scores in models.items():
                row: TableRow = {"model": name, "condition": condition, "horizon": horizon}
                row["outcomes"] = int(cells.sum())
                for loss in ("tail_pinball", "crps"):
                    row[loss] = float(scores.symbol_losses[loss][:, h][cells].mean())
                row |= with_limits("coverage_90", _rate(scores.covered(90)[:, h], cells, lags))
                in_either_tail = 1 - scores.covered(98)[:, h]
                row |= with_limits("breach_rate", _rate(in_either_tail / 2, cells, lags))
                row |= _NOT_COMPARED
                if scores is not ours:
                    losses = _sums(scores.symbol_losses["tail_pinball"][:, h], cells)
                    test = comparison_figures(
                        significance.diebold_mariano(our_losses, losses, lags)
                    )
                    row |= {key: test[key] for key in _NOT_COMPARED}
                yield row

"""A backtest in a notebook: one portfolio's P&L against each model's VaR."""

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING

from craft_stream.errors import InputError
from craft_stream.evaluation.scoring.aggregates import TableRow
from craft_stream.evaluation.scoring.result_tables import CRAFT, select

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def var_figure(rows: Sequence[TableRow], portfolio: str | None, horizon: int | None) -> "Figure":
    """``rows`` are those of ``portfolio_by_origin``. The level is the portfolio's highest."""
    from plotly.graph_objects import Figure  # slow to import

    rows = select(rows, side="long")
    for key, wanted in (("portfolio", portfolio), ("horizon", horizon)):
        known = list(dict.fromkeys(row[key] for row in rows))
        if not known or wanted not in (None, *known):
            raise InputError(f"{key} {wanted!r} was not scored; there are {known}")
        rows = select(rows, **{key: known[0] if wanted is None else wanted})
    rows = select(rows, level=max(row["level"] for row in rows))
    ours = select(rows, model=CRAFT)
    breaches = [row for row in ours if row["loss"] > row["var"]]

    def line(some: Sequence[TableRow], key: str) -> dict[str, list[object]]:
        return {"x": [row["time"] for row in some], "y": [-row[key] for row in some]}

    figure = Figure()
    figure.add_scatter(
        **line(ours, "loss"), name="P&L", mode="markers", marker={"color": "gray", "size": 4}
    )
    for model in dict.fromkeys(row["model"] for row in rows):
        shown = True if model == CRAFT else "legendonly"
        figure.add_scatter(
            **line(select(rows, model=model), "var"),
            name=f"VaR: {model}",
            mode="lines",
            visible=shown,
        )
    figure.add_scatter(
        **line(breaches, "loss"),
        name="breach",
        mode="markers",
        marker={"color": "crimson", "size": 8},
    )
    first = rows[0]
    title = (
        f"{first['portfolio']}: {first['level'] * 100:g}% VaR at horizon {first['horizon']}, "
        f"breached {len(breaches)} of {len(ours)} times"
    )
    return figure.update_layout(title=html.escape(title), template="plotly_white")

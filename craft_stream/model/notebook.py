"""A forecast message as text, as a pandas frame and as a plotly figure."""

import html
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from craft_stream.text import printable

if TYPE_CHECKING:
    import pandas
    from plotly.graph_objects import Figure

Message = dict[str, Any]

MOST_SHOWN = 12
"""Symbols in the text, and in a figure unless others are chosen."""
_PLOTS_PER_ROW = 3
_BLUE = "47, 111, 208"


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame() needs pandas: pip install pandas") from None
    return pandas


def _title(message: Message) -> str:
    title = f"Forecast {message['seq']} at {message['time']}"
    if given := message["diagnostics"].get("given"):
        spec = "+.2%" if message["returns"]["kind"] == "simple" else "+.4g"
        moves = (
            f"{move['symbol']} {move['return']:{spec}} at horizon {move['horizon']}"
            for move in given
        )
        title += f", given {', '.join(moves)}"
    return printable(title)


def as_text(message: Message) -> str:
    """The outermost and the middle quantiles of each return, at the first horizon."""
    symbols, levels = message["symbols"], message["levels"]
    shown = sorted({0, len(levels) // 2, len(levels) - 1})
    spec = "+.2%" if message["returns"]["kind"] == "simple" else "+.4g"
    rows = [[f"horizon {message['horizons'][0]}", "last", *(f"q{levels[i]:g}" for i in shown)]]
    quantiles = message["returns"]["quantiles"][0]
    for symbol, last, own in zip(symbols[:MOST_SHOWN], message["last"], quantiles, strict=False):
        rows.append([printable(symbol), f"{last:.6g}", *(f"{own[i]:{spec}}" for i in shown)])
    lines = [_title(message), *aligned(rows)]
    if len(symbols) > MOST_SHOWN:
        lines.append(f"... and {len(symbols) - MOST_SHOWN:,} more symbols")
    lines.append(f"horizons: {', '.join(map(str, message['horizons']))}")
    record = message["track_record"]
    lines.append(f"track record: {record['status']} {record['reason']}".rstrip())
    if stale := message["quality"]["stale"]:
        more = ", ..." if len(stale) > MOST_SHOWN else ""
        lines.append(printable(f"stale: {', '.join(stale[:MOST_SHOWN])}{more}"))
    return "\n".join(lines)


def aligned(rows: list[list[str]]) -> list[str]:
    """The first column to the left, the others to the right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in rows]


def as_frame(message: Message, timed: bool) -> "pandas.DataFrame":
    pandas = import_pandas()
    quantiles = message["returns"]["quantiles"]
    horizon, symbol, level = np.indices(quantiles.shape).reshape(3, -1)
    return pandas.DataFrame(
        {
            "seq": message["seq"],
            "time": pandas.Timestamp(message["time"]) if timed else int(message["time"]),
            "horizon": np.array(message["horizons"])[horizon],
            "symbol": np.array(message["symbols"], dtype=object)[symbol],
            "level": np.array(message["levels"])[level],
            "quantile": quantiles.ravel(),
            "price": message["prices"]["quantiles"].ravel(),
            "mean": message["returns"]["mean"][horizon, symbol],
            "last": message["last"][symbol],
        }
    )


def as_figure(message: Message, columns: Sequence[int]) -> "Figure":
    """A fan of price quantiles for each of these symbols."""
    from plotly.subplots import make_subplots  # slow to import

    across = min(len(columns), _PLOTS_PER_ROW)
    down = math.ceil(len(columns) / across)
    names = [html.escape(message["symbols"][column]) for column in columns]
    figure = make_subplots(down, across, subplot_titles=names)
    for place, column in enumerate(columns):
        row, col = divmod(place, across)
        figure.add_traces(_fan(message, column), rows=row + 1, cols=col + 1)
    figure.update_xaxes(title_text="bars ahead", row=down)
    levels = message["levels"]
    subtitle = f"Price quantiles from {levels[0]:g} to {levels[-1]:g}"
    if len(columns) < len(message["symbols"]):
        subtitle += f", for {len(columns)} of {len(message['symbols']):,} symbols"
    return figure.update_layout(
        title={"text": html.escape(_title(message)), "subtitle": {"text": subtitle}},
        template="plotly_white",
        height=180 + 240 * down,
        margin={"t": 120},
        showlegend=False,
    )


def _fan(message: Message, column: int) -> list[dict[str, Any]]:
    """A line for each level, filled down to the one before: the darker, the nearer the median."""
    levels = message["levels"]
    traces = []
    for i, level in enumerate(levels):
        trace = {
            "type": "scatter",
            "mode": "lines",
            "name": f"q{level:g}",
            "x": [0, *message["horizons"]],
            "y": [message["last"][column], *message["prices"]["quantiles"][:, column, i]],
            "line": {"color": f"rgb({_BLUE})", "width": 2 if level == 0.5 else 0.3},
        }
        if i:
            middle = (levels[i - 1] + level) / 2
            opacity = 0.1 + min(middle, 1 - middle)
            trace |= {"fill": "tonexty", "fillcolor": f"rgba({_BLUE}, {opacity:.2f})"}
        traces.append(trace)
    return traces

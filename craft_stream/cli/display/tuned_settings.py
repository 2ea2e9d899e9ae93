"""What ``tune`` found, on a terminal."""

from rich.console import Group

from craft_stream.evaluation.report.terminal import grid, plain
from craft_stream.evaluation.report.text_tables import Cell
from craft_stream.evaluation.tuning.space import search_space
from craft_stream.evaluation.tuning.tune import Tuned


def tuned_settings(tuned: Tuned) -> Group:
    rows = [
        [Cell(key), *(Cell(f"{getattr(side, key):.3g}") for side in (tuned.start, tuned.best))]
        for key in search_space(tuned.start)
    ]
    table = grid(["Setting", "Start", "Best"], rows)
    return Group(*map(plain, tuned.scope), "", table, "", plain(tuned.verdict, "bold"))

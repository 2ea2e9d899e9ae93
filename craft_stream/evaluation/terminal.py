"""The findings on a terminal. Text goes in as ``Text``, so a symbol is never read as markup."""

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from craft_stream.evaluation.report import tables, verdict
from craft_stream.evaluation.scoring.findings import Findings
from craft_stream.text import plain

_STYLES = {"good": "green", "warn": "yellow", "bad": "red", "": ""}


def grid(headers: list[str], rows: list[list[tables.Cell]], limits: bool = False) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, header in enumerate(headers):
        table.add_column(header, justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(
            *(
                Text.assemble(
                    plain(cell.text, _STYLES[cell.tone]),
                    (f" ({cell.limits})" if limits and cell.limits else "", "dim"),
                )
                for cell in row
            )
        )
    return table


def _shown(table: tables.Table, limits: bool) -> list[RenderableType]:
    body = grid(table.headers, table.rows, limits)
    return ["", plain(table.title, "bold"), body, plain(table.caption, "dim")]


def summary(findings: Findings) -> Group:
    return Group(
        *map(plain, verdict.scope(findings)),
        *_shown(tables.ranking(findings), limits=False),
        *_shown(tables.calibration(findings), limits=True),
        "",
        plain("Verdict", "bold"),
        *map(plain, verdict.verdict(findings)),
    )

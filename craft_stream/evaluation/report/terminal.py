"""The results on a terminal. Text goes in as ``Text``, so a symbol is never read as markup."""

from dataclasses import dataclass
from textwrap import wrap

from rich import box
from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.table import Table
from rich.text import Text

from craft_stream.evaluation.report import text_tables, verdict
from craft_stream.evaluation.scoring.result_tables import ResultTables
from craft_stream.text import plain

_STYLES = {"good": "green", "warn": "yellow", "bad": "red", "": ""}


def grid(headers: list[str], rows: list[list[text_tables.Cell]], limits: bool = False) -> Table:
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


def _shown(table: text_tables.TextTable, limits: bool) -> list[RenderableType]:
    body = grid(table.headers, table.rows, limits)
    return ["", plain(table.title, "bold"), body, plain(table.caption, "dim")]


@dataclass(frozen=True)
class _Sentence:
    """Its later lines are indented, so that one can see where the next sentence starts."""

    text: str

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        lines = wrap(
            self.text, max(options.max_width, 20), subsequent_indent="  ", break_on_hyphens=False
        )
        yield from map(plain, lines)


def summary(results: ResultTables) -> Group:
    portfolios = text_tables.portfolio_overview(results)
    return Group(
        *map(plain, verdict.scope(results)),
        *_shown(text_tables.ranking(results), limits=False),
        *_shown(text_tables.calibration(results), limits=True),
        *(part for table in text_tables.hard_cases(results) for part in _shown(table, limits=True)),
        *(part for table in portfolios for part in _shown(table, limits=False)),
        "",
        plain("Verdict", "bold"),
        *map(_Sentence, verdict.verdict(results)),
    )

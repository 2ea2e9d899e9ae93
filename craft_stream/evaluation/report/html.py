"""Fills the report's template. All text is escaped here, and none is handed to plotly."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files
from string import Template

import orjson

from craft_stream.evaluation.report import text_tables, verdict
from craft_stream.evaluation.report.chart_series import chart_series
from craft_stream.evaluation.scoring.result_tables import ResultTables

_SEARCH = ' <input type="search" placeholder="Search" aria-label="Search the symbols">'


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _elements(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _cell(cell: text_tables.Cell) -> str:
    limits = f" <small>{escape(cell.limits)}</small>" if cell.limits else ""
    return f'<td><span class="{cell.tone}">{escape(cell.text)}</span>{limits}</td>'


def _table(table: text_tables.TextTable) -> str:
    rows = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in table.rows)
    kind, search = (' class="by-symbol"', _SEARCH) if table.is_by_symbol else ("", "")
    return (
        f"<section{kind}><h2>{escape(table.title)}{search}</h2><p>{escape(table.caption)}</p>"
        f'<div class="scroll"><table><thead><tr>{_elements("th", table.headers)}</tr></thead>'
        f"<tbody>{rows}</tbody></table></div></section>"
    )


def report_page(results: ResultTables) -> str:
    from plotly.offline import get_plotlyjs

    details = (
        f'<div data-horizon="{h}">{"".join(map(_table, text_tables.details(results, h)))}</div>'
        for h in results.plan.horizons
    )
    holdings = results.holdings
    portfolio_details = (
        text_tables.portfolio_details(
            results, holdings.portfolios[k].name, holdings.plan.horizons[h]
        )
        for k, h in holdings.cells()
    )
    series = orjson.dumps(chart_series(results), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    settings = results.plan.model.model_dump(mode="json")
    return Template(_asset("page.html")).substitute(
        scope=_elements("p", verdict.scope(results)),
        verdict=_elements("li", verdict.verdict(results)),
        overview=_table(text_tables.ranking(results)) + _table(text_tables.calibration(results)),
        hard_cases="".join(map(_table, text_tables.hard_cases(results))),
        portfolio_overview="".join(map(_table, text_tables.portfolio_overview(results))),
        portfolio_details="".join(map(_table, portfolio_details)),
        details="".join(details),
        settings=escape(", ".join(f"{key} = {value}" for key, value in settings.items())),
        style=_asset("page.css"),
        series=series.replace("<", "\\u003c"),
        plotly=get_plotlyjs(),
        script=_asset("charts.js") + _asset("symbol_table.js"),
    )

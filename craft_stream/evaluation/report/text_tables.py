"""The results as tables of text, for the terminal and the report alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from craft_stream.evaluation.baselines.catalogue import CRAFT, TITLES
from craft_stream.evaluation.report.failures import LOSS_TITLES, RISK_TESTS, fails, standing
from craft_stream.evaluation.scoring.aggregates import TableRow, known_mean
from craft_stream.evaluation.scoring.conditions import CONDITIONS
from craft_stream.evaluation.scoring.result_tables import ResultTables, select
from craft_stream.evaluation.scoring.significance import quotient
from craft_stream.evaluation.wording import level_text
from craft_stream.risk.portfolio import RISK_LEVELS

ABSENT = "–"
_ZONES = {"green": "good", "yellow": "warn", "red": "bad"}
_STANDINGS = {"better": "good", "level": "", "worse": "bad"}


class Cell(NamedTuple):
    text: str
    tone: str = ""
    """good, warn, bad or nothing."""
    limits: str = ""


class TextTable(NamedTuple):
    title: str
    caption: str
    headers: list[str]
    rows: list[list[Cell]]
    is_by_symbol: bool = False
    """The report lets such a table be searched and sorted."""


Column = Callable[[TableRow], Cell]


def _figure(key: str, style: str = "#.4g", limits: bool = False) -> Column:
    def cell(row: TableRow) -> Cell:
        if row[key] is None:
            return Cell(ABSENT)
        ends = [row[f"{key}_low"], row[f"{key}_high"]] if limits else [None]
        span = "" if None in ends else "–".join(format(end, style).rstrip("%") for end in ends)
        return Cell(format(row[key], style), limits=span)

    return cell


def _amount(key: str) -> Column:
    """A return, or a sum of money in whole units."""
    return lambda row: _figure(key, ",.0f" if abs(row[key] or 0) >= 999.95 else "#.4g")(row)


def _p_value(key: str) -> Column:
    def cell(row: TableRow) -> Cell:
        if (p := row[key]) is None:
            return Cell(ABSENT)
        return Cell("<0.01" if p < 0.01 else f"{p:.2f}", "bad" if fails(row, key) else "")

    return cell


def _ratio(row: TableRow) -> Cell:
    kind = standing(row)
    cell = _figure("ratio", ".3f", limits=True)(row)
    return Cell(cell.text + (" " if kind == "level" else "*"), _STANDINGS[kind], cell.limits)


def _model(row: TableRow) -> Cell:
    return Cell(TITLES[row["model"]])


def _zone(row: TableRow) -> Cell:
    return Cell(row["traffic_light"], _ZONES[row["traffic_light"]])


def _table(
    title: str, caption: str, columns: Mapping[str, Column], rows: Sequence[TableRow]
) -> TextTable:
    cells = [[column(row) for column in columns.values()] for row in rows]
    return TextTable(title, caption, list(columns), cells)


_COVERAGE = {"90% coverage": _figure("coverage_90", ".1%", limits=True)}
_BREACH_TESTS = {
    "Kupiec p": _p_value("kupiec_p"),
    "Cluster p": _p_value("christoffersen_p"),
    "ES p": _p_value("es_p"),
    "Basel": _zone,
}
_RISK = {
    "Mean VaR": _amount("mean_var"),
    "Mean ES": _amount("mean_es"),
    "Breaches": _figure("breach_rate", ".1%", limits=True),
    "Loss ÷ ES": _figure("loss_over_es", ".2f"),
}
_RISK_CAPTION = (
    "Loss ÷ ES is taken over the breaches. Kupiec, the cluster test (Christoffersen) and Basel use "
    "only origins that do not overlap."
)
_MARGINAL = {
    "Tail pinball": _figure("tail_pinball"),
    "Pinball": _figure("pinball"),
    "CRPS": _figure("crps"),
    "Median error": _figure("median_absolute_error"),
    "RMSE": _figure("rmse"),
    "Direction": _figure("direction", ".1%"),
    **_COVERAGE,
    "90% width": _figure("width_90"),
}


def ranking(results: ResultTables) -> TextTable:
    losses = {"Tail pinball": "tail_pinball", "CRPS": "crps", "Energy": "energy"}
    rows = []
    comparisons = results.comparisons + results.rival_comparisons
    for name, scores in results.models.items():
        tests = select(comparisons, baseline=name, horizon=None)
        ratios = {row["loss"]: _ratio(row) for row in tests}
        covered = known_mean(scores.pooled(scores.covered(90)), axis=None)
        breached = known_mean(scores.breaches(0.99), axis=None)
        rows.append(
            [
                Cell(TITLES[name]),
                *(ratios.get(loss, Cell("")) for loss in losses.values()),
                Cell(f"{covered:.1%}"),
                Cell(f"{breached:.1%}"),
            ]
        )
    return TextTable(
        "CRAFT against the others on the symbols, all horizons",
        "Ratios are CRAFT's loss ÷ the model's, so under 1 favours CRAFT. * is significant at "
        "5%. Coverage and equal-weight breaches are each model's own.",
        ["Model", *losses, "90% coverage", "99% breaches"],
        rows,
    )


def calibration(results: ResultTables) -> TextTable:
    summaries = select(results.summary, model=CRAFT)
    risks = select(results.risk, model=CRAFT, level=0.99)
    return _table(
        "CRAFT's calibration",
        "Ranges are 95% intervals. The tests are of the equal-weight portfolio's 99% VaR and ES; "
        "a p under 0.05 is a failure.",
        {
            "Horizon": _figure("horizon", "d"),
            **_COVERAGE,
            "99% breaches": _figure("breach_rate", ".1%", limits=True),
            **_BREACH_TESTS,
        },
        [summary | risk for summary, risk in zip(summaries, risks, strict=True)],
    )


def hard_cases(results: ResultTables) -> list[TextTable]:
    """None if no symbol was young or stale, and no event was given."""
    if not (rows := select(results.by_condition, model=CRAFT)):
        return []
    columns = {
        "Outcomes of": lambda row: Cell(CONDITIONS[row["condition"]]),
        "Horizon": _figure("horizon", "d"),
        "Count": _figure("outcomes", ",d"),
        **_COVERAGE,
        "1% breaches": _figure("breach_rate", ".1%", limits=True),
    }
    caption = "Breaches are the mean of a single symbol's two 1% tails."
    return [_table("CRAFT's calibration in the hard cases", caption, columns, rows)]


def details(results: ResultTables, horizon: int) -> list[TextTable]:
    summary = select(results.summary + results.rival_summary, horizon=horizon)
    joint = {
        "Energy": _figure("energy"),
        "Variogram": _figure("variogram"),
        "Correlation error": _figure("correlation_error", ".3f"),
        "Tail co-exceedance Brier": _figure("tail_brier"),
    }
    return [
        _table(
            "Single symbols, pooled",
            "Lower is better, but for direction and coverage.",
            {"Model": _model, **_MARGINAL},
            summary,
        ),
        _table(
            "CRAFT by symbol",
            "PIT p tests that outcomes fall evenly within the forecast distribution. Click a "
            "heading to sort, or a row to see that symbol's forecasts.",
            {"Symbol": lambda row: Cell(row["symbol"]), **_MARGINAL, "PIT p": _p_value("pit_p")},
            select(results.our_symbols, horizon=horizon),
        )._replace(is_by_symbol=True),
        _table("The joint distribution", "Lower is better.", {"Model": _model, **joint}, summary),
        *(
            _table(
                f"Equal-weight portfolio, VaR and ES at {level_text(level)}",
                _RISK_CAPTION,
                {"Model": _model, **_RISK, **_BREACH_TESTS},
                select(results.risk, horizon=horizon, level=level),
            )
            for level in reversed(RISK_LEVELS)
        ),
    ]


def _over_horizons(results: ResultTables, k: int, level: float) -> list[Cell]:
    """CRAFT's row for the ``k``-th portfolio at one level."""
    portfolio = results.holdings.portfolios[k]
    own = results.holdings.horizon_positions(portfolio)
    losses, var, es = (part[:, own] for part in results.portfolio_models[CRAFT].at_level(k, level))
    breaches = losses > var
    loss_over_es = quotient(losses[breaches].sum(), es[breaches].sum())
    rows = select(results.portfolio_risk, model=CRAFT, portfolio=portfolio.name, level=level)
    tests = [fails(row, test) for row in rows for test in RISK_TESTS if row[test] is not None]
    return [
        Cell(portfolio.name),
        Cell(level_text(level)),
        *(Cell(f"{rate:.1%}") for rate in breaches[~np.isnan(losses[..., 0])].mean(axis=0)),
        Cell(ABSENT if np.isnan(loss_over_es) else f"{loss_over_es:.2f}"),
        Cell(f"{sum(tests)} of {len(tests)}", "bad" if any(tests) else ""),
    ]


def _portfolio_ratios(results: ResultTables, loss: str) -> TextTable:
    rivals = list(results.portfolio_models)[1:]
    tests = select(results.portfolio_comparisons, loss=loss, horizon=None)
    ratios = {(row["portfolio"], row["baseline"]): _ratio(row) for row in tests}
    portfolios = results.holdings.portfolios
    titles: dict[str | None, str] = {portfolio.name: portfolio.name for portfolio in portfolios}
    if sum(portfolio.family is not None for portfolio in portfolios) > 1:
        titles[None] = "all standard"
    return TextTable(
        f"Portfolios against the rivals: {LOSS_TITLES[loss]} loss",
        "All horizons together. Under 1 favours CRAFT, and * is significant at 5%.",
        ["Portfolio", *(TITLES[name] for name in rivals)],
        [
            [Cell(title), *(ratios.get((name, rival), Cell(ABSENT)) for rival in rivals)]
            for name, title in titles.items()
        ],
    )


def portfolio_overview(results: ResultTables) -> list[TextTable]:
    if not (portfolios := results.holdings.portfolios):
        return []
    breaches = TextTable(
        "CRAFT's VaR and ES by portfolio, all horizons together",
        "Long is the portfolio as given, and short is its reverse. Loss ÷ ES is taken over the "
        "breaches.",
        ["Portfolio", "Level", "Breaches, long", "Breaches, short", "Loss ÷ ES", "Failed tests"],
        [
            _over_horizons(results, k, level)
            for k, portfolio in enumerate(portfolios)
            for level in portfolio.levels
        ],
    )
    losses = results.portfolio_models[CRAFT].losses if len(results.portfolio_models) > 1 else ()
    return [breaches, *(_portfolio_ratios(results, loss) for loss in losses)]


def portfolio_details(results: ResultTables, portfolio: str, horizon: int) -> TextTable:
    rows = select(results.portfolio_risk, portfolio=portfolio, horizon=horizon)
    columns = {
        "Model": _model,
        "Tail": lambda row: Cell(f"{level_text(row['level'])} {row['side']}"),
        **_RISK,
        "Fissler–Ziegel": _figure("fissler_ziegel", ".3f"),
        **_BREACH_TESTS,
    }
    return _table(f"Each model on {portfolio}, at horizon {horizon}", _RISK_CAPTION, columns, rows)

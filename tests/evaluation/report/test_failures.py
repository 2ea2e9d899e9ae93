import re
from functools import cache

import numpy as np
import pytest

from craft_stream.evaluation.report import text_tables
from craft_stream.evaluation.report.verdict import verdict
from craft_stream.evaluation.scoring.result_tables import ResultTables, Sheets
from craft_stream.evaluation.scoring.scoresheet import score_forecasts
from craft_stream.evaluation.study.origins import Study
from tests.support.panels import normal_forecasts

SENTENCES = {"Kupiec p": "(Kupiec)", "Cluster p": "clusters", "ES p": "ES under", "Basel": "Basel"}


@cache
def results_of(symbol_scale, portfolio_scale):
    ours = normal_forecasts(portfolio_scale)
    plan = ours.holdings.plan
    paths = symbol_scale * np.random.default_rng(0).normal(size=(1000, 1, 3))
    symbols = score_forecasts(plan, plan.origins, [(paths, np.full(1000, 1e-3))] * 400)
    sheets = {
        "craft": Sheets(symbols, ours.sheet),
        "portfolio_garch": Sheets(None, normal_forecasts(1).sheet),
    }
    return ResultTables(Study(plan, [], 400, []), ours.holdings, sheets, [{}] * 400, {})


def marked(table):
    """The cells that a table shows as failed, in the rows that are not another model's."""
    for row in table.rows:
        for header, cell in zip(table.headers, row, strict=True):
            if cell.tone in ("bad", "warn") and row[0].text != "Portfolio GARCH":
                yield row, header


@pytest.mark.parametrize("scale", [0.7, 1.6])
def test_the_verdict_names_each_test_that_a_table_marks_and_no_other(scale):
    results = results_of(scale, scale)
    sentences = verdict(results)
    shown = set()
    for portfolio in results.holdings.portfolios:
        for row, header in marked(text_tables.portfolio_details(results, portfolio.name, 1)):
            shown.add((portfolio.name, *row[1].text.split(), SENTENCES[header]))
    for table in text_tables.details(results, 1):
        for row, header in marked(table):
            if header == "PIT p":
                assert any("(PIT)" in each and row[0].text in each for each in sentences)
            else:
                shown.add(("equal", table.title.split()[-1], "long", SENTENCES[header]))

    named = set()
    for test in SENTENCES.values():
        for sentence in (each.partition(" for ")[2] for each in sentences if test in each):
            for name, places in re.findall(r"(?:^|, | and )([^(),]+) \((.*?)\)", sentence):
                for place in places.split("; "):
                    sides = re.findall("long|short", place)
                    named |= {(name, place.split()[0], side, test) for side in sides}
    assert len(shown) > 10
    assert named == shown


def test_wrong_hedges_are_told_whatever_the_symbols_show():
    text = " ".join(verdict(results_of(1, 0.5)))
    assert "In the standard portfolios' tails, CRAFT loses to Portfolio GARCH." in text
    assert "On hedged pair, it loses by tail pinball and Fissler–Ziegel to Portfolio GARCH." in text
    assert re.search(r"too often \(Kupiec\) for spread \(90% long and short at horizon 1\)", text)
    assert "Your portfolio spread breached its 90% VaR" in text

"""What a backtest scored and what it shows, in plain sentences."""

import numpy as np

from craft_stream.evaluation.baselines.catalogue import CRAFT, NO_EVENTS, NO_TIME_OF_DAY, TITLES
from craft_stream.evaluation.report.failures import failed_tests, lost_comparisons, standing
from craft_stream.evaluation.scoring.aggregates import TableRow
from craft_stream.evaluation.scoring.result_tables import ResultTables, select
from craft_stream.evaluation.wording import (
    horizons_text,
    level_text,
    listed,
    plural,
    some_named,
)
from craft_stream.protocol.positions import EQUAL

FEW_ORIGINS = 250
"""Fewer independent outcomes than a Basel year say little about a 1% tail."""

COVERAGE_TOLERANCE = 0.01
"""A long history makes any miss significant; one under this does not matter."""


def scope(results: ResultTables) -> list[str]:
    scored = results.scored
    plan = results.plan
    symbols = scored["symbols"]
    origins, eligible = scored["origins"], scored["eligible_origins"]
    first, last = (_short_time(results, scored[key]) for key in ("first_origin", "last_origin"))
    sentences = [
        f"Scored {origins:,} forecasts of {some_named(symbols)}, made from {first} to {last}, at "
        f"{horizons_text(plan.horizons)} (in bars), with the {plan.model.preset} preset."
    ]
    if origins < eligible:
        sentences.append(f"They are an even sample of {eligible:,}; --origins 0 scores them all.")
    reasons = [
        f"{TITLES[row['model']]} was not run: {row['reason']}."
        for row in results.availability + results.rival_availability
        if row["reason"] not in (None, NO_TIME_OF_DAY, NO_EVENTS)
    ]
    return sentences + results.notes + reasons


def _short_time(results: ResultTables, time: str) -> str:
    if not results.plan.panel.timed:
        return f"step {time}"
    return time.removesuffix("Z").removesuffix(":00").replace("T", " ") + " UTC"


def _accuracy(comparisons: list[TableRow], loss: str, subject: str, noun: str) -> list[str]:
    """A sentence on ``loss`` over all horizons, if any model of this ``noun`` was compared."""
    if not (rows := select(comparisons, loss=loss, horizon=None)):
        return []
    phrases = {"better": "beats", "level": "cannot be told apart from", "worse": "loses to"}
    groups = {kind: [row for row in rows if standing(row) == kind] for kind in phrases}
    parts = []
    for kind, group in groups.items():
        names = listed([TITLES[row["baseline"]] for row in group] or [""])
        if len(group) == len(rows) > 2:
            names = f"{'any of the' if kind == 'level' else 'all'} {len(rows)} {noun}s"
        elif len(group) > 3:
            names = f"{len(group)} of the {len(rows)} {noun}s"
        if group:
            parts.append(f"{phrases[kind]} {names}")
    sentence = f"{subject}, CRAFT {'; it '.join(parts)}."
    if not (rated := [row for row in rows if row["ratio"] is not None]):
        return [sentence]
    best = max(rated, key=lambda row: row["ratio"])
    gap = f"{abs(best['ratio'] - 1):.1%} {'below' if best['ratio'] < 1 else 'above'}"
    rival = TITLES[best["baseline"]]
    if len(rows) > 1:
        rival = f"the best {noun}, {rival}"
    return [f"{sentence} Its loss is {gap} that of {rival}."]


def _coverage(results: ResultTables) -> str:
    rows = select(results.summary, model=CRAFT)
    missed = [row for row in rows if abs(row["coverage_90"] - 0.9) > COVERAGE_TOLERANCE]
    faults = {
        "too narrow": [row["horizon"] for row in missed if row["coverage_90_high"] < 0.9],
        "too wide": [row["horizon"] for row in missed if row["coverage_90_low"] > 0.9],
    }
    held = listed([f"{row['coverage_90']:.1%}" for row in rows])
    return f"Its 90% intervals held {held} of outcomes{_judgement(rows, faults)}."


def _value_at_risk(results: ResultTables) -> str:
    rows = select(results.risk, model=CRAFT, level=0.99)
    faults = {
        "too often": [row["horizon"] for row in rows if row["breach_rate_low"] > 0.01],
        "too seldom": [row["horizon"] for row in rows if row["breach_rate_high"] < 0.01],
    }
    rates = listed([f"{row['breach_rate']:.1%}" for row in rows])
    return f"Its 99% equal-weight VaR was breached {rates} of the time{_judgement(rows, faults)}."


def _judgement(rows: list[TableRow], faults: dict[str, list[int]]) -> str:
    found = [
        f"{fault} at {horizons_text(horizons)}" for fault, horizons in faults.items() if horizons
    ]
    order = ", by horizon" if len(rows) > 1 else ""
    return f"{order}: {listed(found or ['no clear miss'])}"


def _breach_rate(results: ResultTables, portfolio: str, level: float, **side: str) -> float:
    rows = select(results.portfolio_risk, model=CRAFT, portfolio=portfolio, level=level, **side)
    return float(np.mean([row["breach_rate"] for row in rows]))


def _portfolios(results: ResultTables) -> list[str]:
    """Breach rates over all horizons: of the standard portfolios, and of each of the user's."""
    portfolios = results.holdings.portfolios
    sentences = []
    rates = {p.name: _breach_rate(results, p.name, *p.levels) for p in portfolios if p.family}
    if len(rates) > 1:
        fewest, *_, most = sorted(rates, key=rates.__getitem__)
        sentences.append(
            "Held long or short, the standard portfolios breached their 99% VaR between "
            f"{rates[fewest]:.1%} ({fewest}) and {rates[most]:.1%} ({most}) of the time."
        )
    for own in (portfolio for portfolio in portfolios if not portfolio.family):
        levels = listed([level_text(level) for level in own.levels])
        held = listed(
            [f"{_breach_rate(results, own.name, p, side='long'):.1%}" for p in own.levels]
        )
        sentences.append(f"Your portfolio {own.name} breached its {levels} VaR {held} of the time.")
    if len(results.plan.moving) > 1 and all(portfolio.name == EQUAL for portfolio in portfolios):
        sentences.append("No hedged portfolio was scored, so none of this need hold for a hedge.")
    return sentences


def verdict(results: ResultTables) -> list[str]:
    plan = results.plan
    standard = select(results.portfolio_comparisons, portfolio=None)
    sentences = [
        *_accuracy(results.comparisons, "tail_pinball", "In the tails", "baseline"),
        *_accuracy(results.comparisons, "crps", "Over the whole distribution", "baseline"),
        *_accuracy(
            results.rival_comparisons,
            "tail_pinball",
            "Against the rivals, in the symbols' tails",
            "rival",
        ),
        *_accuracy(standard, "tail_pinball", "In the standard portfolios' tails", "rival"),
        _coverage(results),
        _value_at_risk(results),
        *_portfolios(results),
    ]
    if (count := len(plan.independent(-1, plan.scored[:, -1]))) < FEW_ORIGINS:
        sentences.append(
            f"This is weak evidence: it rests on {count} independent {plural('outcome', count)} "
            f"at horizon {plan.horizons[-1]}."
        )
    return sentences + failed_tests(results) + lost_comparisons(results)

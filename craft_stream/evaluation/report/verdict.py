"""What a backtest scored and what it shows, in plain sentences."""

from collections.abc import Sequence

from craft_stream.evaluation.baselines.catalogue import CRAFT, TITLES
from craft_stream.evaluation.scoring.aggregates import TableRow
from craft_stream.evaluation.scoring.result_tables import ResultTables, select
from craft_stream.evaluation.scoring.significance import SIGNIFICANCE

FEW_ORIGINS = 250
"""Fewer independent outcomes than a Basel year say little about a 1% tail."""

COVERAGE_TOLERANCE = 0.01
"""A long history makes any miss significant; one under this does not matter."""


def listed(words: Sequence[object]) -> str:
    *rest, last = map(str, words)
    return f"{', '.join(rest)} and {last}" if rest else last


def _plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def _horizons(horizons: Sequence[int]) -> str:
    return f"{_plural('horizon', len(horizons))} {listed(horizons)}"


def standing(comparison: TableRow) -> str:
    """CRAFT against a baseline: better, worse, or level when chance could explain the gap."""
    if comparison["p"] is None or comparison["p"] >= SIGNIFICANCE:
        return "level"
    return "better" if comparison["improvement"] > 0 else "worse"


def scope(results: ResultTables) -> list[str]:
    scored = results.scored
    plan = results.plan
    symbols = scored["symbols"]
    origins, eligible = scored["origins"], scored["eligible_origins"]
    named = ", ".join(symbols[:8]) + (f" and {len(symbols) - 8} more" if len(symbols) > 8 else "")
    first, last = (_short_time(results, scored[key]) for key in ("first_origin", "last_origin"))
    sentences = [
        f"Scored {origins:,} forecasts of {named}, made from {first} to {last}, at "
        f"{_horizons(plan.horizons)} (in bars), with the {plan.model.preset} preset."
    ]
    if origins < eligible:
        sentences.append(f"They are an even sample of {eligible:,}; --origins 0 scores them all.")
    missing = select(results.availability, available=False)
    reasons = [f"{TITLES[row['model']]} was not run: {row['reason']}." for row in missing]
    return sentences + results.notes + reasons


def _short_time(results: ResultTables, time: str) -> str:
    if not results.plan.panel.timed:
        return f"step {time}"
    return time.removesuffix("Z").removesuffix(":00").replace("T", " ") + " UTC"


def _accuracy(results: ResultTables, loss: str, subject: str) -> str:
    rows = select(results.comparisons, loss=loss, horizon=None)
    phrases = {"better": "beats", "level": "cannot be told apart from", "worse": "loses to"}
    groups = {kind: [row for row in rows if standing(row) == kind] for kind in phrases}
    parts = []
    for kind, group in groups.items():
        names = listed([TITLES[row["baseline"]] for row in group] or [""])
        if len(group) == len(rows) > 1:
            names = f"{'any of the' if kind == 'level' else 'all'} {len(rows)} baselines"
        elif len(group) > 3:
            names = f"{len(group)} of the {len(rows)} baselines"
        if group:
            parts.append(f"{phrases[kind]} {names}")
    sentence = f"{subject}, CRAFT {'; it '.join(parts)}."
    if not (rated := [row for row in rows if row["ratio"] is not None]):
        return sentence
    best = max(rated, key=lambda row: row["ratio"])
    gap = f"{abs(best['ratio'] - 1):.1%} {'below' if best['ratio'] < 1 else 'above'}"
    rival = TITLES[best["baseline"]]
    if len(rows) > 1:
        rival = f"the best baseline, {rival}"
    return f"{sentence} Its loss is {gap} that of {rival}."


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
    return f"Its 99% portfolio VaR was breached {rates} of the time{_judgement(rows, faults)}."


def _judgement(rows: list[TableRow], faults: dict[str, list[int]]) -> str:
    found = [f"{fault} at {_horizons(horizons)}" for fault, horizons in faults.items() if horizons]
    order = ", by horizon" if len(rows) > 1 else ""
    return f"{order}: {listed(found or ['no clear miss'])}"


def _alarms(results: ResultTables) -> list[str]:
    """Each test is run at several horizons, so they share the significance level."""
    alarms = {
        ("es_p", 0.975): "Its 97.5% ES understated the losses",
        ("christoffersen_p", 0.99): "Its 99% breaches came in clusters",
    }
    threshold = SIGNIFICANCE / len(results.plan.horizons)
    sentences = []
    for (test, level), alarm in alarms.items():
        rows = select(results.risk, model=CRAFT, level=level)
        if failed := [r["horizon"] for r in rows if r[test] is not None and r[test] < threshold]:
            sentences.append(f"{alarm} at {_horizons(failed)}.")
    return sentences


def verdict(results: ResultTables) -> list[str]:
    sentences = []
    if results.comparisons:
        sentences.append(_accuracy(results, "tail_pinball", "In the tails"))
        sentences.append(_accuracy(results, "crps", "Over the whole distribution"))
    sentences += [_coverage(results), _value_at_risk(results), *_alarms(results)]
    if (count := len(results.plan.independent[-1])) < FEW_ORIGINS:
        sentences.append(
            f"This is weak evidence: it rests on {count} independent {_plural('outcome', count)} "
            f"at horizon {results.plan.horizons[-1]}."
        )
    return sentences

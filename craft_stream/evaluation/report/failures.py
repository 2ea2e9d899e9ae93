"""What counts as a failed test. The tables mark these, and the verdict names every one."""

from collections import defaultdict
from collections.abc import Iterator

from craft_stream.evaluation.baselines.catalogue import CRAFT, TITLES
from craft_stream.evaluation.scoring.aggregates import TableRow
from craft_stream.evaluation.scoring.result_tables import ResultTables, select
from craft_stream.evaluation.scoring.significance import SIGNIFICANCE
from craft_stream.evaluation.wording import (
    horizons_text,
    level_text,
    listed,
    plural,
    some_named,
)
from craft_stream.protocol.positions import EQUAL

RISK_TESTS = ("kupiec_p", "christoffersen_p", "es_p", "traffic_light")
LOSS_TITLES = {
    "tail_pinball": "tail pinball",
    "crps": "CRPS",
    "pinball": "pinball",
    "energy": "energy",
    "variogram": "variogram",
    "tail_brier": "co-exceedance",
    "fissler_ziegel": "Fissler–Ziegel",
}
_FAULTS = {
    "too_often": "Its VaR was breached too often (Kupiec)",
    "too_seldom": "Its VaR was breached too seldom (Kupiec)",
    "red": "The Basel zone is red",
    "yellow": "The Basel zone is yellow",
    "es_p": "Its ES understated the losses",
    "christoffersen_p": "Its breaches came in clusters",
}


def fails(row: TableRow, test: str) -> bool:
    if test == "traffic_light":
        return bool(row[test] != "green")
    return row[test] is not None and row[test] < SIGNIFICANCE


def standing(comparison: TableRow) -> str:
    """CRAFT against another model: better, worse, or level when chance could explain the gap."""
    if not fails(comparison, "p"):
        return "level"
    return "better" if comparison["improvement"] > 0 else "worse"


def _fault(row: TableRow, test: str) -> str:
    if test == "kupiec_p":
        expected = (1 - row["level"]) * row["independent_origins"]
        return "too_often" if row["independent_breaches"] > expected else "too_seldom"
    return row[test] if test == "traffic_light" else test


def _risk_rows(results: ResultTables) -> list[TableRow]:
    """CRAFT's rows of both risk tables. The one row per horizon that they share comes once."""
    equal = [row | {"portfolio": EQUAL, "side": "long"} for row in results.risk]
    rows = select(results.portfolio_risk + equal, model=CRAFT)
    keys = "portfolio", "level", "side", "horizon"
    return list({tuple(row[key] for key in keys): row for row in rows}.values())


def _grouped(rows: list[TableRow], key: str) -> Iterator[tuple[str, list[TableRow]]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    yield from groups.items()


def _places(rows: list[TableRow]) -> str:
    """Where one portfolio failed, such as: 99% long at horizons 1 and 5, 99% short at horizon 1."""
    places = []
    for level in sorted({row["level"] for row in rows}):
        horizons = {
            side: sorted(row["horizon"] for row in failed)
            for side, failed in sorted(_grouped(select(rows, level=level), "side"))
        }
        if horizons.get("long") == horizons.get("short"):
            horizons = {"long and short": horizons["long"]}
        places += [
            f"{level_text(level)} {side} at {horizons_text(failed)}"
            for side, failed in horizons.items()
        ]
    return "; ".join(places)


def failed_tests(results: ResultTables) -> list[str]:
    """A sentence for each kind of failure, and one on how many chance would give."""
    risks = _risk_rows(results)
    failures = [
        row | {"fault": _fault(row, test)}
        for row in risks
        for test in RISK_TESTS
        if fails(row, test)
    ]
    sentences = []
    for fault, opening in _FAULTS.items():
        by_portfolio = _grouped(select(failures, fault=fault), "portfolio")
        if places := [f"{name} ({_places(rows)})" for name, rows in by_portfolio]:
            sentences.append(f"{opening} for {listed(places)}.")
    symbols = results.our_symbols
    uneven = [row for row in symbols if fails(row, "pit_p")]
    if uneven:
        places = [
            f"at horizon {horizon} for {some_named([row['symbol'] for row in rows])}"
            for horizon, rows in _grouped(uneven, "horizon")
        ]
        sentences.append(f"Outcomes fell unevenly in its forecasts (PIT) {'; '.join(places)}.")
    n_tests = len(symbols) + sum(row[test] is not None for row in risks for test in RISK_TESTS)
    if not (n_failed := len(failures) + len(uneven)):
        return [f"It passed all {n_tests:,} tests of calibration."]
    return [
        f"It failed {n_failed:,} of {n_tests:,} {plural('test', n_tests)} of calibration, where "
        f"chance would give a right model up to about {SIGNIFICANCE * n_tests:,.0f}.",
        *sentences,
    ]


def _defeats(comparisons: list[TableRow]) -> str:
    """The models that beat CRAFT on one loss, with the horizons unless it is over all of them."""
    winners = []
    for name, rows in _grouped(comparisons, "baseline"):
        horizons = [row["horizon"] for row in rows]
        where = "" if None in horizons else f" ({horizons_text(horizons)})"
        winners.append(TITLES[name] + where)
    return listed(winners)


def lost_comparisons(results: ResultTables) -> list[str]:
    """Every loss on which another model is significantly better, by portfolio."""
    single = [row | {"portfolio": ""} for row in results.comparisons + results.rival_comparisons]
    lost = [row for row in single + results.portfolio_comparisons if standing(row) == "worse"]
    subjects = {"": "On the symbols", None: "On the standard portfolios together"}
    sentences = []
    for portfolio, rows in _grouped(lost, "portfolio"):
        losses_by_winners = defaultdict(list)
        for loss, defeats in _grouped(rows, "loss"):
            losses_by_winners[_defeats(defeats)].append(LOSS_TITLES[loss])
        clauses = [f"by {listed(losses)} to {who}" for who, losses in losses_by_winners.items()]
        subject = subjects.get(portfolio, f"On {portfolio}")
        sentences.append(f"{subject}, it loses {'; '.join(clauses)}.")
    return sentences

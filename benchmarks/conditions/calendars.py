"""What a calendar of events is worth one bar ahead, and what the model does without one."""

from typing import NamedTuple

import numpy as np
from scipy.stats import gmean

from benchmarks.conditions.runs import Judged, Runner
from benchmarks.portfolios.tables import Target, between
from benchmarks.quality import print_table
from craft_stream.evaluation.baselines.time_of_day import is_intraday
from craft_stream.evaluation.scoring.conditions import conditions

CANDLES = ("stock_candles", "fx_candles", "crypto_candles", "equity_candles")
EARNINGS_TARGET = 0.90
RELEASES_TARGET = 0.985
CANDLES_TARGET = 0.965
BREACH_TARGET = (0.006, 0.018)


class Compared(NamedTuple):
    """CRAFT with the calendar. The first three are ratios of its tail loss to another model's."""

    to_garch: float
    to_calendar_garch: float
    to_itself_without: float
    event_breaches: float


def _at_most(measure: str, value: float, limit: float) -> Target:
    return Target(measure, f"≤ {limit}", f"{value:.4f}", value <= limit)


def _compare(runner: Runner, name: str, file: str, condition: str) -> Compared:
    plain = runner.learnt_span(name)
    span = runner.with_events(plain, file)
    models: dict[str, Judged] = {
        "CRAFT with the calendar": (ours := runner.ours(span)),
        "CRAFT without": (without := runner.ours_without_events(name, plain)),
        "GARCH-FHS with the calendar": (informed := runner.rival("calendar_fhs", span)),
        "GARCH-FHS": (garch := runner.rival("garch_fhs", plain)),
    }
    if is_intraday(plain.plan.panel):
        models["time-of-day GARCH-FHS"] = runner.rival("time_of_day_fhs", plain)
    found = conditions(span.plan)
    marked, others = found[condition], ~found["event"]
    rows = [
        [
            title,
            *(f"{model.tail_loss(c) / garch.tail_loss(c):.4f}" for c in (True, marked, others)),
            *(f"{model.breaches(cells):.2%}" for cells in (marked, others)),
            *(f"{model.coverage(cells):.1%}" for cells in (marked, others)),
        ]
        for title, model in models.items()
    ]
    headers = [
        *("model", "tail ÷ GARCH-FHS", "on those bars", "on bars with no event"),
        *("breaches on those bars", "with no event", "coverage on those bars", "with no event"),
    ]
    which = "high-importance events" if condition == "high_importance" else "events"
    title = f"{name} with {file}: {span.description}, {marked.sum():,} outcomes on bars of {which}"
    print_table(title, headers, rows)
    ratios = (ours.tail_loss() / other.tail_loss() for other in (garch, informed, without))
    return Compared(*ratios, ours.breaches(marked))


def _against_the_calendar_garch(name: str, found: Compared) -> Target:
    measure = f"{name}: tail loss ÷ GARCH-FHS given the calendar"
    return Target(measure, "", f"{found.to_calendar_garch:.4f}", None)


def earnings(runner: Runner) -> list[Target]:
    targets = []
    for name in runner.chosen(["us_stocks", "stock_candles"]):
        found = _compare(runner, name, "earnings.csv", "event")
        measure = f"{name}: breaches on an earnings date's bar and the next"
        targets += [
            _at_most(
                f"{name}: tail loss with earnings ÷ GARCH-FHS", found.to_garch, EARNINGS_TARGET
            ),
            _against_the_calendar_garch(name, found),
            between(measure, [found.event_breaches], *BREACH_TARGET),
        ]
    return targets


def releases(runner: Runner) -> list[Target]:
    targets = []
    for name in runner.chosen(["fx_candles"]):
        found = _compare(runner, name, "releases.csv", "high_importance")
        gain = f"{name}: tail loss with the calendar ÷ without"
        measure = f"{name}: breaches on bars of high-importance releases"
        targets += [
            _at_most(gain, found.to_itself_without, RELEASES_TARGET),
            _against_the_calendar_garch(name, found),
            between(measure, [found.event_breaches], *BREACH_TARGET),
        ]
    return targets


def candles(runner: Runner) -> list[Target]:
    rows, ratios = [], []
    for name in runner.chosen(CANDLES):
        span = runner.learnt_span(name)
        ours = runner.ours_without_events(name, span)
        rivals = ["garch_fhs", "time_of_day_fhs"] if is_intraday(span.plan.panel) else ["garch_fhs"]
        to_each = [ours.tail_loss() / runner.rival(rival, span).tail_loss() for rival in rivals]
        ratios.append(max(to_each))
        shown = " / ".join(f"{ratio:.4f}" for ratio in to_each)
        rates = f"{ours.breaches():.2%}", f"{ours.coverage():.1%}"
        rows.append([name, span.description, shown, *rates])
    if not rows:
        return []
    headers = ["panel", "scored", "tail ÷ plain / time-of-day GARCH-FHS", "breaches", "coverage"]
    print_table("Candles with no calendar", headers, rows)
    found = f"{gmean(ratios):.4f}; worst {max(ratios):.4f}"
    is_met = gmean(ratios) <= CANDLES_TARGET and np.max(ratios) < 1
    target = f"mean ≤ {CANDLES_TARGET}; each < 1"
    return [Target("candles: tail loss ÷ the better GARCH-FHS", target, found, is_met)]

"""The tables, as Markdown. Each function prints one, and returns the targets that it decides."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import gmean

from benchmarks.portfolios.cases import TRIANGLES
from benchmarks.portfolios.figures import Scored
from benchmarks.portfolios.measuring import falls
from benchmarks.quality import print_table
from craft_stream.evaluation.baselines.catalogue import CRAFT
from craft_stream.evaluation.study.families import FAMILIES

RIVAL = "portfolio_garch"
GROUPS = {"six": "six panels", "stocks": "100 US stocks", "untuned": "untuned cases"}
TUNED = ("six", "stocks")
TAIL_TARGETS = {"six": (0.955, 1.03), "stocks": (0.99, 1.05)}
"""The most for the geometric mean, and for any one panel and family."""
BREACH_TARGET = (0.007, 0.014)
SHORTFALL_TARGET = (0.9, 1.1)
TRIANGLE_TARGET = 1.4
BASKET_TARGET = 0.05
FALL_TARGET = 0.02


class Target(NamedTuple):
    measure: str
    target: str
    found: str
    met: bool | None


def between(
    measure: str, values: Sequence[float], low: float, high: float, style: str = ".2%"
) -> Target:
    n_inside = sum(low <= value <= high for value in values)
    found = _each(values, style)
    if len(values) > 3:
        found = (
            f"{min(values):{style}}–{max(values):{style}}; {n_inside:,} of {len(values):,} inside"
        )
    return Target(measure, f"{low:{style}}–{high:{style}}", found, n_inside == len(values))


def _each(values: Iterable[float], style: str = ".3f") -> str:
    return " / ".join(format(value, style) for value in values)


def _family_cells(cases: Sequence[Scored], *groups: str) -> list[tuple[Scored, str]]:
    chosen = [case for case in cases if case.group in groups]
    return [(case, label) for case in chosen for label in case.labels if label in FAMILIES]


def _within(
    measure: str, limits: tuple[float, float], ours: list, rivals: list, style: str
) -> Target:
    """The rival's count shows how many misses chance and a sound model give."""

    def n_inside(values: list) -> int:
        return int(np.sum((limits[0] <= np.array(values)) & (np.array(values) <= limits[1])))

    found = (
        f"{np.nanmin(ours):{style}}–{np.nanmax(ours):{style}}; {n_inside(ours)} of "
        f"{np.size(ours)} inside (the rival: {n_inside(rivals)})"
    )
    target = f"{limits[0]:{style}}–{limits[1]:{style}}"
    return Target(measure, target, found, n_inside(ours) == np.size(ours))


def _calibration_targets(cells: list[tuple[Scored, str]]) -> list[Target]:
    sides = CRAFT, RIVAL
    breaches = [[case.breach_rates(label, model) for case, label in cells] for model in sides]
    shortfalls = [[case.loss_over_es(label, model) for case, label in cells] for model in sides]
    return [
        _within("breaches, by panel and family", BREACH_TARGET, *np.mean(breaches, (2, 3)), ".2%"),
        _within("breaches, by tail and horizon too", BREACH_TARGET, *breaches, ".2%"),
        _within("loss ÷ ES, by panel and family", SHORTFALL_TARGET, *np.mean(shortfalls, 2), ".2f"),
        _within("loss ÷ ES, by horizon too", SHORTFALL_TARGET, *shortfalls, ".2f"),
    ]


def _tail_targets(cases: Sequence[Scored], group: str) -> list[Target]:
    if not (cells := _family_cells(cases, group)):
        return []
    ratios = [case.tail_ratio(label, RIVAL).mean() for case, label in cells]
    strongest = [
        case.tail_ratio(label, case.strongest_rival(label)).mean() for case, label in cells
    ]
    worst_case, worst_label = cells[np.argmax(ratios)]
    found = f"{gmean(ratios):.4f}; worst {max(ratios):.3f} ({worst_case.name}, {worst_label})"
    target, met = "", None
    if limits := TAIL_TARGETS.get(group):
        target = f"mean ≤ {limits[0]}; worst ≤ {limits[1]}"
        met = gmean(ratios) <= limits[0] and max(ratios) <= limits[1]
    against_strongest = f"{gmean(strongest):.4f}; worst {max(strongest):.3f}"
    return [
        Target(f"tail loss, {GROUPS[group]}", target, found, met),
        Target(f"tail loss ÷ strongest rival's, {GROUPS[group]}", "", against_strongest, None),
    ]


def _portfolio_row(case: Scored, label: str) -> list[str]:
    tail = case.tail_ratio(label, RIVAL)
    breaches = case.breach_rates(label)
    strongest = case.strongest_rival(label)
    return [
        case.name,
        label,
        f"{tail.mean():.3f} ({_each(tail)})",
        f"{breaches.mean():.2%} ({'; '.join(_each(100 * rates, '.1f') for rates in breaches)})",
        f"{case.breach_rates(label, RIVAL).mean():.2%}",
        _each(case.loss_over_es(label), ".2f"),
        f"{case.fissler_ziegel_ratio(label, RIVAL):.3f}",
        f"{case.tail_ratio(label, strongest).mean():.3f} {strongest}",
    ]


def _print_family_means(cases: Sequence[Scored], group: str) -> None:
    cells = _family_cells(cases, group)
    rivals = list(dict.fromkeys(rival for case, _ in cells for rival in case.rivals))
    rows = []
    for family in FAMILIES:
        ratios = [
            [
                c.tail_ratio(family, r).mean()
                for c, label in cells
                if label == family and r in c.rivals
            ]
            for r in rivals
        ]
        rows.append([family, *(f"{gmean(each):.3f} ({len(each)})" for each in ratios)])
    title = f"Tail loss ÷ each rival's, {GROUPS[group]}: geometric mean (panels that it ran on)"
    print_table(title, ["family", *rivals], rows)


def families(cases: Sequence[Scored]) -> list[Target]:
    headers = [
        *("panel", "portfolio", "tail (h1 / h5)", "breaches (h1 long / short; h5)"),
        *("rival's", "loss ÷ ES (h1 / h5)", "FZ", "tail ÷ strongest"),
    ]
    for group, title in GROUPS.items():
        chosen = [case for case in cases if case.group == group]
        if rows := [_portfolio_row(case, label) for case in chosen for label in case.labels]:
            print_table(f"Portfolios against GARCH-FHS on their own P&L, {title}", headers, rows)
            _print_family_means(cases, group)
    tuned = _family_cells(cases, *TUNED)
    targets = _calibration_targets(tuned) if tuned else []
    return targets + [target for group in GROUPS for target in _tail_targets(cases, group)]


def hedges(cases: Sequence[Scored]) -> list[Target]:
    rows, targets = [], []
    for case in cases:
        for label in (label for label in case.labels if label in TRIANGLES or label == "hedge"):
            var = case.mean_var(label)
            if label in TRIANGLES:
                measure, limit = "mean VaR ÷ realised 99% loss", TRIANGLE_TARGET
                reference = case.realised_var(label)
                rivals = _each(case.mean_var(label, RIVAL) / reference)
            else:
                measure, limit = "VaR ÷ the basket's", BASKET_TARGET
                reference = case.mean_var("basket")
                rivals = ""
            ratios = var / reference
            sizes = _each(var, ".3g"), _each(reference, ".3g")
            rows.append([case.name, label, measure, _each(ratios), *sizes, rivals])
            if case.group != "untuned":
                name = f"{case.name}, {label}: {measure}"
                targets.append(Target(name, f"≤ {limit}", _each(ratios), ratios.max() <= limit))
    if rows:
        headers = ["panel", "portfolio", "measure", "ratio", "mean VaR", "divisor", "rival's ratio"]
        print_table("Exact hedges: horizon 1 / horizon 5", headers, rows)
    return targets


def order(cases: Sequence[Scored]) -> list[Target]:
    kinds = {"falls": "any two horizons", "falls_before_closure": "the same, before a closure"}
    rows = []
    worst: dict[str, list[float]] = {key: [] for key in kinds}
    for case in (case for case in cases if case.rivals):
        five_against_one = falls(case.models[CRAFT]["var"].swapaxes(0, 1)).mean(axis=(0, 2))
        shares = {key: case.fall_shares(key) for key in kinds}
        standard = [portfolio.family is not None for portfolio in case.portfolios]
        cells = [
            "" if each is None else _each((each.mean(), each.max()), ".1%")
            for each in (five_against_one[standard], *shares.values())
        ]
        rows.append([case.name, *cells])
        for key, each in shares.items():
            if each is not None and case.group in TUNED:
                worst[key].append(each.max())
    if rows:
        title = "Forecasts whose 99% VaR falls over 10% at a longer horizon: mean / worst portfolio"
        print_table(title, ["panel", "horizon 5 against 1", *kinds.values()], rows)
    target = f"≤ {FALL_TARGET:.0%}"
    return [
        Target(f"VaR falls, {kinds[key]}", target, f"worst {max(v):.1%}", max(v) <= FALL_TARGET)
        for key, v in worst.items()
        if v
    ]


def symbols(cases: Sequence[Scored]) -> list[Target]:
    rivals = "garch_fhs", "time_of_day_fhs"
    losses = {"symbol_tail": "tail", "symbol_crps": "CRPS"}
    rows, targets = [], []
    for group, title in GROUPS.items():
        if not (chosen := [case for case in cases if case.group == group]):
            continue
        # [panel, loss, (plain, time of day, the better), horizon]. Daily bars have only the plain.
        ratios = np.array(
            [
                [
                    [case.symbol_ratio(key, r if r in case.rivals else rivals[0]) for r in rivals]
                    for key in losses
                ]
                for case in chosen
            ]
        )
        ratios = np.concatenate([ratios, ratios.max(axis=2, keepdims=True)], axis=2)
        for case, panel in zip(chosen, ratios, strict=True):
            rows.append([case.name, *map(_each, panel.reshape(-1, ratios.shape[-1]))])
        for loss, means in zip(losses.values(), gmean(ratios), strict=True):
            found = f"{_each(means[0], '.4f')} of plain; {_each(means[2], '.4f')} of the better"
            targets.append(Target(f"single symbols' {loss}, {title}", "", found, None))
    if rows:
        kinds = "plain", "time of day", "the better"
        headers = ["panel", *(f"{loss} ÷ {kind}" for loss in losses.values() for kind in kinds)]
        print_table("Single symbols against GARCH-FHS: horizon 1 / horizon 5", headers, rows)
    return targets


TABLES = {"families": families, "hedges": hedges, "order": order, "symbols": symbols}


def print_targets(targets: Sequence[Target]) -> None:
    rows = [[*row[:3], "" if row.met is None else "yes" if row.met else "NO"] for row in targets]
    print_table("Targets, on the panels above", list(Target._fields), rows)

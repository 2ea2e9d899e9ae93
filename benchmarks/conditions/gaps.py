"""What a symbol's silence does: to a hedge after a long hole, and to coverage over holidays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks.conditions.runs import Runner
from benchmarks.portfolios.cases import CASES, SIX_PANELS
from benchmarks.portfolios.tables import Target, between
from benchmarks.quality import print_table
from craft_stream.arrays import Bools, Floats
from craft_stream.evaluation.study.families import pair
from craft_stream.evaluation.study.holdings import LOOKBACK, STANDARD_LEVEL
from craft_stream.market.bars import Bar
from craft_stream.model.engine import Engine
from craft_stream.model.forecast import paths_of
from craft_stream.risk.measures import tail_risk

HOLE_STARTS = (2050, 2650, 3250)
HOLE_BARS = 100
SETTLING_BARS = 50
FOLLOWED_BARS = 500
TOLERANCE = 0.08

HOLIDAY_PANELS = ("fx_daily", "equity_daily", "fx_1h", "crypto_1h")
HOLIDAY_SPAN = 6000
HOLIDAY_CHANCE = 0.03
"""That a market shuts after a bar, for one to three bars."""
HOLIDAY_LEARNING_BARS = 500


def _without(bar: Bar, is_silent: Bools) -> Bar:
    measures = {name: getattr(bar, name) for name in ("close", "volume", "high", "low", "variance")}
    blanked = {
        name: np.where(is_silent, np.nan, values)
        for name, values in measures.items()
        if values is not None
    }
    return replace(bar, **blanked)


def _hedge_var(engine: Engine, bars: Sequence[Bar], weights: Floats) -> Floats:
    """After each bar: the mean of the long and the short VaR, one bar ahead."""
    legs = np.flatnonzero(weights)
    found = []
    for bar in bars:
        paths = paths_of(engine.update(bar).forecast)
        profits = weights[legs] @ paths.every(np.array([0]), legs)[0]
        var, _ = tail_risk(np.column_stack([profits, -profits]), paths.masses, [STANDARD_LEVEL])
        found.append(var.mean())
    return np.array(found)


def _hole_ratios(runner: Runner, name: str) -> list[tuple[str, Floats]]:
    """For each hole: the pair, and the ratio at each bar from the leg's return on."""
    symbols, bars = runner.market(name)
    engine = Engine(symbols, runner.model(horizons=1))
    found = []
    for start in runner.in_half(np.array(HOLE_STARTS)).tolist():
        for bar in bars[engine.bars_seen : start]:
            engine.update(bar)
        closes = np.array([bar.close for bar in bars[start - LOOKBACK - 1 : start]])
        [weights] = pair(np.nan_to_num(np.diff(np.log(closes), axis=0)), np.random.default_rng(0))
        silent, other = np.flatnonzero(weights)
        following = bars[start : start + HOLE_BARS + FOLLOWED_BARS]
        is_silent = np.arange(len(symbols)) == silent
        holed = [_without(bar, is_silent) for bar in following[:HOLE_BARS]] + following[HOLE_BARS:]
        twin = Engine.restore(engine.snapshot(), symbols, engine.settings)
        ratios = _hedge_var(twin, holed, weights) / _hedge_var(engine, following, weights)
        found.append((f"{symbols[silent]} against {symbols[other]}", ratios[HOLE_BARS:]))
    return found


def holes(runner: Runner) -> list[Target]:
    rows, means, settled = [], [], []
    for name in runner.chosen([*SIX_PANELS, "us_stocks"]):
        for hedge, ratios in _hole_ratios(runner, name):
            by_stretch = ratios.reshape(-1, SETTLING_BARS).mean(axis=1)
            means += by_stretch[1:].tolist()
            settled.append(later := ratios[SETTLING_BARS:])
            shown = (f"{mean:.3f}" for mean in by_stretch[[0, 1, 2, 3, -1]])
            inside = np.mean(np.abs(later - 1) <= TOLERANCE)
            rows.append(
                [name, hedge, *shown, f"{later.min():.3f}–{later.max():.3f}", f"{inside:.0%}"]
            )
    if not rows:
        return []
    stretches = ["0–49", "50–99", "100–149", "150–199", "450–499"]
    title = "The most correlated pair's 99% VaR ÷ the unbroken run's, by bars since the hole"
    print_table(title, ["panel", "hole in", *stretches, "range from 50", "bars within 8%"], rows)
    every = np.concatenate(settled)
    limits = 1 - TOLERANCE, 1 + TOLERANCE
    return [
        between(f"hedge after a hole, {measure}", values, *limits, style=".3f")
        for measure, values in (("means of 50 bars", means), ("every bar", every))
    ]


def _with_holidays(bars: list[Bar]) -> list[Bar]:
    """The even and the odd symbols are two markets, which shut at random but never together."""
    generator = np.random.default_rng(0)
    markets = np.arange(len(bars[0].close)) % 2
    shut = np.full(len(bars), -1)
    for row in np.flatnonzero(generator.random(len(bars)) < 2 * HOLIDAY_CHANCE):
        shut[row + 1 : row + 1 + generator.integers(1, 4)] = generator.integers(2)
    return [_without(bar, markets == market) for bar, market in zip(bars, shut, strict=True)]


def holidays(runner: Runner) -> list[Target]:
    rows, coverages = [], []
    for name in runner.chosen(["energy", *HOLIDAY_PANELS]):
        symbols, bars = runner.market(name)
        is_invented = name in HOLIDAY_PANELS
        bars = _with_holidays(bars[-HOLIDAY_SPAN:]) if is_invented else bars
        first = HOLIDAY_LEARNING_BARS + int(np.argmax(~np.isnan([b.close for b in bars]), 0).max())
        span = runner.span((symbols, bars), first, returns=CASES[name].returns, horizons=(1, 5))
        plan = span.plan
        ours = runner.ours(span)
        stale = ~plan.panel.observed[plan.origins, None]
        at_horizons = np.eye(2, dtype=bool)[:, :, None]
        figures = [
            " / ".join(f"{measure(cells & at):.1%}" for at in at_horizons)
            for cells in (stale, ~stale)
            for measure in (ours.coverage, ours.breaches)
        ]
        count = np.sum((plan.scored & stale)[:, 0])
        rows.append([name, "invented" if is_invented else "real", f"{count:,}", *figures])
        coverages.append(ours.coverage(stale & at_horizons[0]))
    if not rows:
        return []
    headers = ["panel", "holidays", "stale outcomes", "their coverage", "their breaches"]
    title = "Forecasts from a stale price, scored where a price follows: horizon 1 / horizon 5"
    print_table(title, [*headers, "others' coverage", "others' breaches"], rows)
    found = f"{min(coverages):.1%}–{max(coverages):.1%}"
    return [Target("90% coverage of stale symbols at their next price", "", found, None)]

"""From a history and the settings to the origins that can fairly be scored."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.evaluation.panel import Panel
from craft_stream.evaluation.plan import Plan
from craft_stream.evaluation.settings import OriginSettings
from craft_stream.files.history import History
from craft_stream.market.bars import Bar
from craft_stream.market.times import format_time
from craft_stream.model.settings import ModelSettings

FEWEST_ORIGINS = 5
FEWEST_ANALOGS = 20
LONGEST_HOLIDAY = 10
"""A symbol with no price in more of the last bars than this has ended."""
MOST_SCORED_CELLS = 5_000_000
"""Origins × horizons × symbols. A model's scoresheet takes about 110 bytes for each."""


@dataclass(frozen=True, eq=False)
class Study:
    plan: Plan
    bars: list[Bar]
    n_eligible: int
    """How many origins the plan's were drawn from."""
    notes: list[str]


def scored_horizons(model: ModelSettings) -> tuple[int, ...]:
    return model.horizons or tuple(sorted({1, min(5, model.window), model.window}))


def spread(rows: Ints, count: int) -> Ints:
    """One of ``rows`` at random from each of ``count`` equal stretches.

    A fixed stride could fall on the same time of day throughout.
    """
    if not count or len(rows) <= count:
        return rows
    edges = np.arange(count + 1) * len(rows) // count
    return rows[np.random.default_rng(0).integers(edges[:-1], edges[1:])]


def prepare_study(
    history: History,
    model: ModelSettings,
    settings: OriginSettings,
    on_read: Callable[[float], None] = lambda share: None,
) -> Study:
    newest: deque[Bar] = deque(maxlen=settings.last_bars or None)
    n_read = 0
    for n_read, bar in enumerate(history.bars(), 1):
        newest.append(bar)
        if n_read % 256 == 0:
            on_read(history.progress)
    bars, notes = list(newest), list(history.warnings)
    if n_read > len(bars):
        notes.append(f"Used the last {len(bars):,} of {n_read:,} bars; --last-bars 0 uses all.")
    panel = Panel.from_bars(bars, history.symbols, model.returns, history.timed)
    horizons = scored_horizons(model)
    eligible = _eligible(panel, model, horizons[-1], settings.skip_bars, notes)
    plan = Plan(panel, model, spread(eligible, settings.origins), horizons)
    if (cells := len(plan.origins) * len(horizons) * len(panel.symbols)) > MOST_SCORED_CELLS:
        raise InputError(
            f"origins × horizons × symbols is {cells:,}, over the limit of {MOST_SCORED_CELLS:,}; "
            "lower --origins or name fewer --horizons"
        )
    if not len(plan.moving):
        raise InputError("no price changes over the scored bars, so there is nothing to score")
    notes += [
        f"{symbol} did not move, so the pooled figures of single symbols leave it out."
        for column, symbol in enumerate(panel.symbols)
        if column not in plan.moving
    ]
    return Study(plan, bars, len(eligible), notes)


def _shared_span(panel: Panel, notes: list[str]) -> tuple[int, int]:
    """The rows from the last symbol's start until the first symbol's end."""
    n_bars = len(panel.times)
    if not (priced := panel.observed.any(axis=0)).all():
        unpriced = panel.symbols[priced.argmin()]
        raise InputError(f"{unpriced} has no price in the bars used; leave it out with --symbols")
    starts, silences = panel.observed.argmax(axis=0), panel.observed[::-1].argmax(axis=0)
    start, end = int(starts.max()), n_bars
    if start:
        notes.append(
            f"{panel.symbols[starts.argmax()]} starts at "
            f"{format_time(int(panel.times[start]), panel.timed)}, so the warm-up counts from "
            "there; --symbols can leave it out."
        )
    if silences.max() > LONGEST_HOLIDAY:
        end -= int(silences.max())
        notes.append(
            f"{panel.symbols[silences.argmax()]} ends at "
            f"{format_time(int(panel.times[end - 1]), panel.timed)}, so scoring stops there; "
            "--symbols can leave it out."
        )
    return start, end


def _eligible(panel: Panel, model: ModelSettings, reach: int, skip: int, notes: list[str]) -> Ints:
    n_notes = len(notes)
    start, end = _shared_span(panel, notes)
    first = max(skip, start + model.warmup - 1, start + 2 * model.window + FEWEST_ANALOGS - 1)
    needed = first + reach + FEWEST_ORIGINS
    profiled = panel.unbroken(model.window, model.window)
    first = (
        max(first, profiled[FEWEST_ANALOGS - 1] + model.window)
        if len(profiled) >= FEWEST_ANALOGS
        else end
    )
    rows = panel.unbroken(model.window, reach)
    rows = rows[(first <= rows) & (rows < end - reach)]
    if lost := max(end - reach - first, 0) - len(rows):
        notes.append(f"Left out {lost:,} origins next to gaps in the input.")
    if len(rows) < FEWEST_ORIGINS:
        lever = "--skip-bars" if skip == needed - reach - FEWEST_ORIGINS else "--warmup"
        problem = (
            f"too little history: {end:,} bars, and these settings need {needed:,} without a gap. "
            f"Give more history, or lower {lever}."
        )
        raise InputError(" ".join([problem, *notes[n_notes:]]))
    return rows

"""From a history and the settings to the origins that can fairly be scored."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.evaluation.progress_bars import SILENT, ProgressBars
from craft_stream.evaluation.settings import OriginSettings
from craft_stream.evaluation.study.plan import Plan
from craft_stream.evaluation.study.price_arrays import PriceArrays
from craft_stream.evaluation.wording import some_named
from craft_stream.files.history import History
from craft_stream.files.schedules.for_history import calendars_for
from craft_stream.files.schedules.schedule import Schedule
from craft_stream.market.bars import Bar
from craft_stream.market.times import format_time
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings

FEWEST_ORIGINS = 5
LONGEST_HOLIDAY = 10
"""A symbol with no price in more of the last bars than this has ended."""
MOST_SCORED_CELLS = 5_000_000
"""Origins × horizons × symbols. A model's scoresheet takes about 110 bytes for each."""
MOST_PAIRED_SYMBOLS = 400
"""What works on every pair of symbols at every origin would take hours on a wider panel."""
NO_SCHEDULE = Schedule()
_NOTHING_MOVES = "no price changes over the scored bars, so there is nothing to score"


@dataclass(frozen=True, eq=False)
class Study:
    """A plan, with the bars that the engine needs and notes for the reader."""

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
    progress: ProgressBars = SILENT,
    schedule: Schedule = NO_SCHEDULE,
) -> Study:
    calendars, warnings = calendars_for(history, schedule, model)
    newest: deque[Bar] = deque(maxlen=settings.last_bars or None)
    advance = progress.start("Reading", 1.0, logged=False)
    n_read = 0
    shown = 0.0
    for n_read, bar in enumerate(history.bars(), 1):
        newest.append(bar)
        if n_read % 256 == 0:
            advance(history.progress - shown)
            shown = history.progress
    advance(1.0)
    bars = list(newest)
    notes = [*filter(None, [history.guess]), *warnings]
    if n_read > len(bars):
        notes.append(f"Used the last {len(bars):,} of {n_read:,} bars; --last-bars 0 uses all.")
    panel = PriceArrays.from_bars(
        bars,
        history.symbols,
        model.returns,
        history.timed,
        is_open=model.universe == "open",
        actions=calendars.actions.actions if calendars.actions else (),
    )
    horizons = scored_horizons(model)
    if len(panel.steps) and not panel.steps.any():
        raise InputError(_NOTHING_MOVES)
    eligible = _eligible(bars, panel, model, settings.skip_bars, notes)
    dependence = len(panel.symbols) <= MOST_PAIRED_SYMBOLS
    if not dependence:
        notes.append(
            f"With over {MOST_PAIRED_SYMBOLS} symbols, the variogram, correlation and "
            "co-exceedance scores are left out."
        )
    origins = spread(eligible, settings.origins)
    plan = Plan(panel, model, origins, horizons, dependence=dependence, calendars=calendars)
    if (cells := len(plan.origins) * len(horizons) * len(panel.symbols)) > MOST_SCORED_CELLS:
        raise InputError(
            f"origins × horizons × symbols is {cells:,}, over the limit of {MOST_SCORED_CELLS:,}; "
            "lower --origins or name fewer --horizons"
        )
    if not len(plan.moving):
        raise InputError(_NOTHING_MOVES)
    n_scored = plan.scored[..., plan.moving].any(axis=2).sum(axis=0)
    if n_scored.min() < min(FEWEST_ORIGINS, len(origins)):
        raise InputError(
            f"only {n_scored.min()} origins have a price {horizons[n_scored.argmin()]} bars later; "
            "raise --origins, or give more history"
        )
    return Study(plan, bars, len(eligible), notes + _left_out(plan))


def _left_out(plan: Plan) -> list[str]:
    """Notes on the symbols and outcomes that are not scored, or not pooled."""
    symbols = np.array(plan.panel.symbols)
    is_scored = plan.scored.any(axis=(0, 1))
    notes = []
    if unscored := symbols[~is_scored].tolist():
        notes.append(f"No outcome of {some_named(unscored)} could be scored.")
    if flat := symbols[np.setdiff1d(np.flatnonzero(is_scored), plan.moving)].tolist():
        notes.append(
            f"{some_named(flat)} did not move, so the pooled figures of single symbols leave "
            f"{'it' if len(flat) == 1 else 'them'} out."
        )
    members = plan.panel.members[plan.origins]
    counts = members.sum(axis=1)
    if counts.min() < counts.max():
        notes.append(f"From {counts.min():,} to {counts.max():,} symbols were forecast at a time.")
    n_forecast = int(counts.sum()) * len(plan.horizons)
    if n_unknown := n_forecast - int(plan.scored.sum()):
        notes.append(f"Left out {n_unknown:,} of {n_forecast:,} outcomes, for lack of a price.")
    return notes


def _shared_span(panel: PriceArrays) -> tuple[int, list[str]]:
    """How many bars pass before a symbol ends, and notes on those that start late or end early."""
    end = len(panel.times)
    notes = []
    if not (priced := panel.observed.any(axis=0)).all():
        unpriced = panel.symbols[priced.argmin()]
        raise InputError(
            f"{unpriced} has no price in the bars used; leave it out with --symbols, or use "
            "--universe open"
        )
    starts = panel.observed.argmax(axis=0)
    unpriced_at_end = panel.observed[::-1].argmax(axis=0)
    if start := int(starts.max()):
        notes.append(
            f"{panel.symbols[starts.argmax()]} starts at "
            f"{format_time(int(panel.times[start]), panel.timed)}, so the warm-up counts from "
            "there; --universe open does not wait for it."
        )
    if unpriced_at_end.max() > LONGEST_HOLIDAY:
        end -= int(unpriced_at_end.max())
        notes.append(
            f"{panel.symbols[unpriced_at_end.argmax()]} ends at "
            f"{format_time(int(panel.times[end - 1]), panel.timed)}, so scoring stops there; "
            "--universe open goes on without it."
        )
    return end, notes


def first_forecast(bars: list[Bar], panel: PriceArrays, model: ModelSettings) -> int:
    """The row at which the engine has warmed up, or would have if the bars went on."""
    engine = Engine(panel.symbols, model, timed=panel.timed)
    for row, bar in enumerate(bars):
        if engine.update(bar).forecast:
            return row
    return len(bars) - 1 + engine.bars_until_forecast


def _eligible(
    bars: list[Bar], panel: PriceArrays, model: ModelSettings, skip: int, notes: list[str]
) -> Ints:
    end, span_notes = (len(bars), []) if model.universe == "open" else _shared_span(panel)
    notes += span_notes
    warm = first_forecast(bars, panel, model)
    reach = scored_horizons(model)[-1]
    first = max(skip, warm)
    rows = panel.unbroken(model.window, reach)
    rows = rows[(first <= rows) & (rows < end - reach)]
    if lost := max(end - reach - first, 0) - len(rows):
        notes.append(f"Left out {lost:,} origins next to gaps in the input.")
    if len(rows) < FEWEST_ORIGINS:
        problem = (
            f"too little history: {end:,} bars, and these settings need "
            f"{first + reach + lost + FEWEST_ORIGINS:,}. "
            f"Give more, or lower {'--skip-bars' if skip > warm else '--warmup'}."
        )
        raise InputError(" ".join([problem, *span_notes]))
    return rows

"""A search on the earlier origins, then one test of its choice on the final stretch."""

import json
import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from textwrap import wrap

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.evaluation.output_paths import writing
from craft_stream.evaluation.progress_bars import ProgressBars
from craft_stream.evaluation.scoring.aggregates import across_horizons
from craft_stream.evaluation.scoring.significance import SIGNIFICANCE, Comparison, diebold_mariano
from craft_stream.evaluation.settings import OriginSettings, TuneSettings
from craft_stream.evaluation.study.origins import (
    Study,
    first_forecast,
    prepare_study,
    scored_horizons,
)
from craft_stream.evaluation.study.plan import Plan
from craft_stream.evaluation.tuning.folds import roll_candidates
from craft_stream.evaluation.tuning.search import FOLDS, search, with_changes
from craft_stream.evaluation.tuning.space import longest_window
from craft_stream.evaluation.tuning.trial_log import Attempt, TrialLog, fingerprint
from craft_stream.files.history import History
from craft_stream.files.schedules.schedule import Schedule
from craft_stream.market.bars import Bar
from craft_stream.market.times import format_time
from craft_stream.model.settings import ModelSettings

FEWEST_PER_SIDE = 20
HEADING = "# Written by craft-stream tune."

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuned:
    start: ModelSettings
    best: ModelSettings
    scope: list[str]
    verdict: str

    def toml(self) -> str:
        values = self.best.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        comments = [f"# {line}" for line in wrap(self.verdict, 96)]
        lines = [f"{key} = {json.dumps(value)}" for key, value in values.items()]
        return "\n".join([HEADING, *comments, *lines, ""])


def _common_study(
    history: History,
    schedule: Schedule,
    start: ModelSettings,
    origins: OriginSettings,
    progress: ProgressBars,
) -> Study:
    """Origins that suit every window: the longest clears the gaps, and all have warmed up."""
    horizons = scored_horizons(start)
    models = [
        start.model_copy(update={"window": window, "horizons": horizons})
        for window in range(horizons[-1], longest_window(start) + 1)
    ]
    study = prepare_study(history, models[-1], origins, progress, schedule)
    warm = max(first_forecast(study.bars, study.plan.panel, model) for model in models)
    common = study.plan.origins[study.plan.origins >= warm]
    return replace(study, plan=replace(study.plan, model=start, origins=common))


def _split(plan: Plan, holdout: float) -> tuple[Plan, Plan]:
    """No outcome of a searched origin reaches past the first origin held out."""
    held = plan.origins[round(len(plan.origins) * (1 - holdout)) :]
    searched = plan.origins[plan.origins + plan.horizons[-1] <= held[0]] if len(held) else held
    if min(len(searched), len(held)) < FEWEST_PER_SIDE:
        raise InputError(
            f"too little history to tune: {len(searched)} origins to search on and {len(held)} to "
            f"hold out, and each needs {FEWEST_PER_SIDE}. Give more history, or raise --origins."
        )
    return replace(plan, origins=searched), replace(plan, origins=held)


def _confirm(
    held: Plan,
    bars: Sequence[Bar],
    best: ModelSettings,
    loss: str,
    executor: Executor,
    progress: ProgressBars,
) -> Comparison:
    advance = progress.start("Testing on the held-out stretch", 2 * FOLDS)

    def goes_on(key: int, fold: int, losses: Floats) -> bool:
        advance(1)
        return True

    folds = np.array_split(held.origins, FOLDS)
    losses = roll_candidates(held, bars, folds, {0: held.model, 1: best}, loss, executor, goes_on)
    return diebold_mariano(*across_horizons(losses[1], losses[0]), held.lags[-1])


def judge(test: Comparison, loss: str, rival: str) -> str:
    ratio = test.ratio
    limits = "" if np.isnan(ratio.low) else f"95% interval {ratio.low:.3f}–{ratio.high:.3f}, "
    figures = (
        f"On the held-out stretch their {loss.replace('_', ' ')} loss is {ratio.value:.3f} times "
        f"as large ({limits}p = {test.p:.2g})."
    )
    advice = f"Keep {rival}."
    if not test.p < SIGNIFICANCE:
        return f"The tuned settings are not significantly better than {rival}. {figures} {advice}"
    if test.improvement < 0:
        return f"The tuned settings are significantly worse than {rival}. {figures} {advice}"
    return f"The tuned settings are significantly better than {rival}. {figures}"


def _scope(searched: Plan, held: Plan, attempts: list[Attempt], best: Attempt) -> list[str]:
    panel = held.panel
    pruned = sum(not attempt.finished for attempt in attempts)
    since = format_time(int(panel.times[held.origins[0]]), panel.timed)
    ratio = np.exp(best.scores[-1] - attempts[0].scores[-1])
    return [
        f"Tried {len(attempts)} settings ({pruned} dropped early) on {len(searched.origins):,} "
        f"origins, and held out the {len(held.origins):,} from {since} on.",
        f"The best had {ratio:.3f} times the starting loss in the search, which flatters it.",
    ]


def tune_history(
    history: History,
    schedule: Schedule,
    start: ModelSettings,
    origins: OriginSettings,
    tuning: TuneSettings,
    out: Path,
    executor: Executor,
    progress: ProgressBars,
) -> Tuned:
    if out.is_file() and out.stat().st_size and not out.read_bytes().startswith(HEADING.encode()):
        raise InputError(f"--out: {out} was not written by tune, so it is left alone; name another")
    study = _common_study(history, schedule, start, origins, progress)
    plan = study.plan
    searched, held = _split(plan, tuning.holdout)
    trial_log = TrialLog(
        out.with_name(out.name + ".trials.json"),
        fingerprint(plan, tuning, history.settings.calendar),
    )
    if trial_log.attempts:
        logger.info("Resuming after %d trials from %s", len(trial_log.attempts), trial_log.path)
    search(
        searched, study.bars, tuning, trial_log, executor, progress.start("Trials", tuning.trials)
    )

    attempts = trial_log.attempts
    chosen = min((each for each in attempts if each.finished), key=lambda each: each.scores[-1])
    best = with_changes(start, chosen.settings)
    preset = ModelSettings.parse({"preset": start.preset})
    is_default = all(getattr(start, key) == getattr(preset, key) for key in chosen.settings)
    rival = "the defaults" if is_default else "the starting settings"
    if chosen is attempts[0]:
        verdict = f"No trial was better than {rival}, so the file holds those."
    else:
        test = _confirm(held, study.bars, best, tuning.objective, executor, progress)
        verdict = judge(test, tuning.objective, rival)
    tuned = Tuned(start, best, _scope(searched, held, attempts, chosen) + study.notes, verdict)
    with writing(out):
        out.write_text(tuned.toml(), encoding="utf-8")
        trial_log.path.unlink()
    return tuned

"""Optuna's search, in batches of a fixed size so that the result is the same on any workers."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress

import numpy as np
import optuna
from optuna.trial import FrozenTrial, TrialState

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.evaluation.scoring.aggregates import known_mean
from craft_stream.evaluation.settings import TuneSettings
from craft_stream.evaluation.study.plan import Plan
from craft_stream.evaluation.tuning.folds import roll_candidates
from craft_stream.evaluation.tuning.space import search_space
from craft_stream.evaluation.tuning.trial_log import Attempt, TrialLog
from craft_stream.market.bars import Bar
from craft_stream.model.settings import ModelSettings

BATCH = 6
FOLDS = 3


def with_changes(start: ModelSettings, changes: dict[str, int | float]) -> ModelSettings:
    return ModelSettings.parse(start.model_dump(exclude_unset=True) | changes)


def _score(losses: Floats) -> float:
    """The mean over horizons of the log of the mean loss, so that each horizon counts alike."""
    return float(np.log(np.fmax(known_mean(losses, axis=0), 1e-300)).mean())


def _as_trial(attempt: Attempt, start: ModelSettings) -> FrozenTrial:
    return optuna.trial.create_trial(
        state=TrialState.COMPLETE if attempt.finished else TrialState.PRUNED,
        value=attempt.scores[-1] if attempt.finished else None,
        params=attempt.settings,
        distributions=search_space(start),
        intermediate_values=dict(enumerate(attempt.scores)),
    )


def _study_after(attempts: Sequence[Attempt], start: ModelSettings) -> optuna.Study:
    """Rebuilt for each batch, so that a resumed search is the same as an unbroken one."""
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(
            n_startup_trials=BATCH, constant_liar=True, seed=(start.seed + len(attempts)) % 2**32
        ),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=BATCH // 2),
    )
    study.add_trials([_as_trial(attempt, start) for attempt in attempts])
    if not attempts:
        study.enqueue_trial({key: getattr(start, key) for key in search_space(start)})
    return study


def _run_batch(
    plan: Plan,
    bars: Sequence[Bar],
    study: optuna.Study,
    size: int,
    loss: str,
    executor: Executor,
    advance: Callable[[float], None],
) -> list[Attempt]:
    trials = [study.ask(search_space(plan.model)) for _ in range(size)]
    attempts = [Attempt(settings=trial.params, scores=[], finished=False) for trial in trials]
    candidates = {}
    for key, attempt in enumerate(attempts):
        with suppress(InputError):  # Valid ranges can still combine into refused settings.
            model = with_changes(plan.model, attempt.settings)
            model.check_size(len(plan.panel.symbols))
            candidates[key] = model
    advance(size - len(candidates))

    def goes_on(key: int, fold: int, losses: Floats) -> bool:
        attempts[key].scores.append(_score(losses))
        trials[key].report(attempts[key].scores[-1], fold)
        pruned = fold < FOLDS - 1 and trials[key].should_prune()
        advance((FOLDS - fold if pruned else 1) / FOLDS)
        return not pruned

    folds = np.array_split(plan.origins, FOLDS)
    for key in roll_candidates(plan, bars, folds, candidates, loss, executor, goes_on):
        attempts[key].finished = True
    return attempts


def search(
    plan: Plan,
    bars: Sequence[Bar],
    tuning: TuneSettings,
    trial_log: TrialLog,
    executor: Executor,
    advance: Callable[[float], None],
) -> None:
    """Add trials to ``trial_log`` until it holds enough. The first is the plan's own settings."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    advance(len(trial_log.attempts))
    while (size := min(BATCH, tuning.trials - len(trial_log.attempts))) > 0:
        study = _study_after(trial_log.attempts, plan.model)
        trial_log.extend(_run_batch(plan, bars, study, size, tuning.objective, executor, advance))

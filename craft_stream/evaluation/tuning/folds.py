"""Rolling several candidates through consecutive folds, side by side."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.running import open_engine, score_engine
from craft_stream.evaluation.scoring.aggregates import ModelScores
from craft_stream.evaluation.study.plan import Plan
from craft_stream.market.bars import Bar
from craft_stream.model.settings import ModelSettings


def _score_fold(
    plan: Plan, bars: Sequence[Bar], state: bytes | None, loss: str
) -> tuple[Floats, bytes]:
    """The engine travels between folds as a snapshot, so any worker can take the next one."""
    engine = open_engine(plan, state)
    sheet = score_engine(plan, engine, bars)
    return ModelScores(plan, sheet).losses[loss], engine.snapshot()


def roll_candidates(
    plan: Plan,
    bars: Sequence[Bar],
    folds: Sequence[Ints],
    candidates: Mapping[int, ModelSettings],
    loss: str,
    executor: Executor,
    goes_on: Callable[[int, int, Floats], bool],
) -> dict[int, Floats]:
    """The losses [origin, horizon] of the candidates that get through every fold.

    ``goes_on(candidate, fold, losses so far)`` is asked in a fixed order, whatever the workers do.
    """
    states: dict[int, bytes | None] = dict.fromkeys(candidates)
    losses: dict[int, Floats] = {key: np.empty((0, len(plan.horizons))) for key in candidates}
    next_row = 0
    for fold, origins in enumerate(folds):
        stretch = bars[next_row : origins[-1] + 1]
        next_row = origins[-1] + 1
        running = {
            key: executor.submit(
                _score_fold,
                replace(plan, model=candidates[key], origins=origins, dependence=False),
                stretch,
                states[key],
                loss,
            )
            for key in losses
        }
        for key, future in running.items():
            scored, states[key] = future.result()
            losses[key] = np.concatenate([losses[key], scored])
            if not goes_on(key, fold, losses[key]):
                del losses[key]
    return losses

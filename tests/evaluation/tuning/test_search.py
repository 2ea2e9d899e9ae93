from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from craft_stream.evaluation.settings import TuneSettings
from craft_stream.evaluation.tuning.search import BATCH, search
from craft_stream.evaluation.tuning.space import search_space
from craft_stream.evaluation.tuning.trial_log import Attempt, TrialLog
from craft_stream.market.bars import Bar
from tests.support.panels import garch_closes, plan_of


@pytest.mark.parametrize(("earlier_score", "n_folds"), [(-50.0, 1), (50.0, 3)])
def test_a_trial_that_trails_the_earlier_ones_is_pruned(tmp_path, earlier_score, n_folds):
    closes = garch_closes(110, 1)
    plan = plan_of(closes, np.arange(90, 99), preset="paper", warmup=80, window=5)
    settings = {key: getattr(plan.model, key) for key in search_space(plan.model)}
    trial_log = TrialLog(tmp_path / "trials.json", "any")
    trial_log.extend(
        [Attempt(settings=settings, scores=[earlier_score] * 3, finished=True)] * BATCH
    )
    bars = [Bar(row, close) for row, close in enumerate(closes)]
    with ThreadPoolExecutor(1) as executor:
        search(plan, bars, TuneSettings(trials=BATCH + 1), trial_log, executor, lambda amount: None)
    newest = TrialLog(tmp_path / "trials.json", "any").attempts[BATCH]
    assert (len(newest.scores), newest.finished) == (n_folds, n_folds == 3)

from functools import cache

import numpy as np
import pytest
from scipy import stats

from craft_stream.evaluation.report.verdict import verdict
from craft_stream.evaluation.scoring.result_tables import ResultTables, Sheets
from craft_stream.evaluation.scoring.scoresheet import score_forecasts
from craft_stream.evaluation.study.holdings import choose_holdings
from craft_stream.evaluation.study.origins import Study
from tests.support.panels import plan_of

LEVELS = np.cumsum(np.random.default_rng(5).normal(size=(460, 1)), axis=0)
PATHS = stats.norm.ppf((np.arange(150) + 0.5) / 150)[:, None, None]


@cache
def scored(scale, n_origins):
    plan = plan_of(LEVELS, 50 + np.arange(n_origins), horizons=(1,), returns="difference")
    forecasts = [(PATHS * scale, np.full(150, 1 / 150))] * n_origins
    return plan, score_forecasts(plan, plan.origins, forecasts)


def verdict_on(scales, n_origins=400):
    """Each model forecasts the true distribution times its scale."""
    sheets = {name: Sheets(scored(scale, n_origins)[1], None) for name, scale in scales.items()}
    study = Study(scored(1, n_origins)[0], [], n_origins, [])
    return " ".join(
        verdict(
            ResultTables(study, choose_holdings(study.plan, {}, {}), sheets, [{}] * n_origins, {})
        )
    )


def test_a_right_model_beats_a_wrong_one_and_is_level_with_its_like():
    text = verdict_on({"craft": 1, "bootstrap": 2, "garch_fhs": 1})
    assert "In the tails, CRAFT beats Bootstrap; it cannot be told apart from GARCH-FHS." in text
    assert text.count("no clear miss") == 2
    assert "understated" not in text
    assert "weak evidence" not in text


@pytest.mark.parametrize(
    ("scale", "phrases"),
    [(0.5, ["too narrow", "too often", "ES understated"]), (2, ["too wide", "too seldom"])],
)
def test_a_wrong_model_is_told_so(scale, phrases):
    text = verdict_on({"craft": scale, "bootstrap": 1, "garch_fhs": 1})
    for phrase in ["loses to Bootstrap and GARCH-FHS", "above that of the best baseline", *phrases]:
        assert phrase in text


def test_few_origins_are_called_weak_evidence():
    assert "weak evidence: it rests on 20 independent outcomes" in verdict_on({"craft": 1}, 20)

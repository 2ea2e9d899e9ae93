from types import SimpleNamespace

import numpy as np
import pytest

from craft_stream.errors import InputError
from craft_stream.evaluation.running import run_study
from craft_stream.evaluation.settings import OriginSettings
from craft_stream.evaluation.study import origins
from craft_stream.evaluation.study.holdings import choose_holdings
from craft_stream.market.bars import Bar
from craft_stream.model.settings import ModelSettings
from tests.support.panels import garch_closes

MODEL = ModelSettings.parse({"preset": "paper", "warmup": 60, "window": 5})


def study_of(closes, gaps=(), **settings):
    bars = [Bar(row, close, after_gap=row in gaps) for row, close in enumerate(closes)]
    history = SimpleNamespace(
        symbols=("A", "B"),
        timed=False,
        bar_size=None,
        guess=None,
        recorded=None,
        warnings_given=lambda *_: [],
        progress=0.0,
        bars=lambda: iter(bars),
    )
    return origins.prepare_study(history, MODEL, OriginSettings(**settings))


def test_every_origin_from_the_first_forecast_to_the_last_with_an_outcome():
    assert study_of(garch_closes(100, 2)).plan.origins.tolist() == list(range(59, 95))
    assert study_of(garch_closes(100, 2), skip_bars=80).plan.origins[0] == 80


def test_scoring_keeps_to_the_span_that_all_symbols_share():
    closes = garch_closes(200, 2)
    closes[:30, 0] = closes[150:, 1] = closes[120, 0] = np.nan
    study = study_of(closes)
    assert study.plan.origins.tolist() == list(range(89, 145))
    assert [note.split(",")[0] for note in study.notes] == ["A starts at 30", "B ends at 149"]
    assert study.plan.panel.closes[120, 0] == closes[119, 0]


def test_no_outcome_spans_a_gap_even_one_in_the_warm_up():
    closes = garch_closes(150, 2)
    closes[30:] *= 50
    closes[100:] *= 50
    study = study_of(closes, gaps=(15, 30, 45, 100))
    assert study.plan.origins[0] > 59
    assert not set(study.plan.origins) & set(range(95, 105))
    assert study.notes == ["Left out 10 origins next to gaps in the input."]
    results = run_study(study, choose_holdings(study.plan, {}, {}), (), None)
    assert max(row["crps"] for row in results.by_origin) < 0.5


def test_a_cut_to_the_newest_bars_is_said():
    study = study_of(garch_closes(300, 2), last_bars=100)
    assert study.plan.panel.times[0] == 200
    assert "last 100 of 300 bars" in study.notes[0]


def test_a_sample_of_origins_is_even_and_takes_every_hour_of_the_day():
    sample = origins.spread(np.arange(24 * 500), 500)
    assert (sample // 24).tolist() == list(range(500))
    assert len(set(sample % 24)) == 24


def test_too_little_history_says_exactly_how_much_is_needed():
    for n_bars in (20, 68):
        with pytest.raises(InputError, match=f"{n_bars} bars, and these settings need 69"):
            study_of(garch_closes(n_bars, 2))
    assert len(study_of(garch_closes(69, 2)).plan.origins) == origins.FEWEST_ORIGINS


def test_what_cannot_be_scored_is_refused(monkeypatch):
    closes = garch_closes(100, 2)
    with pytest.raises(InputError, match="no price changes"):
        study_of(np.ones((100, 2)))
    with pytest.raises(InputError, match="B is not always positive"):
        study_of(closes - [0, closes[90, 1]])
    with pytest.raises(InputError, match="B has no price"):
        study_of(closes * [1, np.nan])
    with pytest.raises(InputError, match=r"too little history.* A starts at 80"):
        study_of(np.where(np.arange(100)[:, None] < [80, 0], np.nan, closes))
    monkeypatch.setattr(origins, "MOST_SCORED_CELLS", 100)
    with pytest.raises(InputError, match="lower --origins"):
        study_of(closes)

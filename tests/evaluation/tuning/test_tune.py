import re
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

from craft_stream.errors import InputError
from craft_stream.evaluation.scoring.significance import diebold_mariano
from craft_stream.evaluation.tuning import search
from craft_stream.evaluation.tuning.tune import judge
from craft_stream.model.settings import ModelSettings
from tests.support.panels import garch_closes
from tests.support.tuning import tuned_on

CLOSES = garch_closes(150, 1)
POOR_START = {"preset": "paper", "distance_weight": 100}


def interrupted_after(n_trials):
    done = []

    def advance(amount):
        done.append(amount)
        if sum(done) > n_trials + 0.01:
            raise KeyboardInterrupt

    return SimpleNamespace(start=lambda title, *_, **__: advance if title == "Trials" else id)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tune")
    return tuned_on(CLOSES, folder, 8, **POOR_START), folder


def test_it_mends_a_poor_start_and_writes_what_it_chose(unbroken):
    tuned, folder = unbroken
    assert tuned.best.distance_weight < 50
    assert re.search(r"than the starting settings\..* loss is 0\.\d+ times", tuned.verdict)
    assert ModelSettings.parse(tomllib.loads((folder / "tuned.toml").read_text())) == tuned.best
    assert sorted(path.name for path in folder.iterdir()) == ["closes.csv", "tuned.toml"]


def test_the_search_never_sees_the_final_stretch(unbroken, tmp_path):
    closes = CLOSES.copy()
    closes[125:] *= np.exp(np.random.default_rng(0).normal(0, 0.1, (25, 1)))
    tuned = tuned_on(closes, tmp_path, 8, **POOR_START)
    assert (tuned.best, tuned.scope[:2]) == (unbroken[0].best, unbroken[0].scope[:2])
    assert tuned.verdict != unbroken[0].verdict


def test_an_interrupted_search_resumes_to_the_same_result(unbroken, tmp_path, monkeypatch):
    with pytest.raises(KeyboardInterrupt):
        tuned_on(CLOSES, tmp_path, 8, progress=interrupted_after(search.BATCH), **POOR_START)
    with pytest.raises(InputError, match="other data or settings"):
        tuned_on(CLOSES * 2, tmp_path, 8, **POOR_START)
    rolled, roll = [], search.roll_candidates
    monkeypatch.setattr(search, "roll_candidates", lambda *a: rolled.extend(a[3]) or roll(*a))
    assert tuned_on(CLOSES, tmp_path, 8, **POOR_START) == unbroken[0]
    assert len(rolled) == 8 - search.BATCH


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("tuned.toml", "window = 3", "not written by tune"),
        ("tuned.toml.trials.json", '{"format": 2}', "damaged or from a newer release"),
    ],
)
def test_files_in_the_way_are_left_untouched(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        tuned_on(CLOSES, tmp_path, 2)
    assert (tmp_path / name).read_text() == text


def test_too_little_history_is_refused(tmp_path):
    with pytest.raises(InputError, match="too little history to tune"):
        tuned_on(CLOSES[:110], tmp_path, 2)


@pytest.mark.parametrize(
    ("shift", "finding"),
    [(-1, "significantly better"), (0, "not significantly better"), (1, "significantly worse")],
)
def test_the_verdict_is_plain(shift, finding):
    tuned, start = 10 + np.random.default_rng(0).normal(size=(2, 200))
    verdict = judge(diebold_mariano(tuned + shift, start, 2), "crps", "the defaults")
    assert verdict.startswith(f"The tuned settings are {finding} than the defaults.")
    assert verdict.endswith("Keep the defaults.") == (shift >= 0)

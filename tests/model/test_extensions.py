from functools import cache

import numpy as np
import pytest

from craft_stream.model.craft import rank_rules as ranks
from craft_stream.model.craft.correspondence import CorrespondenceCounts
from craft_stream.model.craft.svd import Basis
from craft_stream.model.craft.validation import validate
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from tests.support.markets import SMALL, bars_of, engine_for, forecasts_of, switching_prices, wire

VOLUMES = np.random.default_rng(0).exponential(size=(260, 3))
TRENDS = np.exp(0.5 * np.sin(np.arange(260) / 9))[:, None] ** [1, 0, 0]  # something to predict
BARS = bars_of(switching_prices(260) * TRENDS, volume=VOLUMES)
BASE = SMALL | {"preset": "paper", "history": 250, "min_support": 3}
EXTENSIONS = [
    {"volume_exponent": 1},
    {"tail_penalty": 1},
    *(
        {"rank_rule": rule, "factors": 8}
        for rule in ("variance", "elbow", "kaiser", "strength", "hybrid")
    ),
    {"rank_rule": "bic", "factors": 8, "window": 1},
    {"forward_factors": 1},
    {"segmentation": "binary"},
    {"validated": "shrinkage"},
    {"validated": "targets"},
    {"joint_targets": True},
    {"calibration_rate": 1},
]


@cache
def plain():
    return forecasts_of(BARS, **BASE)


def last(**settings):
    return forecasts_of(BARS, **BASE | settings)[-1]


@pytest.mark.parametrize("extension", EXTENSIONS, ids=str)
def test_each_changes_the_forecast_and_survives_a_restart(extension):
    engine = engine_for(BARS, **BASE | extension)
    for bar in BARS[:200]:
        engine.update(bar)
    restarted = Engine.restore(engine.snapshot(), engine.symbols, engine.settings)
    forecasts = [engine.update(bar).forecast for bar in BARS[200:]]
    assert [wire(restarted.update(bar).forecast) for bar in BARS[200:]] == [
        wire(f) for f in forecasts
    ]
    if "rank_rule" in extension:
        offered = min(8, 3 * engine.settings.window)
        assert min(len(f.diagnostics["labels"]) for f in forecasts) < offered
    else:
        without = plain()[200:]
        assert not all(np.allclose(a.mean, b.mean) for a, b in zip(forecasts, without, strict=True))


def test_volume_tilts_each_analog_by_its_own_volume():
    tilted = last(volume_exponent=0.5)
    volumes = VOLUMES.sum(axis=1)[6:-4]
    ratios = (
        tilted.paths()[1] / plain()[-1].paths()[1] / volumes.clip(np.median(volumes) / 20) ** 0.5
    )
    assert ratios == pytest.approx(ratios[0])
    assert (
        tilted.diagnostics["validation"]["weighted"] != tilted.diagnostics["validation"]["accuracy"]
    )


def test_the_tail_penalty_thins_the_tails():
    assert last(tail_penalty=2).portfolio().es[-1, -1] < 0.8 * plain()[-1].portfolio().es[-1, -1]


def test_the_two_spaces_can_have_different_ranks():
    diagnostics = last(factors=3, forward_factors=1).diagnostics
    assert (len(diagnostics["labels"]), len(diagnostics["class_probabilities"])) == (3, 1)


def test_rank_rules_find_three_planted_factors():
    variances = np.array([7.0, 5.5, 4.5, 0.2, 0.19, 0.18])
    basis = Basis(np.zeros(20), np.ones(20), np.eye(20)[:, :6], variances, 20.0)
    labels = np.random.default_rng(0).integers(0, 3, (500, 6))
    scores = labels * [3, 3, 3, 0, 3, 0] + np.random.default_rng(1).normal(size=(500, 6))
    for rule in ("variance", "bic", "elbow", "kaiser", "strength", "hybrid"):
        assert ranks.choose_rank(rule, basis, scores, labels) == 3, rule
    assert ranks.choose_rank("fixed", basis, scores, labels) == 6


def test_validation_favours_the_factors_that_predict_and_are_predicted():
    random = np.random.default_rng(0)
    keys, noise = random.integers(0, 3, (2, 600, 2))
    classes = np.column_stack([keys[:, 0], noise[:, 0]])
    settings = ModelSettings.parse({"validated": "shrinkage,targets,hamming"})
    chosen = validate(keys, classes, np.ones(600), settings)
    assert chosen.target_weights[0] > 0.85
    assert chosen.hamming_weights[0] > 1.6
    assert chosen.shrinkage <= 1 < 100 <= validate(keys, noise, np.ones(600), settings).shrinkage


def test_hamming_weights_decide_which_keys_are_similar():
    keys = np.repeat([[0, 1], [1, 0]], 30, axis=0)
    table = CorrespondenceCounts(keys, keys[:, :1], 2)
    assert table.estimate((0, 0), 0.0, 30, np.ones(2)).backoff == "unconditional"
    estimate = table.estimate((0, 0), 0.0, 30, np.array([1.2, 0.2]))
    near, far = np.exp(-(0.2**2)), np.exp(-(1.2**2))
    assert estimate.backoff == "similar"
    assert estimate.probabilities[0, 0] == pytest.approx(near / (near + far))


def test_validation_accuracies_equal_scikit_learns():
    from sklearn.metrics import accuracy_score, balanced_accuracy_score

    random = np.random.default_rng(0)
    keys = random.choice(3, (500, 1), p=[0.6, 0.3, 0.1])
    classes = np.where(random.random((500, 2)) < 0.7, keys, random.integers(0, 3, (500, 2)))
    weights = random.exponential(size=500)
    found = validate(keys, classes, weights, ModelSettings.parse({"preset": "paper"})).accuracies
    actual, predicted, held = classes[400:], keys[400:, 0], weights[400:]
    for name, score, sample_weight in [
        ("accuracy", accuracy_score, None),
        ("balanced", balanced_accuracy_score, None),
        ("weighted", accuracy_score, held),
        ("weighted_balanced", balanced_accuracy_score, held),
    ]:
        expected = [score(column, predicted, sample_weight=sample_weight) for column in actual.T]
        assert found[name] == pytest.approx(expected)
    assert found["joint"] == np.mean((actual == predicted[:, None]).all(axis=1))


def test_joint_targets_give_each_joint_class_its_probability_where_support_allows():
    settings = {"preset": "adaptive", "distance_weight": 0, "shrinkage": 0, "factors": 1}
    forecast = last(joint_targets=True, forward_factors=2, min_support=1, **settings)
    keys, classes = forecast._analogs.keys[:, 0], forecast._analogs.classes @ [3, 1]
    weights = forecast.paths()[1].reshape(2, -1).sum(axis=0)
    matching = classes[keys == forecast.diagnostics["labels"][0]]
    expected = np.bincount(matching, minlength=9) / len(matching)
    np.testing.assert_allclose(np.bincount(classes, weights, 9), expected, atol=1e-12)
    assert wire(last(joint_targets=True, min_support=250)) == wire(last(min_support=250))

import doctest
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest

from craft_stream import Forecaster, InputError, read_history
from craft_stream.python_api import forecaster
from craft_stream.samples import sample_path
from tests.support.markets import SMALL, switching_prices, wire


def test_the_docstring_example_runs():
    assert doctest.testmod(forecaster)[:2] == (0, 3)


def test_mappings_sequences_series_and_bars_give_the_same_forecast():
    frame = pd.read_csv(sample_path("ecb_rates.csv"), index_col=0, nrows=70)
    models = [Forecaster(list(frame), **SMALL) for _ in range(4)]
    for (day, row), bar in zip(
        frame.iterrows(), read_history(sample_path("ecb_rates.csv")), strict=False
    ):
        models[0].learn_one(dict(reversed(row.to_dict().items())), day)
        models[1].learn_one(row.tolist(), date.fromisoformat(day))
        models[2].learn_one(row, pd.Timestamp(day, tz="UTC") + pd.Timedelta(days=1))
        models[3].learn_one(bar)
    assert len({wire(model.forecast()) for model in models}) == 1


def test_without_times_it_counts_steps_and_says_how_long_warmup_is():
    model = Forecaster(["A", "B", "C"], **SMALL)
    for step, close in enumerate(switching_prices(60), 1):
        assert not model.ready
        if step == 50:
            with pytest.raises(InputError, match=r"49 bars were given.* needs 11 more"):
                model.forecast()
        model.learn_one(close)
    assert model.forecast().message()["time"] == "60"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"A": 1, "Z": 2},), "unknown symbol 'Z'"),
        ((["one", 2],), "must hold numbers"),
        (([1, 2], "yesterday"), "not a datetime"),
        (([1, 2], pd.NaT), "not a datetime"),
        (([1, 2], datetime(2026, 1, 1, tzinfo=UTC)), "every bar or with none"),
    ],
)
def test_bad_bars(arguments, cause):
    model = Forecaster(["A", "B"])
    model.learn_one(np.ones(2))
    with pytest.raises(InputError, match=cause):
        model.learn_one(*arguments)


@pytest.mark.parametrize(
    ("symbols", "settings", "cause"),
    [
        ("AB", {}, "list of names"),
        ([], {}, "at least one symbol"),
        (["A", "A"], {}, "listed twice"),
        (["A"], {"windw": 3}, "did you mean 'window'"),
        (["A"], {"horizons": [11]}, "between 1 and the window"),
        (["A"], {"quantiles": [0, 0.5]}, "quantiles"),
        (["A"], {"warmup": 30}, "warmup must be at least 41"),
        (["A"], {"shrinkage": float("nan")}, "shrinkage"),
    ],
)
def test_bad_settings(symbols, settings, cause):
    with pytest.raises(InputError, match=cause):
        Forecaster(symbols, **settings)


def test_steps_go_on_from_a_history_that_did_not_start_at_one(tmp_path):
    path = tmp_path / "steps.csv"
    path.write_text("step,A\n" + "".join(f"{1001 + i},{100.5 + i % 7}\n" for i in range(70)))
    model = Forecaster(["A"], warmup=50)
    for bar in read_history(path):
        model.learn_one(bar)
    model.learn_one({"A": 101})
    assert model.forecast().time == 1071
    model.learn_one({"A": 102}, 1080)
    assert model.forecast().time == 1080


@pytest.mark.parametrize("bars_before", [0, 30, 87])
@pytest.mark.parametrize("first_time", [1, 1_767_571_200 * 10**9])
def test_a_saved_model_goes_on_exactly_as_the_original(tmp_path, bars_before, first_time):
    models = [Forecaster(["A", "B", "C"], quantiles=[0.2, 0.8], **SMALL)]
    for step, close in enumerate(switching_prices(120)):
        if step == bars_before:
            models[0].save(tmp_path / "model")
            models.append(Forecaster.load(str(tmp_path / "model")))
        for model in models:
            model.learn_one(close, first_time + step * (1 if first_time == 1 else 10**12))
    assert wire(models[0].forecast()) == wire(models[1].forecast())
    assert repr(models[1]) == "<Forecaster of 3 symbols: 120 bars, ready>"
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_file_that_cannot_be_loaded_is_refused_by_name(tmp_path, monkeypatch):
    path = tmp_path / "model"
    with pytest.raises(InputError, match=r"cannot read .*model: No such file"):
        Forecaster.load(path)
    with pytest.raises(InputError, match="cannot write"):
        Forecaster(["A"]).save(path / "below")
    Forecaster(["A"]).save(path)
    whole = path.read_bytes()
    for spoilt in (b"", whole[:-30], whole.replace(b'"window": 10', b'"window": 11')):
        path.write_bytes(spoilt)
        with pytest.raises(InputError, match="model is not a saved Forecaster, or it is damaged"):
            Forecaster.load(path)
    path.write_bytes(whole)
    monkeypatch.setattr("craft_stream.python_api.saved_file.MODEL_VERSION", 0)
    with pytest.raises(InputError, match="newer release"):
        Forecaster.load(path)

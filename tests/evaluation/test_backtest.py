import csv
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from craft_stream.errors import InputError
from craft_stream.evaluation.backtest import backtest
from craft_stream.evaluation.baselines.catalogue import BASELINES
from craft_stream.evaluation.scoring.result_tables import select
from craft_stream.files.history import read_history
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from tests.support.panels import garch_closes, write_closes

QUICK = {"warmup": 80, "origins": 25, "baselines": "ewma_fhs,bootstrap", "rivals": []}


@pytest.fixture
def file(tmp_path):
    return write_closes(tmp_path / "closes.csv", garch_closes(160, 2))


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_it_scores_what_the_live_engine_publishes(file, preset):
    history = read_history(file)
    engine = Engine(history.symbols, ModelSettings.parse({"preset": preset, "warmup": 80}))
    messages = [
        forecast.message() for bar in history.bars() if (forecast := engine.update(bar).forecast)
    ]
    places = {message["time"]: place for place, message in enumerate(messages)}
    rows = select(backtest(file, preset=preset, **QUICK).by_origin, model="craft")
    assert len(rows) == 25 * 3
    for row in rows:
        place, step = places[row["time"]], row["horizon"] - 1
        message, later = messages[place], messages[place + row["horizon"]]
        quantiles, risk = message["returns"]["quantiles"][step], message["portfolios"]["equal"]
        assert row["width_90"] == pytest.approx(np.mean(quantiles[:, 8] - quantiles[:, 2]))
        assert row["var_0.99"] == pytest.approx(risk["var"]["0.99"][step])
        assert row["es_0.975"] == pytest.approx(risk["es"]["0.975"][step])
        assert row["portfolio_loss"] == pytest.approx(np.mean(1 - later["last"] / message["last"]))


def test_the_verdict_sees_that_scaling_beats_the_bootstrap_on_clustered_volatility(tmp_path):
    volatility = np.tile(np.repeat([0.003, 0.02], 100), 3)[:, None]
    closes = np.exp(np.cumsum(volatility * np.random.default_rng(0).normal(size=(600, 2)), axis=0))
    result = backtest(
        write_closes(tmp_path / "a.csv", closes),
        baselines="bootstrap",
        rivals=[],
        horizons=1,
        origins=200,
    )
    assert result.verdict[0].startswith("In the tails, CRAFT beats Bootstrap. Its loss is")
    assert "below that of Bootstrap" in result.verdict[0]
    assert "Scored 200 forecasts of S0, S1" in str(result)


def test_a_frame_gives_the_same_as_its_file(file):
    frame = pd.read_csv(file, index_col=0, dtype=str).astype(float)
    assert backtest(frame, **QUICK).to_dict() == backtest(file, **QUICK).to_dict()


def test_one_symbol_has_no_dependence_scores_and_its_energy_is_its_crps(file):
    result = backtest(file, symbols=["S1"], **QUICK)
    json.dumps(result.to_dict(), allow_nan=False)
    for row in result.summary:
        assert (row["variogram"], row["tail_brier"], row["correlation_error"]) == (None,) * 3
        assert row["energy"] == pytest.approx(row["crps"], rel=0.01)


def test_a_wide_panel_leaves_out_what_needs_every_pair_of_symbols(file, monkeypatch):
    for module in ("study.origins", "baselines.catalogue"):
        monkeypatch.setattr(f"craft_stream.evaluation.{module}.MOST_PAIRED_SYMBOLS", 1)
    result = backtest(file, **QUICK | {"baselines": "var_bootstrap"})
    assert {row["variogram"] for row in result.summary} == {None}
    assert "With over 1 symbols, the variogram" in str(result)
    assert "VAR bootstrap was not run: it takes at most 1 symbols" in str(result)


def test_a_flat_symbol_is_left_out_of_the_pooled_figures(tmp_path):
    closes = garch_closes(160, 3)
    closes[:, 0] = 7.0
    result = backtest(write_closes(tmp_path / "a.csv", closes), **QUICK)
    moving = [row for row in select(result.by_symbol, model="craft", horizon=1) if row["crps"]]
    assert [row["symbol"] for row in moving] == ["S1", "S2"]
    pooled = result.summary[0]
    assert pooled["coverage_90"] == pytest.approx(np.mean([row["coverage_90"] for row in moving]))
    assert None not in pooled.values()
    assert "S0 did not move" in str(result)


def test_series_that_cross_zero_are_scored_as_differences(tmp_path):
    levels = np.cumsum(np.random.default_rng(0).normal(0, 2, (200, 2)), axis=0)
    result = backtest(write_closes(tmp_path / "a.csv", levels), returns="difference", **QUICK)
    for row in select(result.summary, horizon=1):
        assert row["width_90"] == pytest.approx(2 * 2 * 1.645, rel=0.25)


def test_a_missing_extra_is_reported_and_the_rest_runs(file, monkeypatch):
    monkeypatch.setitem(BASELINES, "garch_fhs", replace(BASELINES["garch_fhs"], needs="absent"))
    result = backtest(file, **QUICK | {"baselines": "garch_fhs,bootstrap"})
    assert {row["model"] for row in result.summary} == {"craft", "bootstrap"}
    assert "GARCH-FHS was not run: absent is not installed" in str(result)


def test_csv_files_hold_the_tables_and_symbols_stay_text(tmp_path):
    file = write_closes(tmp_path / "a.csv", garch_closes(160, 2), ["=1+1", "[/bold]"])
    result = backtest(file, **QUICK | {"rivals": "portfolio_garch,dcc_fhs"})
    result.write_csv(tmp_path / "out")
    tables = {
        path.stem: list(csv.DictReader(path.read_text().splitlines()))
        for path in (tmp_path / "out").iterdir()
    }
    assert {name: len(rows) for name, rows in tables.items() if name != "benchmark_config"} == {
        "model_summary": 3 * 3,
        "forecast_metrics_by_origin": 3 * 25 * 3,
        "comparison_tests": 2 * 6 * 4,
        "craft_regime_support_diagnostics": 25,
        "availability": 3,
        "by_condition": 0,
        "rival_availability": 2,
        "rival_summary": 3,
        "rival_comparisons": 4 * 4,
        "portfolio_summary": 3 * 5 * 3,
        "portfolio_risk": 3 * 5 * 3 * 2,
        "portfolio_by_origin": 3 * 5 * 3 * 2 * 25,
        "portfolio_comparisons": 2 * (5 + 1) * 2 * 4,
    }
    losses = select(tables["forecast_metrics_by_origin"], model="craft", horizon="1")
    mean = np.mean([float(row["crps"]) for row in losses])
    assert float(tables["model_summary"][0]["crps"]) == pytest.approx(mean)
    assert {"setting": "symbols", "value": "'=1+1 [/bold]"} in tables["benchmark_config"]
    assert "=1+1, [/bold]" in str(result)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 1}, "did you mean 'horizons'"),
        ({"baselines": "garch"}, "baselines: .*garch_fhs"),
    ],
)
def test_bad_settings_are_named(file, settings, message):
    with pytest.raises(InputError, match=message):
        backtest(file, **settings)

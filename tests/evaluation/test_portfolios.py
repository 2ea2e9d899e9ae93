import json

import numpy as np
import pytest

from craft_stream import Forecaster, backtest, read_history
from craft_stream.errors import InputError
from craft_stream.evaluation.scoring.result_tables import select
from craft_stream.market.times import format_time
from tests.support.panels import garch_closes, write_closes

CLOSES = garch_closes(160, 3)
QUICK = {"warmup": 80, "origins": 12, "baselines": "ewma_fhs,bootstrap"}
OWN = {
    "pair": {"weights": {"S0": 1, "S1": -0.5}, "levels": [0.9, 0.995], "horizons": [2]},
    "shares": {"quantities": {"S1": 10, "S2": -20}},
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return write_closes(tmp_path_factory.mktemp("portfolios") / "closes.csv", CLOSES)


@pytest.fixture(scope="module")
def result(file):
    return backtest(file, portfolios=OWN, **QUICK)


def test_it_scores_the_risk_that_a_forecast_gives_for_each_portfolio(file, result):
    history = read_history(file)
    forecaster = Forecaster(history.symbols, warmup=80)
    forecasts = {}
    for bar in history:
        forecaster.learn_one(bar)
        forecasts[format_time(bar.time)] = forecaster.forecast() if forecaster.ready else None
    for name, portfolio in OWN.items():
        kind = next(iter(portfolio))
        rows = select(result.portfolio_by_origin, model="craft", portfolio=name)
        assert len(rows) == 12 * 2 * (2 if name == "pair" else 3 * 3)
        for row in rows[::5]:
            sign = 1 if row["side"] == "long" else -1
            held = {symbol: sign * amount for symbol, amount in portfolio[kind].items()}
            scope = {"levels": [row["level"]], "horizons": [row["horizon"]]}
            risk = forecasts[row["time"]].portfolio(**{kind: held}, **scope)
            assert (row["var"], row["es"]) == pytest.approx((risk.var.item(), risk.es.item()))

            origin = list(forecasts).index(row["time"])
            change = CLOSES[origin + row["horizon"]] - CLOSES[origin]
            moves = change / CLOSES[origin] if kind == "weights" else change
            amounts = [held.get(symbol, 0) for symbol in history.symbols]
            assert row["loss"] == pytest.approx(-moves @ amounts)


def test_portfolios_and_rivals_leave_the_other_tables_as_they_were(file, result):
    bare = backtest(file, families=[], rivals=[], **QUICK)
    assert "No hedged portfolio was scored" in str(bare)
    assert bare.portfolio_risk == bare.portfolio_summary == bare.rival_summary == []
    for key in ("scored", "notes", "availability", "summary", "by_symbol", "risk", "comparisons"):
        assert result.to_dict()[key] == bare.to_dict()[key], key
    assert {row["model"] for row in result.by_origin} == {"craft", "ewma_fhs", "bootstrap"}
    assert {row["model"] for row in result.portfolio_risk} == {
        "craft",
        "portfolio_garch",
        "dcc_fhs",
    }


def test_equal_weights_agree_with_the_risk_table(result):
    new = select(result.portfolio_risk, model="craft", portfolio="equal", side="long")
    for row, old in zip(new, select(result.risk, model="craft", level=0.99), strict=True):
        assert {key: row[key] for key in old} == pytest.approx(old)


@pytest.mark.parametrize(("symbols", "n_portfolios"), [("S0", 1), ("S0,S1", 5)])
def test_small_panels_are_scored_and_shown(file, symbols, n_portfolios):
    result = backtest(file, symbols=symbols, **QUICK)
    assert len(select(result.portfolio_summary, model="craft", horizon=1)) == n_portfolios
    assert "In the standard portfolios' tails" in str(result)
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.filterwarnings("error")
def test_a_portfolio_with_no_risk_fails_no_test(file):
    result = backtest(file, portfolios={"idle": {"weights": {"S0": 0}}}, **QUICK)
    rows = select(result.portfolio_risk, portfolio="idle")
    assert {(row["breaches"], row["kupiec_p"], row["fissler_ziegel"]) for row in rows} == {
        (0, None, None)
    }
    assert "idle (" not in str(result)
    assert np.isfinite([row["tail_pinball"] for row in result.portfolio_summary]).all()


@pytest.mark.parametrize(
    ("portfolio", "message"),
    [
        ({"weights": {"S9": 1}}, "portfolio 'mine': unknown symbol 'S9'"),
        ({"weights": {"S0": 1}, "horizons": [11]}, "portfolio 'mine': unknown horizon 11"),
        ({"levels": [0.99]}, "portfolios.mine: give either weights or quantities"),
    ],
)
def test_a_portfolio_that_cannot_be_scored_is_refused(file, portfolio, message):
    with pytest.raises(InputError, match=message):
        backtest(file, portfolios={"mine": portfolio}, **QUICK)


def test_it_converts_currencies_and_multiplies_as_a_forecast_does(tmp_path):
    file = write_closes(tmp_path / "closes.csv", CLOSES, ["EURUSD", "SAP", "ES"])
    terms = {"SAP": {"currency": "EUR"}, "ES": {"currency": "USD", "multiplier": 50}}
    held = {"quantities": {"SAP": 10, "ES": -20}, "currency": "USD", "levels": [0.9]}
    found = backtest(file, portfolios={"desk": held}, instruments=terms, families=[], **QUICK)
    row = select(found.portfolio_by_origin, model="craft", side="long", horizon=1)[-1]
    forecaster = Forecaster(["EURUSD", "SAP", "ES"], warmup=80)
    bars = [bar for bar in read_history(file) if format_time(bar.time) <= row["time"]]
    for bar in bars:
        forecaster.learn_one(bar)
    risk = forecaster.forecast().portfolio(**held, instruments=terms)
    assert row["var"] == pytest.approx(risk.var[0, 0])
    before, after = ([euro * sap, future] for euro, sap, future in CLOSES[len(bars) - 1 :][:2])
    assert row["loss"] == pytest.approx(np.subtract(before, after) @ [10, -1000])


def test_the_frames_and_the_figure_show_the_tables(result):
    assert result.to_frame()["model"].tolist() == [row["model"] for row in result.summary]
    assert len(result.to_frame("portfolio_risk")) == len(result.portfolio_risk)
    rows = select(result.portfolio_by_origin, model="craft", portfolio="pair", level=0.995)
    profits, var = result.plot().data[:2]
    assert list(zip(profits.y, var.y, strict=True)) == [
        (-row["loss"], -row["var"]) for row in select(rows, side="long")
    ]
    with pytest.raises(InputError, match=r"horizon 1 was not scored; there are \[2\]"):
        result.plot("pair", 1)
    with pytest.raises(InputError, match="no table 'verdict'"):
        result.to_frame("verdict")

import numpy as np
import pytest
import scoringrules

from craft_stream.model.monitoring.counters import TRACKED_LEVELS
from tests.support.markets import bars_of, forecasts_of, prices_of, steady_prices, switching_prices


def test_it_equals_scoring_the_published_forecasts_afterwards():
    prices = switching_prices(900)
    forecasts = forecasts_of(bars_of(prices), window=3, horizons=[1, 3], warmup=100)
    record = forecasts[-1].track_record
    assert record["scored"] == [500, 500]
    for i, horizon in enumerate([1, 3]):
        origins = np.arange(400, 900) - horizon
        outcomes = prices[origins + horizon] / prices[origins] - 1
        quantiles = np.array([forecasts[t].quantiles[i] for t in origins])
        inside = (outcomes >= quantiles[..., 2]) & (outcomes <= quantiles[..., 8])
        assert record["coverage"]["0.9"][i] == pytest.approx(inside.mean())
        for level in ("0.95", "0.99"):
            var = [forecasts[t].message()["portfolios"]["equal"]["var"][level][i] for t in origins]
            assert record["breaches"][level][i] == pytest.approx(np.mean(-outcomes.mean(1) > var))
        history = prices[horizon:] / prices[:-horizon] - 1
        bootstrap = np.array(
            [np.quantile(history[: t - horizon + 1], TRACKED_LEVELS, 0).T for t in origins]
        )
        ours = quantiles[..., np.searchsorted(forecasts[-1].levels, TRACKED_LEVELS)]
        losses = [
            sum(
                scoringrules.quantile_score(outcomes, q[..., k], a, backend="numpy").sum()
                for k, a in enumerate(TRACKED_LEVELS)
            )
            for q in (ours, bootstrap)
        ]
        assert record["skill"][i] == pytest.approx(1 - losses[0] / losses[1], abs=0.01)


def test_a_calibrated_forecast_stays_ok():
    forecasts = forecasts_of(bars_of(steady_prices(1000)), window=3)
    assert forecasts[260].track_record["status"] == "too_early"
    assert forecasts[249].track_record["skill"] == [None] * 3
    assert {f.track_record["status"] for f in forecasts[300:]} == {"ok"}


@pytest.mark.parametrize(("factor", "finding"), [(4, "missed|breached"), (0.2, "too wide")])
def test_it_warns_and_then_fails_when_calibration_is_lost(factor, finding):
    returns = np.random.default_rng(0).normal(0, 0.01, (700, 2))
    returns[400:] *= factor
    forecasts = forecasts_of(
        bars_of(prices_of(returns)),
        preset="paper",
        window=3,
        warmup=330,
        distance_weight=0,
        regime_weight=0,
    )
    statuses = [f.track_record["status"] for f in forecasts[399:]]
    assert statuses[0] == "ok"
    assert statuses.index("warning") < statuses.index("failed")
    assert any(word in forecasts[-1].track_record["reason"] for word in finding.split("|"))

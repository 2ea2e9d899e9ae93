import numpy as np
import pytest
from arch import arch_model

from craft_stream.evaluation.baselines import filtered_simulation, garch
from craft_stream.evaluation.running import score_model
from craft_stream.evaluation.study.families import FAMILIES
from craft_stream.evaluation.study.holdings import choose_holdings
from tests.support.panels import garch_closes, plan_of


@pytest.fixture(scope="module")
def steps():
    moves = np.diff(np.log(garch_closes(1300, 1)), axis=0)
    return moves / np.sqrt(np.mean(moves[:1000] ** 2))


def arch_fit(steps):
    model = arch_model(steps[:, 0], mean="Zero", p=1, o=1, q=1, dist="t", rescale=False)
    return model.fit(disp="off", last_obs=1000)


def test_filter_equals_archs_own_forecast_long_after_the_fit(steps):
    parameters = garch.arch_parameters(steps[:1000, 0])
    ours = garch.filter_variances(parameters[:, None], steps, 1000)[1000:, 0]
    theirs = arch_fit(steps).forecast(horizon=1, start=999).variance.to_numpy()[:, 0]
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_paths_match_archs_bootstrap_forecast():
    plan = plan_of(garch_closes(1010, 1), [1000], horizons=(1, 5))
    paths, _ = next(filtered_simulation.garch_fhs(plan, plan.origins))
    known = plan.panel.steps[:1000]
    size = np.sqrt(np.mean(known**2))
    forecast = arch_fit(known / size).forecast(
        horizon=5, method="bootstrap", simulations=100_000, random_state=np.random.RandomState(0)
    )
    theirs = np.expm1(size * forecast.simulations.values[-1].cumsum(axis=1)[:, [0, 4]])
    levels = [0.025, 0.1, 0.9, 0.975]
    np.testing.assert_allclose(
        np.quantile(paths[:, :, 0], levels, axis=0), np.quantile(theirs, levels, axis=0), rtol=0.07
    )


def test_ewma_is_riskmetrics(steps):
    variances = garch.filter_variances(garch.ewma_parameters(steps)[:, None], steps, 1000)
    np.testing.assert_allclose(variances[1:], 0.94 * variances[:-1] + 0.06 * steps**2)


def test_residual_rows_are_resampled_jointly():
    plan = plan_of(garch_closes(400, 1) * [1, 3], [390], horizons=(5,))
    paths, _ = next(filtered_simulation.ewma_fhs(plan, plan.origins))
    np.testing.assert_allclose(paths[..., 0], paths[..., 1], atol=1e-12)


def test_an_explosive_fit_is_capped(monkeypatch):
    monkeypatch.setattr(garch, "arch_parameters", lambda _: np.array([0.01, 3.0, 0.0, 0.0]))
    plan = plan_of(garch_closes(400, 1), [380], horizons=(10,))
    paths, _ = next(filtered_simulation.garch_fhs(plan, plan.origins))
    assert np.quantile(np.abs(np.log1p(paths)), 0.9) < 1


@pytest.mark.parametrize("name", ["garch_fhs", "ewma_fhs", "dcc_fhs", "portfolio_garch"])
@pytest.mark.parametrize("factor", [50, 1 / 50])
def test_a_bad_print_leaves_every_score_finite(name, factor):
    closes = garch_closes(330, 2)
    closes[[150, 300], 0] *= factor
    plan = plan_of(closes, [290, 300, 301, 302], horizons=(1, 10))
    holdings = choose_holdings(plan, {"equal": FAMILIES["equal"]}, {})
    with np.errstate(over="raise", invalid="raise"):
        symbols, portfolios = score_model(name, plan, holdings, plan.origins)
    figures = [symbols.quantiles, symbols.crps, symbols.energy, symbols.es] if symbols else []
    figures += [portfolios.var, portfolios.es] if portfolios else []
    assert all(np.isfinite(figure).all() for figure in figures)

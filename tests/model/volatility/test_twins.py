"""Each compiled part of the volatility model against its formulas, written in plain numpy."""

from itertools import groupby

import numpy as np
import pandas as pd

from craft_stream.market.times import HOUR
from craft_stream.model.volatility.features import FEATURES, Features
from craft_stream.model.volatility.network import prior_network
from craft_stream.model.volatility.regression import REGRESSORS, LevelRegression
from craft_stream.model.volatility.seasonality import Seasonality
from tests.support.markets import START


def activity_of(n_bars, n_symbols=3):
    """(bar, activity, symbol). The last symbol has closes alone."""
    random = np.random.default_rng(0)
    level = np.exp(np.sin(np.arange(n_bars) / 9))[:, None]
    move = level * random.uniform(-1, 1, (n_bars, n_symbols))
    others = level * random.uniform(1, 2, (3, n_bars, n_symbols))
    others[:, :, -1] = np.nan
    return np.stack([np.abs(move), *others, move], axis=1)


def test_the_features_equal_their_formulas():
    activity = activity_of(200)
    size, volume, spread, realised, move = activity.transpose(1, 0, 2)

    def average(values, half_life):
        return pd.DataFrame(values).ewm(halflife=half_life).mean().to_numpy()

    def log_ratio(values, half_life, baseline):
        return np.log((average(values, half_life) / average(values, baseline) + 0.2) / 1.2)

    fast, recent = (0.5, 2, 8, 32), average(size, 32) + 0.1 * average(size, 1000)
    own = {f"size_{n}": log_ratio(size, n, 1000) for n in (*fast, 128)}
    for n in fast:
        own[f"volume_{n}"] = 2 * log_ratio(np.sqrt(volume), n, 128)
        inside = (log_ratio(spread, n, 128) + log_ratio(realised, n, 128)) / 2
        own[f"inside_{n}"] = inside - (own[f"size_{n}"] - own["size_128"])
        own[f"direction_{n}"] = (average(move, n) * np.sqrt(n / 8) / recent).clip(-3, 3)
        own[f"trend_{n}"] = np.abs(own[f"direction_{n}"]) - 0.25
        jumps = np.log(average(move**2, n) / 1.7 / average(size, n) ** 2) / 2
        own[f"jumps_{n}"] = jumps.clip(-1, 1)
    own["size_8_squared"] = np.minimum(own["size_8"] ** 2, 2)
    own = {name: np.nan_to_num(values) for name, values in own.items()}
    expected = own | {f"panel_{name}": one.mean(1, keepdims=True) for name, one in own.items()}
    relative = move / average(size, 1000)
    net, gross = np.abs(relative.mean(axis=1)), np.abs(relative).mean(axis=1)
    for n in fast:
        expected[f"together_{n}"] = log_ratio(net, n, 1000) - log_ratio(gross, n, 1000)
    expected["constant"] = 1.0

    features = Features(3)
    found = np.array([features.update(bar, np.zeros(3, bool))[0] for bar in activity])
    for row, name in enumerate(FEATURES):
        wanted = np.broadcast_to(expected[name], size.shape)
        np.testing.assert_allclose(found[:, row], wanted, atol=1e-12, err_msg=name)


def test_a_shock_enters_the_features_as_a_logarithm():
    features, calm = Features(1), np.array([[1.0], [np.nan], [np.nan], [np.nan], [0.0]])
    for _ in range(30):
        features.update(calm, np.zeros(1, bool))
    features.update(1000 * calm, np.zeros(1, bool))
    softened = 11 * (1 + np.log(1000 / 11))
    expected = pd.Series([1.0] * 30 + [softened]).ewm(halflife=1000).mean().iloc[-1]
    np.testing.assert_allclose(features.long_run, expected)


def test_the_regression_equals_its_formulas():
    random, (n_bars, n_symbols, window) = np.random.default_rng(0), (160, 2, 3)
    features = random.normal(0, 0.3, (n_bars, len(FEATURES), n_symbols))
    features[:, -1] = 1
    moves = random.normal(0, 2, (n_bars, n_symbols))
    long_run = random.uniform(1, 2, (n_bars, n_symbols))
    regression, network = LevelRegression(n_symbols, window), prior_network(window)
    regressors = [FEATURES.index(name) for name in REGRESSORS]
    beta, information, decay = np.zeros((2, len(REGRESSORS))), 0, 0.5 ** (25 / 4000)
    horizons = np.arange(1, window + 1)[:, None]

    def expected(x):
        prior = network.linear @ x + network.output @ np.maximum(network.hidden @ x, 0)
        return np.exp(prior + beta @ x[regressors])

    for bars in range(1, n_bars + 1):
        today = features[bars - 1]
        found = regression.update(today, moves[bars - 1], long_run[bars - 1], np.ones(2, bool))
        np.testing.assert_allclose(found, expected(today), rtol=1e-9)
        if bars % 25 == 0 and bars > 25:
            origins = range(bars - window - 25, bars - window)
            future = np.array([moves[t + 1 : t + 1 + window] for t in origins])
            gross, net = np.abs(future).cumsum(1) / horizons, future.cumsum(1) / horizons**0.5
            y = np.hstack((0.7 * gross + 0.3 * np.abs(net)) / long_run[origins, None])[[0, -1]]
            ratios, x = y / expected(np.hstack(features[origins])), np.hstack(features[origins])
            x = x[regressors].T
            information = decay * information + x.T @ x / n_symbols
            precision = 600 * (information / information[-1, -1] + 0.02 * np.eye(len(regressors)))
            score = (np.minimum(ratios, 8) - 1) @ x / n_symbols - (1 - decay) * beta @ precision
            beta = beta + score @ np.linalg.inv(information + precision)
    assert np.abs(beta).max() > 0.01


def test_the_seasonal_factors_equal_their_formulas():
    """Hourly bars in a winter, when London's clock is UTC and New York's is five hours behind."""
    n_bars, n_symbols = 400, 2
    hours = np.arange(n_bars + 1)
    activity = activity_of(n_bars, n_symbols)
    activity[:, 0] *= np.where(hours[:-1] % 24 == 14, 3, 1)[:, None]
    sizes = activity[:, 0].copy()

    def on_one_clock(shift):
        """The factor of each bar as known one bar earlier, and the deviance so far."""
        of_week = (START // HOUR + hours + shift) % 168
        tables = [(of_week % 24, 8), (of_week // 6, 60), (of_week, 40), (of_week % 24, 60)]
        factors, evidence = np.ones((4, 168, n_symbols)), np.zeros((4, 168))
        ratios, losses = np.full((n_bars, n_symbols), np.nan), np.zeros(n_bars)
        total, mass, foreseen = np.zeros(n_symbols), 0.0, []

        def factor(bar):
            return np.prod([factors[k, cells[bar]] for k, (cells, _) in enumerate(tables)], axis=0)

        for bar in range(n_bars):
            seen = sizes[bar] / factor(bar)
            if mass > 5:
                ratios[bar] = seen / (total / mass)
                deviance = np.minimum(ratios[bar], 6) + np.log(factor(bar) * total / mass)
                losses[bar] = deviance.sum()
            total, mass = 0.5 ** (1 / 24) * total + seen, 0.5 ** (1 / 24) * mass + 1
            for k, (cells, prior) in enumerate(tables):
                if bar and cells[bar] != cells[bar - 1]:
                    left, run = next(groupby(cells[bar - 1 :: -1]))
                    period = ratios[bar - len(list(run)) : bar]
                    if len(period := period[~np.isnan(period[:, 0])]):
                        is_own = k == 3
                        worth = len(period) / (1 + 0.15 * (len(period) - 1))
                        evidence[k, left] += worth
                        mean = np.minimum(period.mean(axis=0 if is_own else None), 6)
                        factors[k, left] *= 1 + (mean - 1) * worth / (evidence[k, left] + prior)
            foreseen.append(factor(bar + 1))
        return np.array(foreseen), np.cumsum(losses)

    foreseen, losses = map(np.array, zip(on_one_clock(0), on_one_clock(-5), strict=True))
    seasonality = Seasonality(n_symbols)
    for bar in range(n_bars):
        seasonality.update(START + (bar + 1) * HOUR, activity[bar], False)
        found = seasonality.foresee(1)[0][0]
        if bar:
            np.testing.assert_allclose(found, foreseen[losses[:, bar].argmin(), bar], rtol=1e-9)
    assert foreseen[0, 24 * 16 - 11].min() > 1.5

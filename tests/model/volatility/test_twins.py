"""Each compiled part of the volatility model against its formulas, written in plain numpy."""

from itertools import groupby

import numpy as np
import pandas as pd

from craft_stream.market.times import HOUR
from craft_stream.model.volatility.features import FEATURES, Features
from craft_stream.model.volatility.regression import LevelRegression, prior_coefficients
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

    def trend(n):
        return average(move, n) * np.sqrt(n / 8) / (average(size, 20) + 0.1 * average(size, 1000))

    own = {f"size_{n}": log_ratio(size, n, 1000) for n in (2, 8, 32, 128)}
    own |= {f"volume_{n}": 2 * log_ratio(np.sqrt(volume), n, 100) for n in (1, 8)}
    own |= {f"trend_{n}": np.minimum(np.abs(trend(n)), 3) - 0.25 for n in (3, 12, 50)}
    for n in (2, 8):
        inside = (log_ratio(spread, n, 128) + log_ratio(realised, n, 128)) / 2
        own[f"inside_{n}"] = inside - (own[f"size_{n}"] - own["size_128"])
    own["direction_12"] = trend(12).clip(-3, 3)
    own["size_8_squared"] = np.minimum(own["size_8"] ** 2, 2)
    own = {name: np.nan_to_num(values) for name, values in own.items()}
    panel = {f"panel_{name}": values.mean(axis=1, keepdims=True) for name, values in own.items()}
    expected = own | panel | {"constant": 1.0}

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
    regression, prior = LevelRegression(n_symbols, window), prior_coefficients(window)
    beta, information, decay = prior.copy(), 0, 0.5 ** (25 / 4000)
    horizons = np.arange(1, window + 1)[:, None]
    for bars in range(1, n_bars + 1):
        if bars % 25 == 0 and bars > 25:
            origins = range(bars - window - 25, bars - window)
            future = np.array([moves[t + 1 : t + 1 + window] for t in origins])
            gross, net = np.abs(future).cumsum(1) / horizons, future.cumsum(1) / horizons**0.5
            y = np.hstack((0.7 * gross + 0.3 * np.abs(net)) / long_run[origins, None])
            x = np.hstack(features[origins]).T
            information = decay * information + x.T @ x / n_symbols
            precision = 600 * (information / information[-1, -1] + 0.02 * np.eye(len(FEATURES)))
            score = (np.minimum(y / np.exp(beta @ x.T), 8) - 1) @ x / n_symbols
            score -= (1 - decay) * (beta - prior) @ precision
            beta = beta + score @ np.linalg.inv(information + precision)
        today = features[bars - 1], moves[bars - 1], long_run[bars - 1]
        found = regression.update(*today, np.ones(n_symbols, bool))
        np.testing.assert_allclose(found, today[2] * np.exp(beta @ today[0]), rtol=1e-9)
    assert np.abs(beta - prior).max() > 0.01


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
        found = seasonality.update(START + (bar + 1) * HOUR, activity[bar], False, 1)[0]
        if bar:
            np.testing.assert_allclose(found, foreseen[losses[:, bar - 1].argmin(), bar], rtol=1e-9)
    assert foreseen[0, 24 * 16 - 11].min() > 1.5

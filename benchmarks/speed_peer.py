"""The peer of speed.py: a GJR-GARCH for each symbol, in arch. Its fits are not charged to it."""

from itertools import islice

from standard_panel import endless_bars

# isort: split
import numpy as np

from craft_stream.model.settings import ModelSettings


class Peer:
    def __init__(self) -> None:
        from arch import arch_model

        closes = np.array([bar.close for bar in islice(endless_bars(), 2500)])
        returns = 1000 * np.diff(np.log(closes), axis=0)
        self._coming = iter(returns[2000:])
        self._models = [
            arch_model(column, mean="Zero", p=1, o=1, q=1, dist="t", rescale=False)
            for column in returns[:2000].T
        ]
        self._fits = [model.fit(disp="off").params for model in self._models]
        self._ranks = [round(2000 * level) - 1 for level in ModelSettings().quantiles]

    def step(self) -> None:
        for model, fit, value in zip(self._models, self._fits, next(self._coming), strict=True):
            model.append(value)
            forecast = model.forecast(
                fit, horizon=10, start=len(model.y) - 1, method="bootstrap", simulations=2000
            )
            # A sort is quicker than np.quantile, so the peer gets one.
            np.sort(forecast.simulations.values[-1].cumsum(axis=1).T.copy())[:, self._ranks]


class PortfolioPeer:
    """The same for any number of symbols, and the VaR and ES of portfolios of them.

    Every symbol draws the same past days, which keeps their dependence. One fit serves them all,
    since the parameters do not change what a forecast costs.
    """

    def __init__(self, weights: np.ndarray) -> None:
        from arch import arch_model

        bars = islice(endless_bars(n_symbols=weights.shape[1]), 2500)
        returns = 1000 * np.diff(np.log([bar.close for bar in bars]), axis=0)
        self._coming = iter(returns[2000:])
        self._models = [
            arch_model(column, mean="Zero", p=1, o=1, q=1, dist="t", rescale=False)
            for column in returns[:2000].T
        ]
        self._fit = self._models[0].fit(disp="off").params
        self._ranks = [round(2000 * level) - 1 for level in ModelSettings().quantiles]
        self._weights = weights
        self._random = np.random.RandomState()

    def step(self) -> list[tuple[np.ndarray, np.ndarray]]:
        paths = np.empty((len(self._models), 10, 2000))
        for own, model, value in zip(paths, self._models, next(self._coming), strict=True):
            model.append(value)
            self._random.seed(len(model.y))
            forecast = model.forecast(
                self._fit,
                horizon=10,
                start=len(model.y) - 1,
                method="bootstrap",
                simulations=2000,
                random_state=self._random,
            )
            own[:] = forecast.simulations.values[-1].cumsum(axis=1).T
            np.sort(own)[:, self._ranks]
        profits = np.sort(np.tensordot(self._weights, paths, 1))
        return [(-profits[..., n - 1], -profits[..., :n].mean(axis=-1)) for n in (100, 50, 20)]

"""A smooth version of one weighted marginal."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.risk.measures import weighted_quantiles


class Marginal:
    """A Gaussian kernel estimate with Silverman's bandwidth on the effective sample size.

    The points are drawn towards their mean by as much as the kernel spreads them, so the
    mean and the variance are those of the weighted set.
    """

    def __init__(self, values: Floats, weights: Floats) -> None:
        mean = weights @ values
        deviation = np.sqrt(weights @ (values - mean) ** 2)
        if np.ptp(values) == 0 or deviation < 1e-100:
            raise InputError("every path has the same return here, so there is no density")
        lower, upper = weighted_quantiles(values, weights, (0.25, 0.75))
        spread = min(deviation, (upper - lower) / 1.349) or deviation
        self._bandwidth = 0.9 * spread * (weights @ weights) ** 0.2
        self._centres = mean + (values - mean) * np.sqrt(1 - (self._bandwidth / deviation) ** 2)
        self._weights = weights

    def _offsets(self, at: ArrayLike) -> Floats:
        return (np.asarray(at, dtype=float)[..., None] - self._centres) / self._bandwidth

    def pdf(self, returns: ArrayLike) -> Floats:
        bumps = np.exp(-0.5 * self._offsets(returns) ** 2)
        return bumps @ self._weights / (self._bandwidth * np.sqrt(2 * np.pi))

    def cdf(self, returns: ArrayLike) -> Floats:
        return np.minimum(ndtr(self._offsets(returns)) @ self._weights, 1.0)

    def quantile(self, levels: ArrayLike) -> Floats:
        wanted = np.asarray(levels, dtype=float)
        if not np.all((wanted >= 1e-12) & (wanted <= 1 - 1e-12)):
            raise InputError("quantile levels must lie strictly between 0 and 1")
        return np.vectorize(self._invert, otypes=[float])(wanted)[()]

    def _invert(self, level: float) -> float:
        from scipy.optimize import brentq  # slow to import, and seldom needed

        reach = self._bandwidth * (abs(ndtri(level)) + 1)
        bracket = self._centres.min() - reach, self._centres.max() + reach
        return brentq(lambda x: self.cdf(x) - level, *bracket, xtol=self._bandwidth * 1e-10)

"""The standard portfolios: five ways to set weights from recent returns.

Each rule takes ``returns`` [bar, symbol], oldest first, of two or more symbols that all moved. It
gives weights [portfolio, symbol]. Those of a hedged portfolio have a gross exposure of one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.protocol.positions import EQUAL

LONG_SHORT_DRAWS = 3
MOMENTUM_SKIP = 20
"""The newest bars, which momentum leaves out."""
COVARIANCE_SHRINKAGE = 0.2

Rule = Callable[[Floats, np.random.Generator], Floats]


def _unit_gross(weights: Floats) -> Floats:
    return np.atleast_2d(weights / np.abs(weights).sum(axis=-1, keepdims=True))


def equal(returns: Floats, generator: np.random.Generator) -> Floats:
    return np.full((1, returns.shape[1]), 1 / returns.shape[1])


def pair(returns: Floats, generator: np.random.Generator) -> Floats:
    """Of the two most correlated symbols, long the first and short beta times the second."""
    correlations = np.asarray(np.corrcoef(returns.T))
    firsts, seconds = np.triu_indices(len(correlations), 1)
    best = correlations[firsts, seconds].argmax()
    held, hedge = firsts[best], seconds[best]
    beta = correlations[held, hedge] * returns[:, held].std() / returns[:, hedge].std()
    weights = np.zeros(len(correlations))
    weights[[held, hedge]] = 1.0, -beta
    return _unit_gross(weights)


def long_short(returns: Floats, generator: np.random.Generator) -> Floats:
    """Normal draws less their mean, each then divided by its symbol's volatility."""
    draws = generator.normal(size=(LONG_SHORT_DRAWS, returns.shape[1]))
    return _unit_gross((draws - draws.mean(axis=1, keepdims=True)) / returns.std(axis=0))


def momentum(returns: Floats, generator: np.random.Generator) -> Floats:
    """The centred rank of each symbol's return, up to ``MOMENTUM_SKIP`` bars ago."""
    skipped = min(MOMENTUM_SKIP, len(returns) // 2)
    ranks = returns[: len(returns) - skipped].sum(axis=0).argsort(kind="stable").argsort()
    return _unit_gross(ranks - ranks.mean())


def least_variance(
    returns: Floats, generator: np.random.Generator, shrinkage: float = COVARIANCE_SHRINKAGE
) -> Floats:
    """Σ⁻¹1 / 1'Σ⁻¹1, with Σ the sample covariance shrunk towards its diagonal."""
    volatilities = returns.std(axis=0)
    shrunk = (1 - shrinkage) * np.corrcoef(returns.T) + shrinkage * np.eye(len(volatilities))
    weights = np.linalg.solve(shrunk, 1 / volatilities) / volatilities
    return np.atleast_2d(weights / weights.sum())


class Family(NamedTuple):
    portfolios: tuple[str, ...]
    """Their names. A user's own cannot be the same, since it has no spaces and is not equal."""
    rule: Rule


FAMILIES = {
    "equal": Family((EQUAL,), equal),
    "pair": Family(("hedged pair",), pair),
    "long_short": Family(
        tuple(f"long-short {draw + 1}" for draw in range(LONG_SHORT_DRAWS)), long_short
    ),
    "momentum": Family(("ranked momentum",), momentum),
    "least_variance": Family(("least variance",), least_variance),
}

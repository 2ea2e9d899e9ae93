"""One forecast: a joint distribution of every symbol's path."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.errors import InputError
from craft_stream.market.times import format_time
from craft_stream.model.craft.correspondence import CorrespondenceCounts
from craft_stream.model.settings import ModelSettings
from craft_stream.risk.density import Marginal
from craft_stream.risk.paths import WeightedPaths
from craft_stream.risk.portfolio import RISK_LEVELS, PortfolioRisk, by_level, portfolio_risk

SCHEMA = 1
MAX_SCENARIO_VALUES = 200_000_000
_LARGEST_POSITION = 1e30

Positions = Mapping[str, float] | Sequence[float] | Floats


class AnalogOrigins(NamedTuple):
    """The origins behind a forecast: their times and regime labels."""

    times: Ints
    keys: Ints
    classes: Ints


@dataclass(frozen=True, eq=False)
class Forecast:
    """Returns are cumulative from ``last``. Every figure comes from the same weighted paths."""

    seq: int
    time: int
    """The end of the newest bar, in UTC nanoseconds, or its step number."""
    symbols: tuple[str, ...]
    horizons: tuple[int, ...]
    levels: tuple[float, ...]
    last: Floats = field(repr=False)
    quantiles: Floats = field(repr=False)
    """Of returns: (n_horizons, n_symbols, n_levels)."""
    mean: Floats = field(repr=False)
    """(n_horizons, n_symbols)"""
    diagnostics: dict[str, Any] = field(repr=False)
    quality: dict[str, Any] = field(repr=False)
    track_record: dict[str, Any] = field(repr=False)
    _equal_var: Floats = field(repr=False)
    _equal_es: Floats = field(repr=False)
    _paths: WeightedPaths = field(repr=False)
    _analogs: AnalogOrigins = field(repr=False)
    _settings: ModelSettings = field(repr=False)
    _timed: bool = field(repr=False)

    def __post_init__(self) -> None:
        for shared in (self.last, self.quantiles, self.mean):
            shared.setflags(write=False)

    @property
    def price_quantiles(self) -> Floats:
        return self._prices(self.quantiles, self.last[:, None])

    def message(self) -> dict[str, Any]:
        """The forecast as it is published, with numpy arrays for the lists of numbers."""
        var, es = by_level(RISK_LEVELS, self._equal_var), by_level(RISK_LEVELS, self._equal_es)
        return {
            "type": "forecast",
            "schema": SCHEMA,
            "seq": self.seq,
            "time": format_time(self.time, self._timed),
            "symbols": self.symbols,
            "horizons": self.horizons,
            "levels": self.levels,
            "last": self.last,
            "returns": {
                "kind": self._settings.returns,
                "quantiles": self.quantiles,
                "mean": self.mean,
            },
            "prices": {"quantiles": self.price_quantiles},
            "portfolios": {"equal": {"var": var, "es": es}},
            "diagnostics": self.diagnostics,
            "quality": self.quality,
            "track_record": self.track_record,
        }

    def paths(self, *, prices: bool = False) -> tuple[Floats, Floats]:
        """The whole weighted set: (n_paths, n_horizons, n_symbols), and weights that sum to 1."""
        returns = np.moveaxis(self._paths.every(np.array(self.horizons) - 1), -1, 0)
        return self._prices(returns, self.last) if prices else returns, self._paths.masses.copy()

    def scenarios(self, count: int, *, seed: int | None = None, prices: bool = False) -> Floats:
        """Whole paths drawn by weight: (count, n_horizons, n_symbols). Set by (seed, seq)."""
        most = MAX_SCENARIO_VALUES // self.mean.size
        if not isinstance(count, Integral) or not 1 <= count <= most:
            raise InputError(f"the number of scenarios must be a whole number from 1 to {most:,}")
        seed = self._settings.seed if seed is None else seed
        if not isinstance(seed, Integral) or seed < 0:
            raise InputError("the seed must be a whole number, zero or more")
        cumulative = np.cumsum(self._paths.masses)
        draws = np.random.default_rng([seed, self.seq]).random(count) * cumulative[-1]
        return self._values(np.searchsorted(cumulative, draws, side="right"), prices)

    def portfolio(
        self,
        *,
        weights: Positions | None = None,
        quantities: Positions | None = None,
        levels: Sequence[float] = RISK_LEVELS,
        horizons: Sequence[int] | None = None,
    ) -> PortfolioRisk:
        """The risk of positions held unchanged; short ones are negative. Default: equal weights.

        Weights are used as given, not rescaled. Quantities give profit and loss in money.
        """
        if weights is not None and quantities is not None:
            raise InputError("give a portfolio weights or quantities, not both")
        levels = np.ravel(np.array(levels, object)).tolist()
        if len(levels) == 0 or not all(
            isinstance(level, Real) and 0.5 <= float(level) <= 1 - 1e-6 for level in levels
        ):
            raise InputError("risk levels must lie between 0.5 and 0.999999, as 0.99 does")
        horizons = (
            self.horizons if horizons is None else np.ravel(np.array(horizons, object)).tolist()
        )
        if len(horizons) == 0:
            raise InputError("a portfolio needs at least one horizon")
        ahead = tuple(self._step(horizon) + 1 for horizon in horizons)
        if quantities is not None:
            exposures = self._by_symbol(quantities) * (
                1 if self._settings.differences else self.last
            )
        elif weights is not None:
            exposures = self._by_symbol(weights)
        else:
            exposures = np.full(len(self.symbols), 1 / len(self.symbols))
        returns, masses = self._paths.every(np.arange(max(ahead))), self._paths.masses
        return portfolio_risk(
            returns, masses, exposures, ahead, tuple(map(float, levels)), self.levels
        )

    def analogs(self, count: int = 10) -> list[dict[str, Any]]:
        """The heaviest past origins: ``time``, ``weight`` and rescaled ``returns`` by horizon."""
        if not isinstance(count, Real) or not math.isfinite(count):
            raise InputError("the number of analogs must be a whole number")
        weights = self._paths.weights.sum(axis=0)
        heaviest = np.argsort(-weights, kind="stable")[: max(int(count), 0)]
        return [
            {
                "time": format_time(int(self._analogs.times[i]), self._timed),
                "weight": float(weights[i]),
                "returns": returns,
            }
            for i, returns in zip(heaviest, self._values(heaviest, False), strict=True)
        ]

    def correlation(self, horizon: int) -> Floats:
        """(n_symbols, n_symbols). A symbol that never moves is uncorrelated with the rest."""
        returns, weights = self._at(horizon)
        centred = returns - weights @ returns
        covariance = (centred * weights[:, None]).T @ centred
        moves = (np.ptp(returns, axis=0) > 0) & (covariance.diagonal() > 1e-150)
        spread = np.where(moves, np.sqrt(covariance.diagonal()), np.inf)
        correlation = np.clip((covariance + covariance.T) / 2 / np.outer(spread, spread), -1, 1)
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def probability(
        self, symbol: str, horizon: int, *, above: float | None = None, below: float | None = None
    ) -> float:
        """That the return at the horizon is strictly above one threshold, or below one."""
        threshold = below if above is None else above
        is_one = above is None or below is None
        if not (is_one and isinstance(threshold, Real) and math.isfinite(threshold)):
            raise InputError("give one finite threshold, as a number: above or below")
        returns, weights = self._at(horizon)
        column = returns[:, self._column(symbol)]
        past = column < threshold if above is None else column > threshold
        return min(float(weights[past].sum()), 1.0)

    def marginal(self, symbol: str, horizon: int) -> Marginal:
        """Smooth ``pdf``, ``cdf`` and ``quantile`` functions of one return."""
        returns, weights = self._at(horizon)
        return Marginal(returns[:, self._column(symbol)], weights)

    def correspondence(self) -> list[dict[str, Any]]:
        """Each backward ``key`` with its ``counts``, by forward factor and class."""
        table = CorrespondenceCounts(
            self._analogs.keys, self._analogs.classes, self._settings.regimes
        )
        return [
            {"key": list(key), "counts": counts.astype(int).tolist()}
            for key, counts in table.tables.items()
        ]

    def _prices(self, returns: Floats, last: Floats) -> Floats:
        return last + returns if self._settings.differences else last * (1 + returns)

    def _values(self, picks: Ints, prices: bool) -> Floats:
        returns = self._paths.picked(picks, np.array(self.horizons) - 1)
        return self._prices(returns, self.last) if prices else returns

    def _at(self, horizon: int) -> tuple[Floats, Floats]:
        return self._paths.every(np.array([self._step(horizon)]))[0].T, self._paths.masses

    def _step(self, horizon: int) -> int:
        if not isinstance(horizon, Real) or horizon not in self.horizons:
            raise InputError(
                f"horizon {horizon!r} is not forecast; there are {list(self.horizons)}"
            )
        return int(horizon) - 1

    def _column(self, symbol: str) -> int:
        if not isinstance(symbol, str) or symbol not in self.symbols:
            raise InputError(f"unknown symbol {symbol!r}; the panel has {', '.join(self.symbols)}")
        return self.symbols.index(symbol)

    def _by_symbol(self, positions: Positions) -> Floats:
        named = dict(positions.items()) if hasattr(positions, "items") else None
        if named is None:
            if np.shape(np.array(positions, object)) != (len(self.symbols),):
                raise InputError(f"give one position for each of the {len(self.symbols)} symbols")
            named = dict(zip(self.symbols, positions, strict=True))
        sizes = np.zeros(len(self.symbols))
        for symbol, size in named.items():
            if not isinstance(size, Real) or not abs(float(size)) <= _LARGEST_POSITION:
                raise InputError(
                    f"the position in {symbol!r} must be a number, at most 1e30 in size"
                )
            sizes[self._column(symbol)] = size
        return sizes

"""One forecast: a joint distribution of every symbol's path."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.errors import InputError
from craft_stream.market.events import Event
from craft_stream.market.instruments import parse_currency, parse_instruments
from craft_stream.market.times import format_time
from craft_stream.model import notebook
from craft_stream.model.craft.correspondence import CorrespondenceCounts
from craft_stream.model.settings import ModelSettings
from craft_stream.model.volatility.event_effects import EventJump
from craft_stream.risk import distribution
from craft_stream.risk.density import Marginal
from craft_stream.risk.distribution import Paths, Summary
from craft_stream.risk.portfolio import (
    RISK_LEVELS,
    PortfolioRisk,
    by_level,
    check_levels,
    portfolio_risk,
)
from craft_stream.risk.stress import ConditionalPaths, check_moves
from craft_stream.risk.valuation import Positions, Quotes, Valuation

if TYPE_CHECKING:
    import pandas
    from plotly.graph_objects import Figure

SCHEMA = 1
MAX_SCENARIO_VALUES = 200_000_000


class AnalogOrigins(NamedTuple):
    """The origins behind a forecast: their times and regime labels."""

    times: Ints
    keys: Ints
    classes: Ints


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Returns are cumulative from ``last``. Every figure comes from the same weighted paths."""

    seq: int
    time: int
    """The end of the newest bar, in UTC nanoseconds, or its step number."""
    symbols: tuple[str, ...]
    horizons: tuple[int, ...]
    levels: tuple[float, ...]
    last: Floats
    quality: dict[str, Any]
    events: list[dict[str, Any]]
    """The scheduled events within the horizons."""
    _diagnostics: Callable[[], dict[str, Any]]
    _track_record: Callable[[], dict[str, Any]]
    _paths: Paths
    _analogs: AnalogOrigins
    _settings: ModelSettings
    _timed: bool
    _known_summary: Summary | None = None
    """Without it, the summary is read off the paths when it is first needed."""

    def __post_init__(self) -> None:
        self.last.setflags(write=False)

    def __repr__(self) -> str:
        return notebook.as_text(self.message())

    @cached_property
    def diagnostics(self) -> dict[str, Any]:
        return self._diagnostics()

    @cached_property
    def track_record(self) -> dict[str, Any]:
        return self._track_record()

    @property
    def quantiles(self) -> Floats:
        """Of returns: (n_horizons, n_symbols, n_levels)."""
        return self._summary.quantiles

    @property
    def mean(self) -> Floats:
        """(n_horizons, n_symbols)"""
        return self._summary.mean

    @property
    def price_quantiles(self) -> Floats:
        return self._prices(self.quantiles, self.last[:, None])

    def message(self) -> dict[str, Any]:
        """The forecast as it is published, with numpy arrays for the lists of numbers."""
        var = by_level(RISK_LEVELS, self._summary.equal_var)
        es = by_level(RISK_LEVELS, self._summary.equal_es)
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
            "events": self.events,
        }

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each horizon, symbol and quantile level."""
        return notebook.as_frame(self.message(), self._timed)

    def plot(self, symbols: Sequence[str] | None = None) -> "Figure":
        """A fan of price quantiles for each of ``symbols``. Default: the first twelve."""
        chosen = self.symbols[: notebook.MOST_SHOWN] if symbols is None else symbols
        if not (names := np.ravel(np.array(chosen, object)).tolist()):
            raise InputError("a plot needs at least one symbol")
        return notebook.as_figure(self.message(), list(map(self._quotes.column, names)))

    def paths(self, *, prices: bool = False) -> tuple[Floats, Floats]:
        """The whole weighted set: (n_paths, n_horizons, n_symbols), and weights that sum to 1."""
        returns = np.moveaxis(self._paths.every(self._steps), -1, 0)
        return self._prices(returns, self.last) if prices else returns, self._paths.masses.copy()

    def scenarios(self, count: int, *, seed: int | None = None, prices: bool = False) -> Floats:
        """Whole paths drawn by weight: (count, n_horizons, n_symbols). Set by (seed, seq)."""
        most = MAX_SCENARIO_VALUES // (len(self.horizons) * len(self.symbols))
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
        currency: str | None = None,
        instruments: Mapping[str, Any] | None = None,
    ) -> PortfolioRisk:
        """The risk of positions held unchanged; short ones are negative. Default: equal weights.

        Weights are used as given, not rescaled. Quantities give profit and loss in money. With a
        ``currency``, each path is converted at its own exchange rates. ``instruments`` describes
        symbols, as in ``{"SAP": {"currency": "EUR"}, "ES": {"multiplier": 50}}``.
        """
        if weights is not None and quantities is not None:
            raise InputError("give a portfolio weights or quantities, not both")
        levels = check_levels(levels)
        asked = self.horizons if horizons is None else np.ravel(np.array(horizons, object)).tolist()
        if not (ahead := tuple(self._step(horizon) + 1 for horizon in asked)):
            raise InputError("a portfolio needs at least one horizon")
        positions = weights if quantities is None else quantities
        valuation = Valuation(
            self._quotes,
            [1 / len(self.symbols)] * len(self.symbols) if positions is None else positions,
            in_quantities=quantities is not None,
            currency=None if currency is None else parse_currency(currency),
            instruments=parse_instruments(instruments),
        )
        for warning in valuation.warnings:
            warnings.warn(warning, stacklevel=2)
        return portfolio_risk(self._paths, valuation, ahead, levels, self.levels)

    def given(self, moves: Mapping[str, float], horizon: int = 1) -> "Forecast":
        """The forecast if these symbols have these returns at the horizon, however large.

        The others follow by today's dependence, and keep the uncertainty that then remains.
        """
        step, quotes = self._step(horizon), self._quotes
        paths = ConditionalPaths(self._paths, quotes, step, check_moves(moves, quotes))
        given = [
            {"symbol": symbol, "return": float(move), "horizon": step + 1}
            for symbol, move in moves.items()
        ]
        stress = {"given": self.diagnostics.get("given", []) + given, "distance": paths.distance}
        diagnostics = self.diagnostics | stress
        return replace(self, _diagnostics=diagnostics.copy, _paths=paths, _known_summary=None)

    def analogs(self, count: int = 10) -> list[dict[str, Any]]:
        """The heaviest past origins: ``time``, ``weight`` and rescaled ``returns`` by horizon."""
        if not isinstance(count, Real) or not math.isfinite(count):
            raise InputError("the number of analogs must be a whole number")
        # An origin's path and its mirror image count as one.
        weights = self._paths.masses.reshape(-1, len(self._analogs.times)).sum(axis=0)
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
        return distribution.correlation(self._paths, self._step(horizon))

    def probability(
        self, symbol: str, horizon: int, *, above: float | None = None, below: float | None = None
    ) -> float:
        """That the return at the horizon is strictly above one threshold, or below one.

        Beyond all the paths it is 0 or 1, with a warning that says what they can resolve.
        """
        threshold = below if above is None else above
        is_one = above is None or below is None
        if not (is_one and isinstance(threshold, Real) and math.isfinite(threshold)):
            raise InputError("give one finite threshold, as a number: above or below")
        where = self._step(horizon), self._quotes.column(symbol)
        chance = distribution.chance(self._paths, *where, float(threshold), above is not None)
        if chance.note:
            warnings.warn(chance.note, stacklevel=2)
        return chance.probability

    def marginal(self, symbol: str, horizon: int) -> Marginal:
        """Smooth ``pdf``, ``cdf`` and ``quantile`` functions of one return."""
        where = self._step(horizon), self._quotes.column(symbol)
        return Marginal(distribution.returns_of(self._paths, *where), self._paths.masses)

    def correspondence(self) -> list[dict[str, Any]]:
        """Each backward ``key`` with its ``counts``, by forward factor and class."""
        table = CorrespondenceCounts(
            self._analogs.keys, self._analogs.classes, self._settings.regimes
        )
        return [
            {"key": list(key), "counts": counts.astype(int).tolist()}
            for key, counts in table.tables.items()
        ]

    @cached_property
    def _summary(self) -> Summary:
        summary = self._known_summary or distribution.summarise(
            self._paths, self._steps, np.arange(len(self.symbols)), self.levels, RISK_LEVELS
        )
        for shared in summary:
            shared.setflags(write=False)
        return summary

    @cached_property
    def _quotes(self) -> Quotes:
        ages, flat = self.quality["stale_bars"], self.quality["flat"]
        left_out = self.quality["left_out"]
        return Quotes(self.symbols, self.last, self._settings.differences, ages, flat, left_out)

    @property
    def _steps(self) -> Ints:
        return np.array(self.horizons) - 1

    def _prices(self, returns: Floats, last: Floats) -> Floats:
        return last + returns if self._settings.differences else last * (1 + returns)

    def _values(self, picks: Ints, prices: bool) -> Floats:
        returns = self._paths.picked(picks, self._steps)
        return self._prices(returns, self.last) if prices else returns

    def _step(self, horizon: int) -> int:
        if not isinstance(horizon, Real) or horizon not in self.horizons:
            raise InputError(
                f"horizon {horizon!r} is not forecast; there are {list(self.horizons)}"
            )
        return int(horizon) - 1


def listed_events(
    jumps: Sequence[EventJump], published: Ints, symbols: tuple[str, ...], settings: ModelSettings
) -> list[dict[str, Any]]:
    """Each event with the first horizon that it widens, and the symbols that it concerns."""
    names = dict(zip(published.tolist(), symbols, strict=True)) if jumps else {}
    listed: dict[Event, dict[str, Any]] = {}
    for jump in jumps:
        moved = [names[column] for column in jump.target.columns.tolist() if column in names]
        horizon = next((h for h in settings.forecast_horizons if h > jump.step), None)
        if not (moved and horizon):
            continue
        event = jump.event
        # A date is named by its middle, which falls on that date in UTC wherever it was meant.
        time = format_time((event.start + event.end) // 2)
        entry = listed.setdefault(
            event,
            {
                "time": time if event.start == event.end else time[:10],
                "name": event.name,
                "importance": event.importance or None,
                "horizon": horizon,
                "symbols": [],
            },
        )
        entry["symbols"] = list(dict.fromkeys(entry["symbols"] + moved))
    return list(listed.values())


# For the service. They are not members, since every member of a ``Forecast`` is public.


def paths_of(forecast: Forecast) -> Paths:
    return forecast._paths


def quotes_of(forecast: Forecast) -> Quotes:
    return forecast._quotes

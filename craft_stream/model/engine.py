"""A bar goes in, a forecast comes out. The same bars always give the same forecasts.

Ticks become bars in ``market/``. The ``worker/`` hands each bar to ``Engine.update``, commits the
result through ``store/``, and the ``gateway/`` publishes it. For each bar, the engine:

1. checks it, and carries the prices that it lacks (``last_prices``);
2. scores the forecasts that it brings to maturity (``monitoring/``);
3. forecasts each symbol's volatility, and divides its returns by that (``volatility/``);
4. adds the newest standardised path to a library, and weighs every past path by its regime and
   its likeness to today (``craft/``);
5. rescales the paths to today's volatility and co-movement (``dependence/``);
6. reads quantiles, VaR and ES off those weighted paths (``quantiles/`` and ``risk/``).
"""

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from craft_stream.errors import InputError
from craft_stream.market.bars import Bar
from craft_stream.model import snapshot
from craft_stream.model.craft.estimator import NO_CHANGES, Estimator
from craft_stream.model.craft.labelling import CountChanges, Labelling
from craft_stream.model.dependence.comovement import Comovement
from craft_stream.model.forecast import AnalogOrigins, Forecast
from craft_stream.model.last_prices import LastPrices, check_symbols
from craft_stream.model.migrations import SNAPSHOT_VERSION, migrate
from craft_stream.model.monitoring.conformal import ConformalCorrection
from craft_stream.model.monitoring.drift import DriftDetector
from craft_stream.model.monitoring.scoring import TRACKED_LEVELS
from craft_stream.model.monitoring.track_record import TrackRecord
from craft_stream.model.settings import ModelSettings
from craft_stream.model.volatility.standardise import Standardiser
from craft_stream.risk.distribution import Summary
from craft_stream.risk.measures import tail_risk
from craft_stream.risk.paths import WeightedPaths
from craft_stream.risk.portfolio import RISK_LEVELS

MODEL_VERSION = 1
"""Raise it whenever the same bars would give other forecasts."""


class Step(NamedTuple):
    """What one bar gave."""

    forecast: Forecast | None
    count_changes: CountChanges


class Engine(snapshot.Stored):
    """One panel's model. It is synchronous, and has no clock, socket or file."""

    form = snapshot.StoredForm(
        "engine",
        *("symbols", "settings", "seq", "_last", "_standardiser", "_conformal", "_comovement"),
        *("_estimator", "_record", "_drift"),
        derived=("forecast", "_executor", "_levels", "_published", "_tracked"),
    )

    def __init__(
        self,
        symbols: Sequence[str],
        settings: ModelSettings,
        *,
        timed: bool = True,
        executor: Executor | None = None,
    ) -> None:
        """Refits run on ``executor``, or inside ``update`` without one."""
        self.symbols = check_symbols(symbols)
        self.settings = settings
        settings.check_size(len(self.symbols))
        self.seq = 0
        self._last = LastPrices(self.symbols, timed, settings.differences)
        self._standardiser: Standardiser | None = None
        calibrates = settings.calibration_rate > 0
        self._conformal = ConformalCorrection(len(self.symbols), settings) if calibrates else None
        moves_together = calibrates and settings.adaptive
        self._comovement = Comovement(len(self.symbols), settings) if moves_together else None
        self._estimator = Estimator(len(self.symbols), settings)
        self._record = TrackRecord(len(self.symbols), settings)
        self._drift = DriftDetector()
        self.derive()
        self._executor = executor

    def derive(self) -> None:
        self._executor = None
        self._levels = np.union1d(self.settings.quantiles, TRACKED_LEVELS)
        self._published = np.searchsorted(self._levels, self.settings.quantiles)
        self._tracked = np.searchsorted(self._levels, TRACKED_LEVELS)
        standardiser, labelling = self._standardiser, self._estimator.labelling
        self.forecast = (
            self._forecast(standardiser, labelling) if standardiser and labelling else None
        )

    @property
    def bars_seen(self) -> int:
        return self._last.bars

    @property
    def last_time(self) -> int | None:
        return self._last.time

    @property
    def unpriced(self) -> list[str]:
        """Symbols with no price yet. Warm-up starts once there are none."""
        return self._last.named(np.isnan(self._last.prices))

    @property
    def bars_until_forecast(self) -> int:
        return self._estimator.bars_until_ready(
            self._standardiser.profiles.unbroken if self._standardiser else -1
        )

    def why_no_forecast(self) -> str:
        if self.bars_seen and self.unpriced:
            return f"{', '.join(self.unpriced)} never had a price; leave that out with --symbols"
        seen = f"{self.bars_seen:,} bars were given"
        if self._estimator.bars < self.bars_seen:
            seen += f", {self._estimator.bars:,} of them with every symbol"
        if self.bars_seen > 1 and not len(self._estimator.library) and self._last.flat.all():
            seen += ", but the prices never moved"
        elif self._last.gaps:
            seen += f", broken by {self._last.gaps:,} gaps"
        return (
            f"too little history: {seen}, and the first forecast needs "
            f"{self.bars_until_forecast:,} more; give more history, a smaller --bar "
            "or a lower --warmup"
        )

    @property
    def running_refit(self) -> "Future[Any] | None":
        """A refit under way. ``snapshot`` would wait for it."""
        return self._estimator.schedule.running

    @property
    def awaited_refit(self) -> "Future[Any] | None":
        """A refit that the next ``update`` would wait for."""
        is_next = self._estimator.schedule.bars_to_effect(self._estimator.bars) == 1
        return self.running_refit if is_next else None

    def counts(self) -> dict[str, int]:
        labelling = self._estimator.labelling
        return labelling.counts.fields() if labelling else {}

    def renumber(self, seq: int) -> None:
        """Make the next forecast number ``seq + 1``, as after a rebuild from stored bars."""
        self.seq = seq
        if self.forecast:
            self.forecast = replace(self.forecast, seq=seq)

    def update(self, bar: Bar) -> Step:
        """Learn one bar. A bar that is refused leaves the state as it was."""
        self._last.check(bar)
        if self._last.update(bar):
            bar = replace(bar, after_gap=True)
        prices = self._last.prices
        if self._standardiser is None:
            if np.isnan(prices).any():
                return Step(None, NO_CHANGES)
            self._standardiser = Standardiser(self._last, self.settings)
        drifted = False
        if outcome := self._record.update(prices, bar.after_gap):
            drifted = self._drift.update(outcome.surprise)
            if self._conformal:
                self._conformal.update(outcome)
        count_changes = self._learn(bar, self._standardiser, drifted)
        if labelling := self._estimator.labelling:
            self.seq += 1
            self.forecast = self._forecast(self._standardiser, labelling, record=True)
        return Step(self.forecast, count_changes)

    def _learn(self, bar: Bar, standardiser: Standardiser, drifted: bool) -> CountChanges:
        library, number = self._estimator.library, self._estimator.bars + 1
        if bar.after_gap:
            library.drop_waiting()
        today, due = standardiser.update(number, bar, self._last), library.due(number)
        future = standardiser.future(due, library) if due else None
        count_changes = self._estimator.update(
            today, standardiser.is_usable(today), future, drifted, self._executor
        )
        if self._comovement and self._conformal:
            self._comovement.update(standardiser.surprises)
            self._comovement.adjust(library, self._conformal.log_portfolio)
        return count_changes

    def _paths(self, standardiser: Standardiser, labelling: Labelling) -> WeightedPaths:
        settings, library, scale = self.settings, self._estimator.library, standardiser.volatility
        if self._conformal:
            scale = scale * self._conformal.widths()
        if self._comovement:
            scale = scale * self._comovement.narrowing
        weights = self._estimator.weights(labelling)
        floored = not settings.differences and (settings.adaptive or self._conformal is not None)
        return WeightedPaths(
            library.shapes, library.common.rows, library.pulls, weights, scale, floored
        )

    def _forecast(
        self, standardiser: Standardiser, labelling: Labelling, record: bool = False
    ) -> Forecast:
        library, paths = self._estimator.library, self._paths(standardiser, labelling)
        quantiles, mean, profits = library.sorted_columns.summarise(paths, self._levels)
        var, es = tail_risk(profits, paths.weights.ravel(), RISK_LEVELS)
        if record:
            self._record.expect(quantiles.take(self._tracked, axis=2), var, self._last.trading)
        if self.settings.horizons:
            steps = np.array(self.settings.horizons) - 1
            quantiles, mean, var, es = (part[steps] for part in (quantiles, mean, var, es))
        if len(self._published) < len(self._levels):
            quantiles = quantiles.take(self._published, axis=2)
        return Forecast(
            seq=self.seq,
            time=self._last.time or 0,
            symbols=self.symbols,
            horizons=self.settings.forecast_horizons,
            levels=self.settings.quantiles,
            last=self._last.prices.copy(),
            diagnostics=self._estimator.diagnostics(labelling, paths.weights),
            quality=self._last.quality() | {"origins": len(library)},
            track_record=self._record.summary(),
            _known_summary=Summary(quantiles, mean, var, es),
            _paths=paths,
            _analogs=AnalogOrigins(library.times.rows, labelling.keys.rows, labelling.classes.rows),
            _settings=self.settings,
            _timed=self._last.timed,
        )

    def snapshot(self) -> bytes:
        return snapshot.dump(self, SNAPSHOT_VERSION, self.settings)

    @classmethod
    def restore(
        cls,
        data: bytes,
        symbols: Sequence[str],
        settings: ModelSettings,
        *,
        timed: bool = True,
        executor: Executor | None = None,
    ) -> "Engine":
        """The caller vouches that ``settings`` are the snapshot's, but for ``OUTPUT_SETTINGS``."""
        engine = snapshot.build(migrate(*snapshot.parse(data, settings)))
        if not isinstance(engine, cls) or (engine.symbols, engine._last.timed) != (
            tuple(symbols),
            timed,
        ):
            raise InputError("the model snapshot belongs to another panel")
        engine._executor = executor
        return engine


def warm_kernels(preset: str = "adaptive") -> None:
    """Compile or load every kernel now, so that no live bar waits for one."""
    small = {"preset": preset, "window": 2, "warmup": 30, "history": 20, "calibration_rate": 1}
    engine = Engine(("a", "b"), ModelSettings.parse(small))
    for step in range(1, 51):  # past the first eviction, and the regression's first Newton step
        engine.update(Bar(step, 2 + np.sin([step, step**2])))

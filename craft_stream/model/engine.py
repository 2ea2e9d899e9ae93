"""A bar goes in, a forecast comes out. The same bars always give the same forecasts."""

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
from craft_stream.model.forecast import Analogs, Forecast
from craft_stream.model.last_prices import Tape, check_symbols
from craft_stream.model.monitoring.conformal import Calibration
from craft_stream.model.monitoring.drift import DriftDetector
from craft_stream.model.monitoring.scoring import TRACKED_LEVELS
from craft_stream.model.monitoring.track_record import TrackRecord
from craft_stream.model.settings import ModelSettings
from craft_stream.model.volatility.standardise import Shaper
from craft_stream.risk.measures import tail_risk
from craft_stream.risk.paths import WeightedPaths
from craft_stream.risk.portfolio import RISK_LEVELS

MODEL_VERSION = 1
"""Raise it whenever a ``Stored`` class changes its attributes, or what they mean."""


class Step(NamedTuple):
    """What one bar gave."""

    forecast: Forecast | None
    count_changes: CountChanges


class Engine(snapshot.Stored):
    derived = ("forecast",)

    def __init__(
        self,
        symbols: Sequence[str],
        settings: ModelSettings,
        *,
        timed: bool = True,
        executor: Executor | None = None,
    ) -> None:
        """Refits run on ``executor``, or inside ``step`` without one."""
        self.symbols = check_symbols(symbols)
        self.settings = settings
        settings.check_size(len(self.symbols))
        self.seq = 0
        self._tape = Tape(self.symbols, timed, settings.differences)
        self._shaper: Shaper | None = None
        calibrates = settings.calibration_rate > 0
        self._calibration = Calibration(len(self.symbols), settings) if calibrates else None
        moves_together = calibrates and settings.adaptive
        self._comovement = Comovement(len(self.symbols), settings) if moves_together else None
        self._estimator = Estimator(len(self.symbols), settings)
        self._estimator.schedule.executor = executor
        self._record = TrackRecord(len(self.symbols), settings)
        self._drift = DriftDetector()
        self._levels = np.union1d(settings.quantiles, TRACKED_LEVELS)
        self._published = np.searchsorted(self._levels, settings.quantiles)
        self._tracked = np.searchsorted(self._levels, TRACKED_LEVELS)
        self._horizons = settings.forecast_horizons
        self._steps = np.array(settings.forecast_horizons) - 1
        self.revive()

    def revive(self) -> None:
        shaper, labelling = self._shaper, self._estimator.labelling
        self.forecast = self._forecast(shaper, labelling) if shaper and labelling else None

    @property
    def bars_seen(self) -> int:
        return self._tape.bars

    @property
    def last_time(self) -> int | None:
        return self._tape.time

    @property
    def unpriced(self) -> list[str]:
        """Symbols with no price yet. Warm-up starts once there are none."""
        return self._tape.named(np.isnan(self._tape.prices))

    @property
    def bars_until_forecast(self) -> int:
        return self._estimator.bars_until_ready(
            self._shaper.profiles.unbroken if self._shaper else -1
        )

    def why_no_forecast(self) -> str:
        if self.bars_seen and self.unpriced:
            return f"{', '.join(self.unpriced)} never had a price; leave that out with --symbols"
        seen = f"{self.bars_seen:,} bars were given"
        if self._estimator.bars < self.bars_seen:
            seen += f", {self._estimator.bars:,} of them with every symbol"
        if self.bars_seen > 1 and not len(self._estimator.library) and self._tape.flat.all():
            seen += ", but the prices never moved"
        elif self._tape.gaps:
            seen += f", broken by {self._tape.gaps:,} gaps"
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
        """A refit that the next ``step`` would wait for."""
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
        self._tape.check(bar)
        if self._tape.push(bar):
            bar = replace(bar, after_gap=True)
        prices = self._tape.prices
        if self._shaper is None:
            if np.isnan(prices).any():
                return Step(None, NO_CHANGES)
            self._shaper = Shaper(self._tape, self.settings)
        if outcome := self._record.observe(prices, bar.after_gap):
            if self._drift.update(outcome.surprise):
                self._estimator.schedule.drift_seen = True
            if self._calibration:
                self._calibration.learn(outcome)
        count_changes = self._learn(bar, self._shaper)
        if labelling := self._estimator.labelling:
            self.seq += 1
            self.forecast = self._forecast(self._shaper, labelling, record=True)
        return Step(self.forecast, count_changes)

    def _learn(self, bar: Bar, shaper: Shaper) -> CountChanges:
        library, number = self._estimator.library, self._estimator.bars + 1
        if bar.after_gap:
            library.drop_waiting()
        today, due = shaper.origin(number, bar, self._tape), library.due(number)
        future = shaper.future(due, library) if due else None
        count_changes = self._estimator.learn(today, shaper.is_usable(today), future)
        if self._comovement and self._calibration:
            self._comovement.learn(shaper.surprises)
            self._comovement.adjust(library, self._calibration.log_portfolio)
        return count_changes

    def _paths(self, shaper: Shaper, labelling: Labelling) -> WeightedPaths:
        settings, library, scale = self.settings, self._estimator.library, shaper.scale
        if self._calibration:
            scale = scale * self._calibration.widths()
        if self._comovement:
            scale *= self._comovement.narrowing
        weights = self._estimator.weights(labelling)
        floored = not settings.differences and (settings.adaptive or self._calibration is not None)
        return WeightedPaths(
            library.shapes, library.common.rows, library.pulls, weights, scale, floored
        )

    def _forecast(self, shaper: Shaper, labelling: Labelling, record: bool = False) -> Forecast:
        library, paths = self._estimator.library, self._paths(shaper, labelling)
        quantiles, mean, profits = library.ranking.summarise(paths, self._levels)
        var, es = tail_risk(profits, paths.weights.ravel(), RISK_LEVELS)
        if record:
            self._record.expect(quantiles.take(self._tracked, axis=2), var, self._tape.trading)
        if self.settings.horizons:
            quantiles, mean, var, es = (part[self._steps] for part in (quantiles, mean, var, es))
        if len(self._published) < len(self._levels):
            quantiles = quantiles.take(self._published, axis=2)
        return Forecast(
            seq=self.seq,
            time=self._tape.time or 0,
            symbols=self.symbols,
            horizons=self._horizons,
            levels=self.settings.quantiles,
            last=self._tape.prices.copy(),
            quantiles=quantiles,
            mean=mean,
            diagnostics=self._estimator.diagnostics(labelling, paths.weights),
            quality=self._tape.quality() | {"origins": len(library)},
            track_record=self._record.summary(),
            _equal_var=var,
            _equal_es=es,
            _paths=paths,
            _analogs=Analogs(library.times.rows, labelling.keys.rows, labelling.classes.rows),
            _settings=self.settings,
            _timed=self._tape.timed,
        )

    def snapshot(self) -> bytes:
        return snapshot.dump(self, MODEL_VERSION, self.settings)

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
        """The caller vouches that ``settings`` are those that the snapshot was taken under."""
        engine = snapshot.load(data, MODEL_VERSION, settings)
        if not isinstance(engine, cls) or (engine.symbols, engine._tape.timed) != (
            tuple(symbols),
            timed,
        ):
            raise InputError("the model snapshot belongs to another panel")
        engine._estimator.schedule.executor = executor
        return engine


def warm_kernels(preset: str = "adaptive") -> None:
    """Compile or load every kernel now, so that no live bar waits for one."""
    small = {"preset": preset, "window": 2, "warmup": 30, "history": 20, "calibration_rate": 1}
    engine = Engine(("a", "b"), ModelSettings.parse(small))
    for step in range(1, 51):  # past the first eviction, and the scale's first lesson
        engine.update(Bar(step, 2 + np.sin([step, step**2])))

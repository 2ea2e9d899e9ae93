"""A bar goes in, a forecast comes out. The same bars always give the same forecasts."""

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.market.bars import Bar
from craft_stream.model import snapshot
from craft_stream.model.drift import DriftDetector
from craft_stream.model.estimator import NO_CHANGES, Estimator
from craft_stream.model.forecast import Analogs, Forecast
from craft_stream.model.labelling import Labelling
from craft_stream.model.library import Origin
from craft_stream.model.profiles import Profiles
from craft_stream.model.scale import Scale
from craft_stream.model.settings import ModelSettings
from craft_stream.model.tape import Tape, check_symbols
from craft_stream.model.track_record import TRACKED_LEVELS, Outcome, TrackRecord
from craft_stream.risk.paths import WeightedPaths, to_symmetric
from craft_stream.risk.portfolio import RISK_LEVELS
from craft_stream.risk.weighted import tail_risk

MODEL_VERSION = 1
"""Raise it whenever a ``Stored`` class changes its attributes, or what they mean."""


class Engine(snapshot.Stored):
    derived = ("forecast", "count_changes")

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
        self._profiles: Profiles | None = None
        self._scaler = Scale(len(self.symbols), settings.window) if settings.adaptive else None
        self._scale = np.ones((settings.window, len(self.symbols)))
        self._estimator = Estimator(len(self.symbols), settings)
        self._estimator.schedule.executor = executor
        self._record = TrackRecord(len(self.symbols), settings)
        self._drift = DriftDetector()
        self._levels = np.union1d(settings.quantiles, TRACKED_LEVELS)
        self._published = np.searchsorted(self._levels, settings.quantiles)
        self._tracked = np.searchsorted(self._levels, TRACKED_LEVELS)
        self._steps = np.array(settings.forecast_horizons) - 1
        self.revive()

    def revive(self) -> None:
        self.count_changes = NO_CHANGES
        labelling = self._estimator.labelling
        self.forecast = self._forecast(labelling) if labelling else None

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
        return self._estimator.bars_until_ready(self._profiles.unbroken if self._profiles else -1)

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

    def step(self, bar: Bar) -> Forecast | None:
        """Learn one bar. A bar that is refused leaves the state as it was."""
        self._tape.check(bar)
        self._tape.push(bar)
        prices = self._tape.prices
        if self._profiles:
            self._profiles.push(prices, bar.after_gap)
        elif np.isnan(prices).any():
            return None
        else:
            self._profiles = Profiles(prices, self.settings.window, self.settings.differences)
        if outcome := self._record.observe(prices, self._tape.stale_for == 0, bar.after_gap):
            self._watch_for_drift(outcome)
        self._learn(bar, self._profiles)
        if labelling := self._estimator.labelling:
            self.seq += 1
            self.forecast = self._forecast(labelling, record=True)
        return self.forecast

    def _watch_for_drift(self, outcome: Outcome) -> None:
        quantiles, returns = outcome.quantiles[0], outcome.returns[0]
        widths = quantiles[:, -2] - quantiles[:, 1]
        judged = (widths > 0) & ~np.isnan(returns)
        if judged.any():
            errors = np.minimum(np.abs(returns[judged]) / widths[judged], 2.0)
            if self._drift.update(4 * float(errors.sum()) / len(errors)):
                self._estimator.schedule.drift_seen = True

    @property
    def _symmetric(self) -> bool:
        return self.settings.adaptive and not self.settings.differences

    def _moves(self, returns: Floats) -> Floats:
        return to_symmetric(returns) if self._symmetric else returns

    def _learn(self, bar: Bar, profiles: Profiles) -> None:
        library, number = self._estimator.library, self._estimator.bars + 1
        if bar.after_gap:
            library.drop_waiting()
        backward = self._moves(profiles.backward())
        if self._scaler and number > 1:
            self._scale = self._scaler.update(bar, backward[0])
        volume = np.nan if bar.volume is None else float(np.nansum(bar.volume))
        today = Origin(number, bar.time, (backward / self._scale).ravel(), self._scale, volume)
        due = library.due(number)
        matured = self._moves(profiles.forward()) / due.scale if due else None
        usable = profiles.unbroken >= self.settings.window
        self.count_changes = self._estimator.learn(today, usable, matured)

    def _forecast(self, labelling: Labelling, record: bool = False) -> Forecast:
        library, steps = self._estimator.library, self._steps
        by_origin = self._estimator.weights(labelling)
        mirrored = 1 / 3 if self.settings.adaptive else 0.0
        weights = np.outer(by_origin, (1 - mirrored, mirrored))
        paths = WeightedPaths(library.shapes.rows, weights, self._scale, self._symmetric)
        quantiles = paths.to_returns(
            library.quantiles(weights, self._levels) * paths.scale[..., None]
        )
        mean, profits = paths.means_and_profits(np.full(len(self.symbols), 1 / len(self.symbols)))
        var, es = tail_risk(profits, weights.ravel(), RISK_LEVELS)
        if record:
            self._record.expect(quantiles[..., self._tracked], var)
        return Forecast(
            seq=self.seq,
            time=self._tape.time or 0,
            symbols=self.symbols,
            horizons=self.settings.forecast_horizons,
            levels=self.settings.quantiles,
            last=self._tape.prices.copy(),
            quantiles=quantiles[steps].take(self._published, axis=2),
            mean=mean[steps],
            diagnostics=self._estimator.diagnostics(labelling, by_origin),
            quality=self._tape.quality() | {"origins": len(library)},
            track_record=self._record.summary(),
            _equal_var=var[steps],
            _equal_es=es[steps],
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


def warm_kernels() -> None:
    """Compile or load every kernel now, so that no live bar waits for one."""
    engine = Engine(("a", "b"), ModelSettings.parse({"window": 2, "warmup": 25}))
    for step in range(25):
        engine.step(Bar(step, 2 + np.sin([step, step**2])))

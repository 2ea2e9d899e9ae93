"""A bar goes in, a forecast comes out. The same bars always give the same forecasts.

Ticks become bars in ``market/``. The ``worker/`` hands each bar to ``Engine.update``, commits the
result through ``store/``, and the ``gateway/`` publishes it. For each bar, the engine:

1. checks it, applies its corporate actions, and carries the prices that it lacks;
2. scores the forecasts that it brings to maturity (``monitoring/``);
3. divides its returns by their volatility, and forecasts the next (``volatility/``);
4. whitens them by their correlations, and forecasts the next (``dependence/``);
5. weighs every past origin by its regime and its likeness to today (``craft/``);
6. replays what followed each origin at today's volatility and dependence, and reads quantiles,
   VaR and ES off those weighted paths (``paths/`` and ``risk/``).

Steps 2 to 6 are the ``PanelModel``. The paper preset leaves out 3 and 4.
"""

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.errors import InputError
from craft_stream.market.bars import Bar, SymbolChange
from craft_stream.model import corporate_actions, snapshot
from craft_stream.model.craft.estimator import NO_CHANGES, bars_until_ready
from craft_stream.model.craft.labelling import CountChanges
from craft_stream.model.forecast import Forecast, listed_events
from craft_stream.model.last_prices import LastPrices, check_symbols
from craft_stream.model.migrations import SNAPSHOT_VERSION, migrate
from craft_stream.model.panel_model import PanelModel
from craft_stream.model.presets.adaptive import AdaptivePreset
from craft_stream.model.presets.moves import BarMoves
from craft_stream.model.settings import ModelSettings
from craft_stream.model.split_watch import SplitWatch
from craft_stream.model.universe import PRICES_TO_JOIN, Universe
from craft_stream.model.windows import NEW

MODEL_VERSION = 2
"""Raise it whenever the same bars would give other forecasts."""


class Step(NamedTuple):
    """What one bar gave."""

    forecast: Forecast | None
    count_changes: CountChanges
    warnings: tuple[str, ...] = ()
    """For the log, such as a split that nobody declared."""
    splits: tuple[tuple[str, float], ...] = ()
    """The symbols whose splits took effect, on time or late, with their ratios."""


class Engine(snapshot.Stored):
    """One panel's model. It is synchronous, and has no clock, socket or file."""

    form = snapshot.StoredForm(
        "engine",
        *("settings", "seq", "last", "universe", "model", "split_watch"),
        derived=("forecast", "_executor"),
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
        self.settings = settings
        self.last = LastPrices(check_symbols(symbols), timed, settings.differences)
        settings.check_size(len(self.symbols))
        self.seq = 0
        self.universe = Universe(len(self.symbols))
        self.model: PanelModel | None = None
        self.split_watch = SplitWatch()
        self.forecast: Forecast | None = None
        self._executor = executor

    def derive(self) -> None:
        self._executor = None
        self.forecast = self._forecast(record=False)

    def update(self, bar: Bar) -> Step:
        """Learn one bar. A bar that is refused leaves the state as it was."""
        self._check(bar)
        was_changed = self._change_symbols(bar.inputs.change)
        applied = corporate_actions.apply(
            bar, self.last, self.universe, self.model, self.split_watch
        )
        previous_time, before = self.last.time, self.last.prices
        if self.last.update(bar):
            bar = replace(bar, after_gap=True)
        self.universe.update(self.last, self._is_open)
        if self.model is None:
            self.model, before = self._start(), self.last.prices
        if self.model is None:
            return Step(None, CountChanges(True, {}) if was_changed else NO_CHANGES, *applied[:2])
        moves = self._moves(bar, previous_time, before)
        warnings = applied.warnings + self.split_watch.update(moves, self.model, self.last)
        count_changes = self.model.update(moves, self._executor)
        if self._is_open:
            is_starting = self.model.preset.unbroken < PRICES_TO_JOIN // 2
            was_changed |= self._take_into_model(self.universe.to_model(self.last, is_starting))
        if was_changed or applied.was_repaired:
            count_changes = CountChanges(True, self.counts())
        if self.model.estimator.labelling:
            self.seq += 1
            self.forecast = self._forecast(record=True)
        return Step(self.forecast, count_changes, warnings, applied.splits)

    def _check(self, bar: Bar) -> None:
        symbols = self.symbols
        if change := bar.inputs.change:
            if not self._is_open:
                raise self.last.refusal(bar, "only a panel with --universe open can change symbols")
            symbols = check_symbols(change.after)
            self.settings.check_size(len(symbols))
            self.last.check_pasts(bar, change)
        self.last.check(bar, symbols)
        corporate_actions.check(bar, self.last, self.settings)
        if bar.inputs.events and not (self.settings.adaptive and self.last.timed):
            raise self.last.refusal(bar, "events need bars with times, and the adaptive preset")

    def _start(self) -> PanelModel | None:
        """A fixed universe waits until every symbol has a price."""
        priced = ~np.isnan(self.last.prices)
        if not (priced.any() if self._is_open else priced.all()):
            return None
        self.universe.take(priced, self.symbols)
        symbols = tuple(self.last.named(priced))
        return PanelModel(symbols, self.last.prices[priced], self.settings, self.last.timed)

    def _moves(self, bar: Bar, previous_time: int | None, before: Floats) -> BarMoves:
        last = self.last
        arrays: tuple[Any, ...] = before, last.prices, last.stale_for, last.silent_before, last.flat
        if self._is_open and not (modelled := self.universe.is_modelled).all():
            bar = bar.of_symbols(modelled)
            return BarMoves(bar, previous_time, *(values[modelled] for values in arrays))
        return BarMoves(bar, previous_time, *arrays)

    def _change_symbols(self, change: SymbolChange | None) -> bool:
        """Returns whether the model changed."""
        if change is None or change.after == self.symbols:
            return False
        modelled = self.last.named(self.universe.is_modelled)
        pasts = {s: past for s, past in change.past.items() if past and s not in self.symbols}
        columns = self.last.reindex(change.after, pasts)
        self.universe.reindex(change.after, columns, pasts)
        if not self.universe.is_modelled.any():
            self.model = self.forecast = None
            return True
        return self._reindex_model(modelled, {})

    def _take_into_model(self, wanted: Bools) -> bool:
        if np.array_equal(wanted, self.universe.is_modelled):
            return False
        modelled = self.last.named(self.universe.is_modelled)
        return self._reindex_model(modelled, self.universe.take(wanted, self.symbols))

    def _reindex_model(self, before: list[str], pasts: dict[str, Any]) -> bool:
        after = self.last.named(self.universe.is_modelled)
        if self.model is None or after == before:
            return False
        places = {symbol: place for place, symbol in enumerate(before)}
        columns = np.array([places.get(symbol, NEW) for symbol in after])
        self.model.reindex(
            tuple(after), columns, pasts, self.last.prices[self.universe.is_modelled]
        )
        return True

    def _forecast(self, record: bool) -> Forecast | None:
        if self.model is None:
            return None
        last, symbols = self.last, self.symbols
        chosen: Bools | slice = slice(None)
        published: Ints = np.arange(len(symbols))
        trading = last.trading
        membership: dict[str, Any] = {"young": [], "left_out": []}
        if self._is_open:
            chosen, modelled = self.universe.to_publish(last), self.universe.is_modelled
            symbols, published = tuple(last.named(chosen)), np.flatnonzero(chosen[modelled])
            trading, membership = last.trading[modelled], self.universe.quality(last, chosen)
        if not (outlook := self.model.outlook(published, trading, record)):
            return None
        quality = last.quality(symbols, chosen) | membership
        quality["origins"] = len(self.model.estimator.library)
        quality["suspected_splits"] = self.split_watch.summary(last.timed)
        return Forecast(
            seq=self.seq,
            time=last.time or 0,
            symbols=symbols,
            horizons=self.settings.forecast_horizons,
            levels=self.settings.quantiles,
            last=last.prices[chosen].copy(),
            _diagnostics=outlook.diagnostics,
            quality=quality,
            _track_record=outlook.track_record,
            events=listed_events(outlook.jumps, published, symbols, self.settings),
            _known_summary=outlook.summary,
            _paths=outlook.paths,
            _analogs=outlook.analogs,
            _settings=self.settings,
            _timed=last.timed,
        )

    @property
    def symbols(self) -> tuple[str, ...]:
        """Those that a bar holds. In an open universe, a forecast may have fewer."""
        return self.last.symbols

    @property
    def _is_open(self) -> bool:
        return self.settings.universe == "open"

    @property
    def bars_seen(self) -> int:
        return self.last.bars

    @property
    def last_time(self) -> int | None:
        return self.last.time

    @property
    def unpriced(self) -> list[str]:
        """The symbols whose first price the warm-up is waiting for."""
        return [] if self.model else self.last.named(np.isnan(self.last.prices))

    @property
    def bars_until_forecast(self) -> int:
        if self.model:
            return self.model.estimator.bars_until_ready(self.model.preset.unbroken)
        return bars_until_ready(self.settings, bars=0, n_origins=0, unbroken=-1)

    def why_no_forecast(self) -> str:
        if self.bars_seen and self.unpriced:
            return (
                f"{', '.join(self.unpriced)} never had a price; leave that out with --symbols, "
                "or use --universe open"
            )
        seen = f"{self.bars_seen:,} bars were given"
        if self.model and self.model.estimator.bars < self.bars_seen:
            seen += f", {self.model.estimator.bars:,} of them with every symbol"
        has_origins = bool(self.model and len(self.model.estimator.library))
        if self.bars_seen > 1 and not has_origins and self.last.flat.all():
            seen += ", but the prices never moved"
        elif self.last.gaps:
            seen += f", broken by {self.last.gaps:,} gaps"
        return (
            f"too little history: {seen}, and the first forecast needs "
            f"{self.bars_until_forecast:,} more; give more history, a smaller --bar "
            "or a lower --warmup"
        )

    @property
    def running_refit(self) -> "Future[Any] | None":
        """A refit under way. ``snapshot`` would wait for it."""
        return self.model.estimator.schedule.running if self.model else None

    @property
    def awaited_refit(self) -> "Future[Any] | None":
        """A refit that the next ``update`` would wait for."""
        if self.model is None:
            return None
        estimator = self.model.estimator
        return (
            self.running_refit if estimator.schedule.bars_to_effect(estimator.bars) == 1 else None
        )

    def counts(self) -> dict[str, int]:
        labelling = self.model.estimator.labelling if self.model else None
        return labelling.counts.fields() if labelling else {}

    def horizon_end(self, time: int) -> int:
        """A time by which the forecast from a bar that ends at ``time`` is expected to end."""
        preset = self.model.preset if self.model else None
        if isinstance(preset, AdaptivePreset) and preset.volatility.seasonality:
            return preset.volatility.seasonality.horizon_end(time, self.settings.window + 1)
        return time

    def renumber(self, seq: int) -> None:
        """Make the next forecast number ``seq + 1``, as after a rebuild from stored bars."""
        self.seq = seq
        if self.forecast:
            self.forecast = replace(self.forecast, seq=seq)

    def snapshot(self) -> bytes:
        return snapshot.dump(self, SNAPSHOT_VERSION, self.settings)

    @classmethod
    def restore(
        cls,
        data: bytes,
        symbols: Sequence[str] | None,
        settings: ModelSettings,
        *,
        timed: bool = True,
        executor: Executor | None = None,
    ) -> "Engine":
        """``settings`` must be the snapshot's, but for ``OUTPUT_SETTINGS`` or an opened universe.

        Given no ``symbols``, it takes the snapshot's own.
        """
        engine = snapshot.build(migrate(*snapshot.parse(data, settings)))
        is_ours = isinstance(engine, cls) and engine.last.timed == timed
        if not is_ours or engine.symbols != tuple(symbols or engine.symbols):
            raise InputError("the model snapshot belongs to another panel")
        engine._executor = executor
        return engine

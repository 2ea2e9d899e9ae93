"""The default preset: returns are filtered by volatility, events and dependence before reuse."""

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.market.bars import PastPrices
from craft_stream.market.events import Event
from craft_stream.model.craft.library import Library, NewProfiles, Origin
from craft_stream.model.dependence import silence
from craft_stream.model.dependence.dependence_model import DependenceModel
from craft_stream.model.paths.assembly import filtered_paths
from craft_stream.model.paths.filtered import FilteredPaths
from craft_stream.model.presets import corrections
from craft_stream.model.presets.moves import BarMoves, restore, returns_of, standardise
from craft_stream.model.presets.standardised_profiles import backward_profiles, forward_profiles
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.volatility.activity import RANGE, REALISED, VOLUME, activity_of
from craft_stream.model.volatility.event_effects import EventEffects, EventJump, total_sizes
from craft_stream.model.volatility.volatility_model import VolatilityModel
from craft_stream.model.windows import NEW, take_columns

_FEWEST_ROWS = 500  # that are kept for the dependence, however short the library


class AdaptivePreset(Stored):
    """Each bar's returns r are taken apart, and the paths put them together again for today:

    z = r / σ             σ was forecast one bar before (``volatility``)
    z ← z less the jumps of scheduled events, with its holes filled in
    e = z whitened        by the dependence forecast one bar before (``dependence``)
    """

    form = StoredForm(
        "adaptive_preset",
        *("_settings", "volatility", "dependence", "effects", "_silence", "_index_offsets"),
        *("_time", "_events"),
    )

    def __init__(self, symbols: tuple[str, ...], settings: ModelSettings, timed: bool) -> None:
        n_symbols, has_prices = len(symbols), not settings.differences
        self._settings = settings
        self.volatility = VolatilityModel(n_symbols, settings.window, timed)
        capacity = max(settings.history + 2 * settings.window, _FEWEST_ROWS)
        self.dependence = DependenceModel(n_symbols, capacity, has_prices)
        self.effects = EventEffects(symbols)
        self._silence = silence.Silence(n_symbols, has_prices)
        self._index_offsets = np.zeros(n_symbols)
        """What the splits and dividends so far add to a log price."""
        self._time = 0
        self._events: tuple[Event, ...] = ()

    def stored_fields(self) -> dict[str, object]:
        return super().stored_fields() | {"events": tuple(map(tuple, self._events))}

    def derive(self) -> None:
        self._events = tuple(Event(*fields) for fields in self._events)

    @property
    def unbroken(self) -> int:
        """The returns learnt. A gap only leaves one out."""
        return self.dependence.series.count

    def update(self, given: BarMoves) -> NewProfiles | None:
        """None if no symbol had a return to learn from."""
        bar, settings, series = given.bar, self._settings, self.dependence.series
        self._time, self._events = bar.time, bar.inputs.events
        moves, before, silent, flat = returns_of(given, settings.differences)
        count, sizes = series.count, None
        if bar.after_gap:
            moves[:] = np.nan
            self._silence.keep_only(silent)
        else:
            sizes = self._learn_returns(given, moves, silent)
        activity = activity_of(bar, moves, before, settings.differences)
        if sizes is not None:
            activity[[VOLUME, RANGE, REALISED]] /= sizes
        self.volatility.update(bar.time, activity, flat, bar.after_gap, bar.inputs.next_ends)
        if series.count == count:
            return None
        window = settings.window
        backward = backward_profiles(series, window, 1)[0]
        forward = forward_profiles(series, window, 1).reshape(window, -1)
        today = Origin(series.count, bar.time, backward, given.total_volume())
        return NewProfiles(today, series.count >= window, forward)

    def _learn_returns(self, given: BarMoves, moves: Floats, silent: Bools) -> Floats | None:
        """Add a row to the series, and leave in ``moves`` what is typical of one ordinary bar.

        Returns the sizes m of the bar's events, if it had any.
        """
        dependence, forecast = self.dependence, self.volatility.forecast
        colouring, series = dependence.colouring, dependence.series
        volatility, known = forecast.steps[0], forecast.known
        if not series.count and not known.any():  # the very first returns are their own measure
            volatility = np.nan_to_num(np.abs(moves))
            known = volatility > 0
        z, moved, fresh = standardise(moves, volatility, known, given.silent_before)
        matrices = colouring.matrices(volatility[None])[:, 0]
        sizes = None
        if self._events and given.previous_time is not None:
            jumps = self.effects.jumps(self._events, [given.previous_time, self._time])
            if jumps:
                self.effects.update(jumps, z, fresh, series.recent())
                sizes = total_sizes(jumps, len(z))
                z -= colouring.spread_jumps(z * (1 - 1 / sizes), volatility)
        if np.count_nonzero(fresh) < len(fresh):
            law = silence.conditional(colouring, matrices, z, ~fresh)
            variances = law.variances if sizes is None else law.variances + sizes**2 - 1
            back = moved & ~fresh
            typical = self._silence.update(
                np.where(back, moves, 0.0),
                law.means * volatility,
                variances * volatility**2,
                silent,
                back,
            )
            typical /= (volatility + 1e-300) * (1 if sizes is None else sizes)
            drawn = silence.draw(law, colouring, series.count)
            z = np.where(fresh, z, np.where(back, typical, drawn))
            moves /= np.sqrt(given.silent_before + 1)
        log_volatility = np.empty(len(z))
        if restore(z, volatility, moved, moves, log_volatility):
            log_index = self._index_offsets
            if not self._settings.differences:
                log_index = log_index + np.log(given.prices)
            dependence.update(
                self._time, forecast.panel_levels, z, log_volatility, log_index, matrices
            )
        return sizes

    def coming_jumps(self) -> list[EventJump]:
        if not self._events:
            return []
        ends = [self._time, *self.volatility.forecast.ends.tolist()]
        return self.effects.jumps(self._events, ends)

    def paths(
        self, weights: Floats, widths: Floats | None, jumps: list[EventJump], published: Ints
    ) -> FilteredPaths:
        """Only the first step's ``widths`` are used, so that risk cannot fall with the horizon."""
        steps, ends = self.volatility.forecast.steps, self.volatility.forecast.ends
        return filtered_paths(
            steps if widths is None else steps * widths[0],
            ends if len(ends) else np.full(len(steps), self._time),
            self.dependence,
            self._silence,
            self.effects,
            jumps,
            weights,
            published,
            self._settings.differences,
        )

    def profiles(self, library: Library) -> tuple[Floats, Floats]:
        """Backward ones of the library's origins and its waiting ones, and forward ones."""
        series, window = self.dependence.series, self._settings.window
        backward = backward_profiles(series, window, len(library) + len(library.waiting))
        return backward, forward_profiles(series, window, len(library))

    def today(self) -> Floats:
        return backward_profiles(self.dependence.series, self._settings.window, 1)[0]

    def restate(self, symbol: int, before: float, after: float, split: float) -> None:
        """An action has moved a symbol's last price."""
        if not self._settings.differences:
            self._index_offsets[symbol] += np.log(before / after)
        if split != 1:
            self.volatility.split(np.where(np.arange(len(self._index_offsets)) == symbol, split, 1))

    def repair(self, symbol: int, row: int, growth: float) -> None:
        """Multiply one past return's growth by ``growth``, and undo what was learnt from it."""
        corrections.repair(self.volatility, self.dependence, symbol, row, growth)
        self._index_offsets[symbol] += np.log(growth)

    def reindex(
        self, symbols: tuple[str, ...], columns: Ints, pasts: dict[str, PastPrices]
    ) -> None:
        """``pasts`` holds the prices of those that are ``NEW``."""
        self.volatility.reindex(columns)
        self.dependence.reindex(columns)
        self._silence.reindex(columns)
        self.effects.rename(symbols)
        self._index_offsets = take_columns(self._index_offsets, columns, 0.0)
        joining = {int(new): pasts[symbols[new]] for new in np.flatnonzero(columns == NEW)}
        corrections.admit(self.volatility, self.dependence, joining, self._settings.differences)

"""The model of the symbols that have a history: a preset, the estimator and the feedback."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.market.bars import PastPrices
from craft_stream.model.craft.estimator import Estimator
from craft_stream.model.craft.labelling import CountChanges
from craft_stream.model.forecast import AnalogOrigins
from craft_stream.model.monitoring.counters import TRACKED_LEVELS
from craft_stream.model.monitoring.feedback import Feedback
from craft_stream.model.paths.filtered import FilteredPaths
from craft_stream.model.paths.historical import HistoricalPaths
from craft_stream.model.paths.summary import Questions
from craft_stream.model.presets.adaptive import AdaptivePreset
from craft_stream.model.presets.moves import BarMoves
from craft_stream.model.presets.paper import PaperPreset
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.volatility.event_effects import EventJump
from craft_stream.risk.distribution import Summary
from craft_stream.risk.portfolio import RISK_LEVELS

_RISK_LEVELS = np.array(RISK_LEVELS)


class Outlook(NamedTuple):
    """The parts of a forecast that come from the model."""

    paths: FilteredPaths | HistoricalPaths
    summary: Summary
    jumps: list[EventJump]
    analogs: AnalogOrigins
    diagnostics: Callable[[], dict[str, Any]]
    track_record: Callable[[], dict[str, Any]]


class PanelModel(Stored):
    form = StoredForm(
        "panel_model",
        *("_settings", "preset", "estimator", "feedback"),
        derived=("_levels", "_published", "_tracked", "_steps"),
    )

    def __init__(
        self, symbols: tuple[str, ...], prices: Floats, settings: ModelSettings, timed: bool
    ) -> None:
        self._settings = settings
        self.preset: AdaptivePreset | PaperPreset = (
            AdaptivePreset(symbols, settings, timed)
            if settings.adaptive
            else PaperPreset(prices, settings)
        )
        self.estimator = Estimator(len(symbols), settings)
        self.feedback = Feedback(len(symbols), settings)
        self.derive()

    def derive(self) -> None:
        self._levels = np.union1d(self._settings.quantiles, TRACKED_LEVELS)
        self._published = np.searchsorted(self._levels, self._settings.quantiles)
        self._tracked = np.searchsorted(self._levels, TRACKED_LEVELS)
        self._steps = np.array(self._settings.forecast_horizons) - 1
        if isinstance(self.preset, AdaptivePreset):
            self.estimator.library.refill(*self.preset.profiles(self.estimator.library))

    def update(self, moves: BarMoves, executor: Executor | None) -> CountChanges:
        drifted = self.feedback.update(moves.prices, moves.stale_for == 0, moves.bar.after_gap)
        return self.estimator.update(self.preset.update(moves), drifted, executor)

    def outlook(self, published: Ints, trading: Bools, record: bool) -> Outlook | None:
        """Of the ``published`` symbols. With ``record``, it will be scored as it matures."""
        estimator, feedback, preset = self.estimator, self.feedback, self.preset
        if not (labelling := estimator.labelling):
            return None
        weights, jumps = estimator.weights(labelling), []
        equal = np.zeros(len(trading))
        equal[published] = 1 / len(published)
        trading = trading & (equal > 0)
        paths: FilteredPaths | HistoricalPaths
        if isinstance(preset, AdaptivePreset) and feedback.hedges:
            if record:
                feedback.hedges.choose(preset.dependence, preset.volatility.forecast.steps[0])
            hedges, jumps = feedback.hedges.weights(trading), preset.coming_jumps()
            steps = feedback.hedges.steps
            paths = preset.paths(weights, feedback.widths(), jumps, published)
        else:
            assert isinstance(preset, PaperPreset)
            hedges, steps = np.empty((0, len(trading))), self._steps[:0]
            paths = preset.paths(estimator.library, weights, feedback.widths())
        figures = paths.figures(Questions(self._levels, _RISK_LEVELS, equal, hedges, steps))
        if record:
            tracked = figures.quantiles.take(self._tracked, axis=2)
            feedback.record.expect(tracked, figures.var, trading, equal)
            if feedback.hedges:
                feedback.hedges.expect(hedges, figures.hedge_quantiles)
        return Outlook(
            paths,
            self._chosen(
                Summary(figures.quantiles, figures.means, figures.var, figures.es), published
            ),
            jumps,
            AnalogOrigins(
                estimator.library.times.rows, labelling.keys.rows, labelling.classes.rows
            ),
            estimator.diagnostics(labelling, weights),
            feedback.summary(),
        )

    def _chosen(self, summary: Summary, published: Ints) -> Summary:
        """Cut down to the horizons, symbols and levels that are published."""
        quantiles, mean, var, es = summary
        if self._settings.horizons:
            quantiles, mean, var, es = (part[self._steps] for part in summary)
        if len(published) < mean.shape[1]:
            quantiles, mean = quantiles.take(published, axis=1), mean.take(published, axis=1)
        if len(self._published) < len(self._levels):
            quantiles = quantiles.take(self._published, axis=2)
        return Summary(quantiles, mean, var, es)

    def restate(self, symbol: int, before: float, after: float, split: float) -> None:
        """An action has moved a symbol's last price from ``before`` to ``after``."""
        self.preset.restate(symbol, before, after, split)
        self.feedback.record.restate(symbol, before, after)

    def repair(self, symbol: int, row: int, growth: float) -> None:
        """The return in a past ``row`` of the series lacked an action, which gives ``growth``."""
        assert isinstance(self.preset, AdaptivePreset)
        series = self.preset.dependence.series
        jump = float(np.diff(series.log_index.rows[row - 1 : row + 1, symbol])[0])
        self.feedback.record.restate_before_jump(symbol, jump, growth)
        self.preset.repair(symbol, row, growth)
        self._replace_profiles(self.preset, np.arange(series.log_index.rows.shape[1]))

    def reindex(
        self, symbols: tuple[str, ...], columns: Ints, pasts: dict[str, PastPrices], prices: Floats
    ) -> None:
        """Model these ``symbols``. ``columns`` holds the place that each had, or ``NEW``."""
        assert isinstance(self.preset, AdaptivePreset)
        self.preset.reindex(symbols, columns, pasts)
        self.feedback.reindex(columns, prices)
        self._replace_profiles(self.preset, columns)

    def _replace_profiles(self, preset: AdaptivePreset, columns: Ints) -> None:
        backward, forward = preset.profiles(self.estimator.library)
        self.estimator.replace_profiles(backward, forward, preset.today(), columns)

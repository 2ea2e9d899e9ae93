"""Gives a panel's next bar its events, corporate actions, trading hours and change of symbols."""

import logging
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from craft_stream.errors import InputError
from craft_stream.market.actions import Action, adjust_past
from craft_stream.market.bars import Bar, PastPrices, SymbolChange
from craft_stream.market.times import DAY, format_time
from craft_stream.model import corporate_actions
from craft_stream.model.calendars import Calendars
from craft_stream.model.engine import Engine

logger = logging.getLogger(__name__)

_RECENT = 10 * DAY
"""An older split that no bar took most likely lies in history that came adjusted."""
_NAMES_SHOWN = 10


class BarInputs:
    """A source sets ``calendars`` and the symbols between bars, and has each bar annotated."""

    def __init__(self, panel: str, engine: Engine, given: Iterable[Action] = ()) -> None:
        """``given`` are the actions of the bars that the engine has learnt."""
        self.calendars = Calendars()
        self._panel = panel
        self._engine = engine
        self._given = set(given)
        self._reported: set[Action] = set()
        self._checked: object = None
        self._symbols: tuple[str, ...] | None = None
        self._pasts: Mapping[str, PastPrices] = {}
        self._adjusted: Collection[str] = ()
        self._split_jumps: dict[str, float] = {}
        """Of the symbols that have split and not traded since."""

    def set_symbols(
        self,
        symbols: tuple[str, ...],
        pasts: Mapping[str, PastPrices],
        adjusted: Collection[str] = (),
    ) -> None:
        """Bars are for these from now on. ``pasts`` are as traded, but for the ``adjusted``."""
        self._symbols, self._pasts, self._adjusted = symbols, pasts, adjusted

    def annotate(self, bar: Bar) -> Bar:
        engine = self._engine
        if self._symbols and self._symbols != engine.symbols:
            bar = replace(bar, inputs=bar.inputs._replace(change=self._change(self._symbols)))
        bar = self.calendars.annotate(bar, engine)
        if bar.inputs.actions:
            actions = tuple(one for one in bar.inputs.actions if self._can_apply(one, bar))
            bar = _with_actions(bar, actions)
        if bar.inputs.actions or self._split_jumps:
            bar = self._without_splits_in_variance(bar)
        if self._checked is not self.calendars.actions:
            self._checked = self.calendars.actions
            self._report_missed_splits(bar)
        return bar

    def note_learnt(self, bar: Bar) -> None:
        self._given.update(bar.inputs.actions)
        if change := bar.inputs.change:
            self._pasts = {}
            logger.info("%s: %s.", self._panel, _describe(change, bar.time, self._engine))

    def _change(self, symbols: tuple[str, ...]) -> SymbolChange:
        engine, calendar = self._engine, self.calendars.actions
        if (until := engine.last_time) is None:
            return SymbolChange(engine.symbols, symbols, {})
        actions = calendar.between(-(2**63), until) if calendar else ()
        pasts = {}
        for symbol in sorted(self._pasts.keys() & set(symbols) - set(engine.symbols)):
            own = [one for one in actions if one.symbol == symbol and symbol not in self._adjusted]
            if past := [close for close in self._pasts[symbol] if close[0] <= until]:
                pasts[symbol] = adjust_past(past, own, engine.settings.differences)
        return SymbolChange(engine.symbols, symbols, pasts)

    def _can_apply(self, action: Action, bar: Bar) -> bool:
        """Not twice, and not if the engine would refuse the bar, which would stop the panel."""
        if action in self._given:
            return False
        engine = self._engine
        try:
            corporate_actions.check(_with_actions(bar, (action,)), engine.last, engine.settings)
        except InputError as error:
            logger.error("%s: an action is left out of the %s.", self._panel, error)
            return False
        return True

    def _without_splits_in_variance(self, bar: Bar) -> Bar:
        """Realised variance reaches back to the last close, which may be in the old shares."""
        last = self._engine.last
        for action in bar.inputs.actions:
            if action.split != 1 and action.symbol in last.symbols:
                before = last.prices[last.symbols.index(action.symbol)]
                self._split_jumps[action.symbol] = before - action.adjusted(before)
        symbols = bar.inputs.change.after if bar.inputs.change else last.symbols
        variance = None if bar.variance is None else bar.variance.copy()
        for column, symbol in enumerate(symbols):
            if symbol in self._split_jumps and not np.isnan(bar.close[column]):
                jump = self._split_jumps.pop(symbol)
                if variance is not None and variance[column] > jump**2 / 2:
                    variance[column] = np.nan
        return replace(bar, variance=variance)

    def _report_missed_splits(self, bar: Bar) -> None:
        calendar, until = self.calendars.actions, self._engine.last_time
        if calendar is None or until is None:
            return
        known = self._given | self._reported | set(bar.inputs.actions)
        for action in calendar.between(until - _RECENT, until):
            if action.split != 1 and action not in known and action.symbol in self._engine.symbols:
                self._reported.add(action)
                logger.warning(
                    "%s: %s's split at %s is past, and the model has no such jump to repair. "
                    "Stored quantities are not adjusted for it.",
                    *(self._panel, action.symbol, format_time(action.time)),
                )


def _with_actions(bar: Bar, actions: tuple[Action, ...]) -> Bar:
    return replace(bar, inputs=bar.inputs._replace(actions=actions))


def _describe(change: SymbolChange, time: int, engine: Engine) -> str:
    before, after = set(change.before), set(change.after)
    added = [f"{s} ({len(change.past.get(s, ())):,} past prices)" for s in sorted(after - before)]
    parts = [
        f"{verb} {', '.join(names[:_NAMES_SHOWN])}"
        + (f" and {len(names) - _NAMES_SHOWN:,} more" if names[_NAMES_SHOWN:] else "")
        for verb, names in (("adds", added), ("removes", sorted(before - after)))
        if names
    ]
    what = " and ".join(parts) or "reorders the symbols"
    return f"the bar of {format_time(time, engine.last.timed)} {what}"

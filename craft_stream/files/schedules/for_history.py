"""The calendars of a history, checked against its prices."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.assemble.chunks import carried
from craft_stream.files.history import History
from craft_stream.files.schedules.bar_timing import BarTiming
from craft_stream.files.schedules.schedule import Schedule
from craft_stream.market.actions import Action, ActionCalendar
from craft_stream.market.events import EventCalendar
from craft_stream.model.calendars import Calendars
from craft_stream.model.settings import ModelSettings

_LISTED = 5
_CLEAR_SPLIT = 1.3  # a smaller ratio may be hidden by the day's own move


class HistoryCalendars(NamedTuple):
    calendars: Calendars
    warnings: list[str]
    """To be shown in place of the history's own."""


class _Crossing(NamedTuple):
    """A symbol's last price before an action, and its first after."""

    action: Action
    time: int
    before: float
    after: float


def calendars_for(history: History, schedule: Schedule, model: ModelSettings) -> HistoryCalendars:
    """``schedule`` comes from ``read_schedule``. The trading calendar is the history's own.

    A recording brings its own events and actions, which those of ``schedule`` replace.
    """
    schedule.check_timed(history.timed)
    calendars = Calendars()
    warnings: list[str] = []
    if history.bar_size:
        quality = history.quality
        timing = BarTiming.of(
            history.bar_size, quality.last_time, history.settings, history.from_opens
        )
        calendars, warnings = schedule.calendars(history.symbols, timing, model)
    if recorded := history.recorded:
        if recorded.events and model.adaptive and not calendars.events:
            calendars.events = EventCalendar(recorded.events, history.quality.last_time)
        own_actions = [one for one in recorded.actions if one.symbol in history.symbols]
        if own_actions and not calendars.actions:
            calendars.actions = ActionCalendar(own_actions)
    declared: set[tuple[str, int]] = set()
    if calendars.actions:
        calendars.actions = _for_unadjusted(calendars.actions, history, warnings)
        crossings = list(_crossings(history, calendars.actions.actions))
        if not model.differences:
            warnings += _check_prices(crossings, history)
        declared = {(one.action.symbol, one.time) for one in crossings if one.action.split != 1}
    if history.timed and (run_out := calendars.run_out(history.quality.last_time)):
        warnings.append(run_out)
    own = history.warnings_given(declared, model.universe == "open")
    return HistoryCalendars(calendars, own + warnings)


def _for_unadjusted(
    calendar: ActionCalendar, history: History, warnings: list[str]
) -> ActionCalendar:
    adjusted = history.report.adjusted & {action.symbol for action in calendar.actions}
    if not adjusted:
        return calendar
    warnings.append(
        f"the closes of {_listed(sorted(adjusted))} are adjusted already, so their actions are "
        "left out"
    )
    return ActionCalendar(one for one in calendar.actions if one.symbol not in adjusted)


def _crossings(history: History, actions: Sequence[Action]) -> Iterator[_Crossing]:
    """``actions`` are oldest first. Those with no price on one side are passed over."""
    columns = {symbol: column for column, symbol in enumerate(history.symbols)}
    last = np.full(len(columns), np.nan)
    times = np.array([action.time for action in actions], np.int64)
    waiting: list[Action] = []
    n_taken = 0
    for chunk in history.chunks():
        closes = carried(chunk["close"], last)
        last = closes[-1]
        n_due = int(times.searchsorted(chunk["time"][-1]))
        due = [*waiting, *actions[n_taken:n_due]]
        waiting = []
        n_taken = n_due
        for action in due:
            column = columns[action.symbol]
            first = chunk["time"].searchsorted(action.time, side="right")
            priced = first + np.flatnonzero(~np.isnan(chunk["close"][first:, column]))
            if np.isnan(before := closes[first, column]):
                continue
            if len(priced):
                time = int(chunk["time"][priced[0]])
                yield _Crossing(action, time, before, closes[priced[0] + 1, column])
            else:
                waiting.append(action)


def _check_prices(crossings: Sequence[_Crossing], history: History) -> list[str]:
    """Refuses a dividend that takes the whole price, and warns of splits that do not show."""
    unseen = []
    for action, time, before, after in crossings:
        when = f"{action.symbol} at {history.quality.label(time)}"
        if action.adjusted(before) <= 0:
            raise InputError(
                f"--actions: the dividend of {when}, {action.dividend:g}, is more than its price, "
                f"{before / action.split:g}"
            )
        is_clear = max(action.split, 1 / action.split) >= _CLEAR_SPLIT
        if is_clear and abs(np.log(after / before)) < abs(np.log(after / action.adjusted(before))):
            unseen.append(when)
    if not unseen:
        return []
    return [
        f"the prices do not show the split of {_listed(unseen)}, so applying it makes a false "
        "jump; if they are adjusted, leave out --actions, or else check the split and its date"
    ]


def _listed(texts: Sequence[str]) -> str:
    more = f" and {len(texts) - _LISTED:,} more" if len(texts) > _LISTED else ""
    return ", ".join(texts[:_LISTED]) + more

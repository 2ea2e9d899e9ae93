"""What a ``Forecaster`` adds to its next bar: events, actions, trading hours and new symbols."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median_low
from typing import Any, Self

from craft_stream.errors import InputError
from craft_stream.files.schedules.bar_timing import BarTiming
from craft_stream.files.schedules.schedule import Schedule
from craft_stream.files.settings import ReadSettings
from craft_stream.market.actions import Action
from craft_stream.market.bars import Bar, SymbolChange
from craft_stream.market.events import Event
from craft_stream.market.times import DAY, HOUR
from craft_stream.model.calendars import Calendars
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings

READING_KEYS = ("timezone", "date_order", "decimal", "encoding", "repeated_hour")
_TIMES_KEPT = 15
_STEPS_OF_DAILY_BARS = range(20 * HOUR, 5 * DAY)  # across a half day, or a long weekend


class PendingInputs:
    """Nobody tells it the bar size, so it takes the usual step between the recent bars."""

    def __init__(self, reading: ReadSettings) -> None:
        self.reading = reading
        self.change: SymbolChange | None = None
        self._schedule = Schedule()
        self._times: list[int] = []
        self._calendars = Calendars()
        self._made_for: tuple[BarTiming, tuple[str, ...]] | None = None
        self._has_run_out = False

    def set_schedule(
        self, given: Schedule, symbols: Sequence[str], model: ModelSettings
    ) -> list[str]:
        """Takes the parts that are ``given``, and returns warnings of them."""
        _, warnings = given.calendars(symbols, BarTiming(DAY), model)
        self._schedule = Schedule(
            self._schedule.events if given.events is None else given.events,
            self._schedule.actions if given.actions is None else given.actions,
        )
        self._made_for = None
        return warnings

    def set_change(self, change: SymbolChange, model: ModelSettings) -> None:
        self._schedule.calendars(change.after, BarTiming(DAY), model)  # it may refuse a split
        self.change = None if change.after == change.before else change

    def annotate(self, bar: Bar, engine: Engine) -> Bar:
        self._schedule.check_timed(engine.last.timed)
        if self.reading.calendar and not engine.last.timed:
            raise InputError("calendar needs bars with times, and these have none")
        if self.change:
            bar = replace(bar, inputs=bar.inputs._replace(change=self.change))
        if not (engine.last.timed and self._times and bar.time > self._times[-1]):
            return bar
        if self._schedule == Schedule() and not self.reading.calendar:
            return bar
        size = median_low(later - time for time, later in pairwise([*self._times, bar.time]))
        timing = BarTiming.of(DAY if size in _STEPS_OF_DAILY_BARS else size, bar.time, self.reading)
        symbols = bar.inputs.change.after if bar.inputs.change else engine.symbols
        if (timing, symbols) != self._made_for:
            self._calendars, _ = self._schedule.calendars(symbols, timing, engine.settings)
            self._made_for = timing, symbols
        return self._calendars.annotate(bar, engine)

    def update(self, time: int) -> list[str]:
        """The engine has learnt the bar that ends at ``time``. Returns any new warning."""
        self.change = None
        self._times = [*self._times[1 - _TIMES_KEPT :], time]
        warning = self._calendars.run_out(time)
        is_news = not self._has_run_out
        self._has_run_out = bool(warning)
        return [warning] if warning and is_news else []

    def stored(self) -> dict[str, Any]:
        return {
            "reading": self.reading.model_dump(include={*READING_KEYS, "calendar"}),
            "change": self.change,
            "events": self._schedule.events,
            "actions": self._schedule.actions,
            "times": self._times,
        }

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        inputs = cls(ReadSettings.parse(stored["reading"]))
        if stored["change"]:
            before, after, past = stored["change"]
            past = {symbol: list(map(tuple, prices)) for symbol, prices in past.items()}
            inputs.change = SymbolChange(tuple(before), tuple(after), past)
        events, actions = stored["events"], stored["actions"]
        inputs._schedule = Schedule(
            events and [Event(*row)._replace(symbols=tuple(row[3])) for row in events],
            actions and [Action(*row) for row in actions],
        )
        inputs._times = list(map(int, stored["times"]))
        return inputs

"""Gives each bar the events, corporate actions and trading hours that concern it.

They are journalled with the bar, so a past bar keeps those that it was made with.
"""

from collections.abc import Callable
from dataclasses import replace

from craft_stream.market.actions import Action, ActionCalendar
from craft_stream.market.bars import Bar
from craft_stream.market.events import EventCalendar
from craft_stream.market.times import format_time
from craft_stream.model.corporate_actions import repair_for
from craft_stream.model.engine import Engine

NextEnds = Callable[[int, int, int], tuple[int, ...]]
"""From the ends of the last two bars and a count, the ends of that many bars after them."""


class Calendars:
    """``events`` and ``actions`` may be replaced between bars."""

    def __init__(
        self,
        events: EventCalendar | None = None,
        actions: ActionCalendar | None = None,
        next_ends: NextEnds | None = None,
    ) -> None:
        self.events = events
        self.actions = actions
        self._next_ends = next_ends
        self._checked: tuple[ActionCalendar, int | None] | None = None

    def with_actions(self, actions: ActionCalendar) -> "Calendars":
        return Calendars(self.events, actions, self._next_ends)

    def annotate(self, bar: Bar, engine: Engine) -> Bar:
        """The bar as ``engine`` should be given it next."""
        if not (self.events or self.actions or self._next_ends):
            return bar
        inputs = bar.inputs
        start = bar.time if engine.last_time is None else engine.last_time
        if self._next_ends:
            ends = self._next_ends(start, bar.time, engine.settings.window)
            inputs = inputs._replace(next_ends=ends)
        if self.events:
            ends = inputs.next_ends
            is_foreseen = len(ends) == engine.settings.window
            end = ends[-1] if is_foreseen else engine.horizon_end(max(ends, default=bar.time))
            inputs = inputs._replace(events=self.events.between(start, end))
        if self.actions:
            symbols = inputs.change.after if inputs.change else engine.symbols
            due = (one for one in self.actions.between(start, bar.time) if one.symbol in symbols)
            inputs = inputs._replace(actions=(*self._late(self.actions, engine, start), *due))
        return replace(bar, inputs=inputs)

    def run_out(self, time: int) -> str | None:
        """A warning, if the events do not reach the bar that ends at ``time``."""
        if not self.events or (self.events.end is not None and self.events.end >= time):
            return None
        last = "it is empty"
        if self.events.end is not None:
            last = f"its last event ended at {format_time(self.events.end)}"
        return f"the calendar of events has run out: {last}, and later ones are not foreseen"

    def _late(self, actions: ActionCalendar, engine: Engine, before: int) -> list[Action]:
        """Past actions that the model lacks: sought in a new calendar, and after a new jump."""
        state = actions, engine.split_watch.newest_time
        if state == self._checked or engine.model is None:
            return []
        self._checked = state
        parts = engine.last, engine.universe, engine.model
        return [one for one in actions.between(-(2**63), before) if repair_for(one, *parts)]

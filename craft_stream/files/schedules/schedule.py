"""Events and corporate actions as they are written, and as one panel's engine is given them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from craft_stream.errors import InputError
from craft_stream.files.layout.symbols import loose_key
from craft_stream.files.schedules.action_file import read_actions
from craft_stream.files.schedules.bar_timing import BarTiming
from craft_stream.files.schedules.event_file import read_events
from craft_stream.files.settings import ReadSettings
from craft_stream.market.actions import Action, ActionCalendar
from craft_stream.market.events import Event, EventCalendar
from craft_stream.market.times import DAY, format_time
from craft_stream.model.calendars import Calendars
from craft_stream.model.settings import ModelSettings
from craft_stream.model.volatility.event_effects import targets_of

_LISTED = 5


@dataclass(frozen=True)
class Schedule:
    """Dates are days in UTC, and symbols are spelt as in the files. None means no file."""

    events: Sequence[Event] | None = None
    actions: Sequence[Action] | None = None
    warnings: Sequence[str] = ()

    def check_timed(self, timed: bool) -> None:
        if not timed and (self.events is not None or self.actions is not None):
            flag = "--actions" if self.events is None else "--events"
            raise InputError(f"{flag} needs bars with times, and these have none")

    def check_splits(self, symbols: Sequence[str], model: ModelSettings) -> None:
        spell = _speller(symbols)
        for action in (self.actions or ()) if model.differences else ():
            if action.split != 1 and spell(action.symbol) in symbols:
                raise InputError(
                    f"--actions: {action.symbol} splits at {format_time(action.time)}, but a split "
                    "cannot be applied under --returns difference"
                )

    def calendars(
        self, symbols: Sequence[str], timing: BarTiming, model: ModelSettings
    ) -> tuple[Calendars, list[str]]:
        """What concerns these ``symbols``, and warnings of what does not."""
        spell = _speller(symbols)
        warnings = list(self.warnings)
        events = actions = None
        if self.events is not None:
            events = _event_calendar(self.events, symbols, spell, timing, warnings)
        if self.actions is not None:
            actions = _action_calendar(self.actions, symbols, spell, timing, warnings)
            self.check_splits(symbols, model)
        next_ends = timing.next_ends if timing.foresees and model.adaptive else None
        return Calendars(events, actions, next_ends), warnings


def read_schedule(
    events: Any, actions: Any, reading: ReadSettings, model: ModelSettings
) -> Schedule:
    """Each is a path, a frame or None."""
    if events is not None and not model.adaptive:
        raise InputError("--events needs the adaptive preset; leave out --preset paper")
    warnings: list[str] = []
    return Schedule(
        None if events is None else read_events(events, reading),
        None if actions is None else read_actions(actions, reading, warnings),
        warnings,
    )


def _speller(symbols: Sequence[str]) -> Callable[[str], str]:
    """The panel's spelling of a name, ignoring case and punctuation as ``--symbols`` does."""
    sharing = Counter(map(loose_key, symbols))
    loosely = {loose_key(symbol): symbol for symbol in symbols if sharing[loose_key(symbol)] == 1}
    exact = set(symbols)
    return cache(lambda name: name if name in exact else loosely.get(loose_key(name), name.upper()))


def _event_calendar(
    written: Sequence[Event],
    symbols: Sequence[str],
    spell: Callable[[str], str],
    timing: BarTiming,
    warnings: list[str],
) -> EventCalendar:
    columns = {symbol: column for column, symbol in enumerate(symbols)}
    is_known = cache(lambda name: bool(targets_of([name], columns)))
    unknown: Counter[str] = Counter()
    kept = []
    for event in written:
        # A symbol may itself have a space in it.
        whole = spell(" ".join(event.symbols))
        is_one = " " in whole and whole in columns
        named = (whole,) if is_one else tuple(dict.fromkeys(map(spell, event.symbols)))
        unknown.update(name for name in named if not is_known(name))
        if not named or any(map(is_known, named)):
            kept.append(_placed(event, timing)._replace(symbols=named))
    if unknown:
        warnings.append(_unknown_symbols("events", unknown, len(written) - len(kept), len(written)))
    last = max(written, key=lambda event: event.end, default=None)
    return EventCalendar(kept, _placed(last, timing).end if last else None)


def _placed(event: Event, timing: BarTiming) -> Event:
    if event.start == event.end:
        time = timing.instant(event.start)
        return event._replace(start=time, end=time)
    start, end = map(timing.start_of_date, (event.start, event.end))
    return event._replace(start=start, end=end)


def _action_calendar(
    written: Sequence[Action],
    symbols: Iterable[str],
    spell: Callable[[str], str],
    timing: BarTiming,
    warnings: list[str],
) -> ActionCalendar:
    known = set(symbols)
    unknown = Counter(one.symbol for one in written if spell(one.symbol) not in known)
    if unknown:
        warnings.append(_unknown_symbols("actions", unknown, unknown.total(), len(written)))
    return ActionCalendar(
        action._replace(
            time=(timing.instant if action.time % DAY else timing.start_of_date)(action.time),
            symbol=spell(action.symbol),
        )
        for action in written
        if action.symbol not in unknown
    )


def _unknown_symbols(kind: str, unknown: Counter[str], n_left_out: int, n_rows: int) -> str:
    listed = ", ".join(name for name, _ in unknown.most_common(_LISTED))
    more = f" and {len(unknown) - _LISTED:,} more" if len(unknown) > _LISTED else ""
    return (
        f"the {kind} name symbols that are not in the panel: {listed}{more}; "
        f"{n_left_out:,} of {n_rows:,} {kind} are left out"
    )

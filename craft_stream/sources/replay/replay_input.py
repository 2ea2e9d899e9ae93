"""All that a replay plays: a history, its calendars, and what a recording of it holds."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace

from pydantic import ValidationError

from craft_stream.errors import InputError
from craft_stream.files.history import History
from craft_stream.files.recorded_inputs import RecordedInputs
from craft_stream.files.rows.records import MEASURES
from craft_stream.files.schedules.for_history import calendars_for
from craft_stream.files.schedules.schedule import Schedule
from craft_stream.market.bars import Bar, SymbolChange
from craft_stream.model.settings import ModelSettings
from craft_stream.portfolios.stored import INSTRUMENTS, StoredVersion
from craft_stream.protocol.positions import PortfolioSettings


class ReplayInput:
    def __init__(
        self,
        history: History,
        model: ModelSettings,
        schedule: Schedule | None = None,
        portfolios: PortfolioSettings | None = None,
    ) -> None:
        """The ``portfolios`` of the config replace those of the same names in a recording."""
        schedule = schedule or Schedule()
        self.history = history
        # The history's own warnings know nothing of declared splits or an open universe.
        self.calendars, history.warnings = calendars_for(history, schedule, model)
        actions = self.calendars.actions
        self.has_splits = any(one.split != 1 for one in (actions.actions if actions else ()))
        self.model = model
        recorded = history.recorded
        self._positions = _recorded_positions(recorded, portfolios) if recorded else []
        self._in_force: Mapping[str, StoredVersion] = {}
        # Bars that are the live run's own get exactly the inputs that they had then.
        self._repeated = recorded if recorded and recorded.bar_size == history.bar_size else None
        self._changes: dict[int, tuple[str, ...]] = {}
        if self._repeated:
            self.calendars.events = None if schedule.events is None else self.calendars.events
            self.calendars.actions = None if schedule.actions is None else self.calendars.actions
            self._changes = self._symbols_to_repeat(self._repeated)
        self.symbols = next(iter(self._changes.values()), tuple(history.symbols))
        """Those of the first bar."""

    @property
    def changes_symbols(self) -> bool:
        return bool(self._changes)

    def fingerprint(self) -> bytes:
        """Of the calendars; empty without any."""
        events, actions = self.calendars.events, self.calendars.actions
        parts = (
            events and events.events,
            actions and actions.actions,
            self.history.settings.calendar,
        )
        return hashlib.blake2b(repr(parts).encode(), digest_size=8).digest() if any(parts) else b""

    def bars(self) -> Iterator[Bar]:
        bars = self.history.bars()
        return self._as_recorded(bars, self._repeated) if self._repeated else bars

    def positions_at(self, time: int) -> Mapping[str, StoredVersion]:
        """The recorded portfolios at the bar that ends then. Times must not go back."""
        while self._positions and self._positions[-1][0] <= time:
            _, name, version = self._positions.pop()
            if version.version >= self._in_force.get(name, version).version:
                self._in_force = {**self._in_force, name: version}
        return self._in_force

    def _symbols_to_repeat(self, recorded: RecordedInputs) -> dict[int, tuple[str, ...]]:
        """Empty if they never change, or if --symbols has picked some."""
        ever = {symbol for symbols in recorded.symbols.values() for symbol in symbols}
        if len(recorded.symbols) < 2 or not ever <= set(self.history.symbols):
            return {}
        if self.model.universe == "open":
            return recorded.symbols
        self.history.warnings.append("the recorded symbols change; --universe open repeats that")
        return {}

    def _as_recorded(self, bars: Iterator[Bar], recorded: RecordedInputs) -> Iterator[Bar]:
        places = {symbol: column for column, symbol in enumerate(self.history.symbols)}
        symbols, columns = self.symbols, [places[symbol] for symbol in self.symbols]
        due = sorted(self._changes, reverse=True)
        for bar in bars:
            inputs = recorded.inputs_of(bar.time)
            change, after = None, symbols
            while due and due[-1] <= bar.time:
                after = self._changes[due.pop()]
            if after != symbols:
                change = SymbolChange(symbols, after, inputs.change.past if inputs.change else {})
                symbols, columns = after, [places[symbol] for symbol in after]
            inputs = inputs._replace(change=change)
            if not self.model.adaptive:
                inputs = inputs._replace(events=(), next_ends=())
            arrays = {name: getattr(bar, name) for name in MEASURES}
            picked = {name: own[columns] for name, own in arrays.items() if own is not None}
            yield replace(bar, **picked, inputs=inputs)


def _recorded_positions(
    recorded: RecordedInputs, given: PortfolioSettings | None
) -> list[tuple[int, str, StoredVersion]]:
    """The newest first."""
    replaced = {*given.portfolios, *[INSTRUMENTS] * bool(given.instruments)} if given else set()
    positions = []
    for time, name, stored in reversed(recorded.positions):
        try:
            if name not in replaced:
                positions.append((time, name, StoredVersion.model_validate(stored)))
        except ValidationError:
            raise InputError(f"the recording's portfolio {name!r} is damaged") from None
    return positions

"""The engine for use from Python, one bar at a time."""

import logging
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.files.history import read_history
from craft_stream.files.schedules.schedule import read_schedule
from craft_stream.files.settings import ReadSettings
from craft_stream.market.bars import Bar, SymbolChange
from craft_stream.market.hours import TradingHours
from craft_stream.market.times import from_datetime
from craft_stream.model.engine import Engine
from craft_stream.model.forecast import Forecast
from craft_stream.model.last_prices import check_symbols
from craft_stream.model.settings import ModelSettings
from craft_stream.python_api.pending_inputs import READING_KEYS, PendingInputs
from craft_stream.python_api.saved_file import SavedModel, read_model, write_model

logger = logging.getLogger(__name__)

Values = Mapping[str, float | None] | Sequence[float | None] | Floats
Moment = date | str | np.datetime64 | int

_YEAR_1973 = 10**17  # nanoseconds; a smaller number may be seconds or milliseconds since 1970
_FIRST_REAL_TIME = 10**12  # step numbers are smaller, and no market has a time this near 1970


class Forecaster:
    """Forecasts a panel of symbols jointly. ``settings`` are the model's, as in ``window=5``.

    ``events`` and ``actions`` are files or frames, read by ``timezone`` and the reader's other
    settings. ``calendar`` is an exchange's code, such as XNYS.

    >>> model = Forecaster(["A", "B"], warmup=50)
    >>> for step in range(60):
    ...     model.learn_one({"A": 100 + step % 7, "B": 50 - step % 3})
    >>> model.forecast().quantiles.shape
    (10, 2, 11)
    """

    def __init__(
        self,
        symbols: Sequence[str],
        *,
        events: Any = None,
        actions: Any = None,
        calendar: str | None = None,
        **settings: Any,
    ) -> None:
        given = {key: settings.pop(key) for key in READING_KEYS if key in settings}
        reading = ReadSettings.parse(given | {"calendar": calendar})
        if reading.calendar:
            TradingHours(reading.calendar)  # refuses an unknown exchange
        self._engine = Engine(symbols, ModelSettings.parse(settings))
        self._timed: bool | None = None
        self._inputs = PendingInputs(reading)
        self.set_calendars(events=events, actions=actions)

    def __repr__(self) -> str:
        engine = self._engine
        state = "ready" if self.ready else f"{engine.bars_until_forecast:,} more to warm up"
        return f"<Forecaster of {len(self.symbols):,} symbols: {engine.bars_seen:,} bars, {state}>"

    @property
    def symbols(self) -> tuple[str, ...]:
        """Those that the next bar is for. In an open universe, a forecast may have fewer."""
        return self._inputs.change.after if self._inputs.change else self._engine.symbols

    @property
    def ready(self) -> bool:
        """Warm-up is over, so ``forecast`` will answer."""
        return self._engine.forecast is not None

    def learn_one(
        self,
        close: Values | Bar,
        time: Moment | None = None,
        *,
        volume: Values | None = None,
        high: Values | None = None,
        low: Values | None = None,
        after_gap: bool = False,
    ) -> None:
        """Learn the next bar: one from ``read_history``, or closes by symbol or in their order.

        A close that is missing, None or NaN is carried and flagged stale. ``time`` is the bar's
        end; give it for every bar or for none. ``after_gap`` says that bars were lost before
        this one. A refused bar raises ``InputError`` and changes nothing.
        """
        if isinstance(close, Bar):
            if after_gap or any(given is not None for given in (time, volume, high, low)):
                raise InputError("a bar from read_history takes no other arguments")
            bar, timed = close, abs(close.time) >= _FIRST_REAL_TIME
        else:
            timed = time is not None and not _is_step_number(time)
            bar = Bar(
                time=(self._engine.last_time or 0) + 1 if time is None else _nanoseconds(time),
                close=self._array("close", close),
                volume=None if volume is None else self._array("volume", volume),
                high=None if high is None else self._array("high", high),
                low=None if low is None else self._array("low", low),
                after_gap=after_gap,
            )
        if self._timed is None:
            self._engine = Engine(self._engine.symbols, self._engine.settings, timed=timed)
        elif timed != self._timed and not isinstance(close, Bar):
            raise InputError("give a time with every bar or with none")
        step = self._engine.update(self._inputs.annotate(bar, self._engine))
        _log([*step.warnings, *self._inputs.update(bar.time)])
        self._timed = timed if self._timed is None else self._timed

    def set_calendars(self, *, events: Any = None, actions: Any = None) -> None:
        """Replace the events, the actions or both, from the next bar on."""
        schedule = read_schedule(events, actions, self._inputs.reading, self._engine.settings)
        schedule.check_timed(self._timed is not False)
        _log(self._inputs.set_schedule(schedule, self.symbols, self._engine.settings))

    def set_symbols(self, symbols: Sequence[str], past: Any = None) -> None:
        """From the next bar on, forecast these. It needs ``universe="open"``.

        ``past`` is anything that ``read_history`` takes, with adjusted closes of the new symbols.
        """
        engine = self._engine
        if engine.settings.universe != "open":
            raise InputError('only a Forecaster with universe="open" can change its symbols')
        after = check_symbols(symbols)
        engine.settings.check_size(len(after))
        earlier = self._inputs.change.past if self._inputs.change else {}
        pasts = {symbol: prices for symbol, prices in earlier.items() if symbol in after}
        if past is not None and engine.last_time is not None:
            history = read_history(past, returns=engine.settings.returns)
            new = [one for one in after if one in history.symbols and one not in engine.symbols]
            found = history.past_prices(new, engine.last_time, engine.settings.history)
            if not any(found.values()):
                raise InputError("past: it has no price of a new symbol up to the newest bar")
            pasts |= found
        self._inputs.set_change(SymbolChange(engine.symbols, after, pasts), engine.settings)

    def forecast(self) -> Forecast:
        """The forecast from the newest bar. Raises ``InputError`` until ``ready``."""
        if self._engine.forecast is None:
            raise InputError(self._engine.why_no_forecast())
        return self._engine.forecast

    def save(self, path: str | Path) -> None:
        """Write the settings and all that has been learnt to one file. It holds data, no code."""
        write_model(Path(path), SavedModel(self._engine, self._timed, self._inputs))

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """A saved model. It goes on to give exactly the forecasts that the original would."""
        model = cls.__new__(cls)
        model._engine, model._timed, model._inputs = read_model(Path(path))
        return model

    def _array(self, name: str, values: Any) -> Floats:
        if hasattr(values, "keys"):
            given = dict(values)
            if unknown := [key for key in given if key not in self.symbols]:
                known = ", ".join(self.symbols)
                raise InputError(f"{name}: unknown symbol {unknown[0]!r}; the panel has {known}")
            values = [given.get(symbol) for symbol in self.symbols]
        try:
            return np.array(values, dtype=float, ndmin=1)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold numbers: {error}") from None


def _log(warnings: Sequence[str]) -> None:
    for warning in warnings:
        logger.warning("%s", warning)


def _is_step_number(moment: Any) -> bool:
    return isinstance(moment, Integral) and abs(int(moment)) < _FIRST_REAL_TIME


def _nanoseconds(moment: Any) -> int:
    """A whole number is taken as ``Forecast.time`` gives it: a step number, or nanoseconds."""
    if isinstance(moment, Integral) and (_is_step_number(moment) or abs(int(moment)) >= _YEAR_1973):
        return int(moment)
    try:
        if isinstance(moment, np.datetime64):
            moment = str(moment)
        if isinstance(moment, str):
            moment = (date if len(moment) <= 10 else datetime).fromisoformat(moment)
        return int(from_datetime(moment))
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"time {moment!r} is not a datetime, a date, ISO 8601 text or a step number"
        ) from None

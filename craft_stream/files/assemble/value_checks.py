"""Whether each symbol's numbers behave like the prices, or the returns, that they are read as."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.files.formats.sample import sample_of
from craft_stream.files.layout import behaviour
from craft_stream.files.layout.input_tables import InputTable, SeriesNumbers
from craft_stream.files.layout.returns import growth, how_to_give_returns
from craft_stream.files.layout.symbols import NOT_WANTED
from craft_stream.files.rows.records import Records
from craft_stream.market.times import DAY

_KEPT = np.dtype([("symbol", "i4"), ("time", "i8"), ("close", "f8")])
_RECORDS_PER_TABLE = 20_000
_VALUES_PER_SYMBOL = 300
_SYMBOLS_NAMED = 3
# The median size of a day's return. A share's is about 1%, and a short bond's 0.05%.
_ABSURD_RETURN = 0.5
_HIGH_RETURN = 0.08
_LOW_RETURN = 0.0003


class Excerpt(NamedTuple):
    """Some of one symbol's numbers, in order of time."""

    symbol: str
    table: str
    values: Floats
    days_per_bar: float | None
    """None if the rows have no times."""


class Excerpts:
    """Keeps the first numbers of each symbol as they are read, before any is dropped."""

    def __init__(self, n_symbols: int) -> None:
        self._kept: list[Records] = []
        self._tables: dict[int, str] = {}
        self._counts = np.zeros(n_symbols, np.int64)
        self._n_seen: Counter[str] = Counter()

    def update(self, records: Records, table: str) -> None:
        if self._n_seen[table] >= _RECORDS_PER_TABLE:
            return
        self._n_seen[table] += len(records)
        symbols = records["symbol"]
        rows = np.flatnonzero(self._counts[symbols] < _VALUES_PER_SYMBOL)
        rows = rows[np.argsort(symbols[rows], kind="stable")]
        place_in_symbol = np.arange(len(rows)) - np.searchsorted(symbols[rows], symbols[rows])
        rows = rows[place_in_symbol < _VALUES_PER_SYMBOL]
        kept = np.empty(len(rows), _KEPT)
        for name in _KEPT.names or ():
            kept[name] = records[name][rows]
        self._kept.append(kept)
        counts = np.bincount(kept["symbol"], minlength=len(self._counts))
        is_new = (counts > 0) & (self._counts == 0)
        self._tables |= dict.fromkeys(np.flatnonzero(is_new).tolist(), table)
        self._counts += counts

    def by_symbol(self, names: Sequence[str], timed: bool) -> list[Excerpt]:
        kept = np.concatenate([np.empty(0, _KEPT), *self._kept])
        kept = kept[np.argsort(kept["symbol"], kind="stable")]
        found = []
        for own in filter(len, np.split(kept, np.flatnonzero(np.diff(kept["symbol"])) + 1)):
            symbol = int(own["symbol"][0])
            times, first = np.unique(own["time"], return_index=True)
            days = float(np.median(np.diff(times))) / DAY if timed and len(times) > 1 else None
            found.append(Excerpt(names[symbol], self._tables[symbol], own["close"][first], days))
        return found


def check_prices(excerpts: Sequence[Excerpt], stated: bool, differences: bool) -> list[str]:
    """Refuses returns, and warns of the rest. ``stated`` is ``--values prices``."""
    if stated:
        return []
    found = []
    if returns := _those(excerpts, lambda own: behaviour.are_returns(own.values)):
        if not differences:
            raise _returns_refusal(returns, len(excerpts))
        # A spread can be as noisy as this, and differences suit it.
        found.append(
            f"{_look(returns)} like returns, whose differences are no measure of risk; if so, drop "
            f"--returns difference and {_advice(returns)}; if not, give --values prices"
        )
    if gross := _those(excerpts, _are_gross):
        found.append(
            f"{_look(gross)} like gross returns, not prices; if 1.01 means a rise of 1%, give "
            "--values gross; if not, --values prices"
        )
    if differences and (coded := _those(excerpts, _has_missing_codes)):
        found.append(
            f"{_look(coded)} as if some were codes for missing, such as -99.99; blank those"
        )
    wrong_column = "if the wrong column was read, see --columns; if not, give --values prices"
    if counters := _those(excerpts, lambda own: behaviour.is_counter(own.values, fewest=15)):
        found.append(
            f"{_look(counters)} like ids or times, not prices, being whole numbers that go one "
            f"way; {wrong_column}"
        )
    if not differences and (sizes := _those(excerpts, lambda own: behaviour.is_size(own.values))):
        found.append(
            f"{_look(sizes)} like volumes or several symbols mixed, not prices, since they leap "
            f"about; {wrong_column}"
        )
    return found


def refuse_wide_returns(own: InputTable, numbers: SeriesNumbers) -> None:
    """For a table whose rows could not all be read: refuse it if its top looks like returns."""
    if own.layout.symbol is not None or own.holds_volumes:
        return
    sample = sample_of(own.table)
    excerpts = [
        Excerpt(own.layout.names[column], own.table.name, sample.numbers(column), None)
        for key, series in own.layout.series.items()
        if numbers.get(key) != NOT_WANTED and (column := series.get("close")) is not None
    ]
    if returns := _those(excerpts, lambda excerpt: behaviour.are_returns(excerpt.values)):
        raise _returns_refusal(returns, len(excerpts)) from None


def _returns_refusal(returns: Sequence[Excerpt], n_symbols: int) -> InputError:
    some = ". If only the other symbols are prices, pick those with --symbols"
    return InputError(
        f"{_look(returns)} like returns, not prices; {_advice(returns)}. For levels such as "
        f"spreads, give --values prices{some if 2 * len(returns) <= n_symbols else ''}"
    )


def check_returns(excerpts: Sequence[Excerpt], values: str) -> list[str]:
    """Refuses numbers that cannot be returns of the kind ``values``, and warns of unlikely ones."""
    if values != "gross" and (gross := _those(excerpts, _are_gross)):
        raise InputError(f"{_look(gross)} like gross returns, near 1; give --values gross")
    usual = {own.symbol: _usual_return(own, values) for own in excerpts}
    if absurd := _those(excerpts, lambda own: usual[own.symbol] > _ABSURD_RETURN):
        raise InputError(
            f"{_look(absurd)} too large for --values {values}; leave that out for prices, give "
            "--values percent for percentages, or pick the returns with --symbols or --columns"
        )
    if high := _those(excerpts, lambda own: usual[own.symbol] > _HIGH_RETURN):
        other = "prices" if values in ("percent", "gross") else "percentages (--values percent)"
        return [f"{_look(high)} large for --values {values}; check that they are not {other}"]
    if values == "percent" and excerpts and 0 < max(usual.values()) < _LOW_RETURN:
        return [f"{_look(excerpts)} small for percentages; if 0.01 is 1%, give --values returns"]
    if values != "gross" and excerpts and all(map(_never_falls, excerpts)):
        return [f"{_look(excerpts)} like prices or rates, not returns: they are never negative"]
    return []


def _usual_return(own: Excerpt, values: str) -> float:
    """The median size of a return. For bars over a day long it is scaled to a day's."""
    sizes = np.abs(growth(behaviour.known(own.values), values) - 1)
    if not (sizes := sizes[sizes > 0]).size:
        return 0.0
    usual = float(np.median(sizes))
    days = own.days_per_bar or 1
    # Returns of minutes are scaled up only to see whether they are too small.
    return usual / days**0.5 if days >= 1 else max(usual, min(usual / days**0.5, _HIGH_RETURN))


def _are_gross(own: Excerpt) -> bool:
    return behaviour.are_gross_returns(own.values, own.days_per_bar or 1)


def _has_missing_codes(own: Excerpt) -> bool:
    is_code = np.isin(own.values, behaviour.MISSING_CODES)
    return bool(is_code.any() and own.values[~is_code].min(initial=0) > -50)


def _never_falls(own: Excerpt) -> bool:
    return len(own.values) >= 15 and bool((own.values >= 0).all())


def _those(excerpts: Sequence[Excerpt], test: Callable[[Excerpt], bool]) -> list[Excerpt]:
    return list(filter(test, excerpts))


def _advice(returns: Sequence[Excerpt]) -> str:
    return how_to_give_returns(np.concatenate([own.values for own in returns]))


def _look(excerpts: Sequence[Excerpt]) -> str:
    listed = ", ".join(own.symbol for own in excerpts[:_SYMBOLS_NAMED])
    if len(excerpts) > _SYMBOLS_NAMED:
        listed += f" and {len(excerpts) - _SYMBOLS_NAMED:,} more"
    return f"{excerpts[0].table}: the values of {listed} look"

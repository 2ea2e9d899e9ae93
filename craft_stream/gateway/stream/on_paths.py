"""The answers that are worked out on a forecast's paths.

This module loads numba, so it is imported only once there is a forecast to ask.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.errors import InputError
from craft_stream.gateway.refusal import Refusal
from craft_stream.gateway.stream.selection import positions
from craft_stream.model.forecast import Forecast, paths_of, quotes_of
from craft_stream.portfolios.measuring import Entry, measure
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.protocol import limits
from craft_stream.protocol.positions import Portfolio, check_known
from craft_stream.protocol.requests import GetProbability, GetStress, GetTrade
from craft_stream.risk.distribution import Paths, blocks, chance, summarise
from craft_stream.risk.portfolio import RISK_LEVELS

Message = dict[str, Any]


@dataclass(frozen=True)
class _Visible:
    """The portfolios that one client sees. Its own hide stored ones of the same name."""

    stored: PortfolioSet
    own: Mapping[str, Portfolio]

    @property
    def names(self) -> list[str]:
        return list({**self.stored.portfolios, **self.own})

    def find(self, name: str) -> Portfolio:
        if (portfolio := self.own.get(name) or self.stored.portfolios.get(name)) is None:
            raise Refusal("not_found", f"there is no portfolio {name!r}")
        return portfolio

    def entry(self, forecast: Forecast, name: str, more_horizons: tuple[int, ...] = ()) -> Entry:
        label = {} if name in self.own else {"version": self.stored.get(name).version}
        return (
            label | measure(forecast, self.find(name), self.stored.instruments, more_horizons).entry
        )


@dataclass(frozen=True, eq=False)
class _ChosenPaths:
    """Some symbols of a set of ``Paths``. The others' are never worked out."""

    whole: Paths
    columns: Ints

    @property
    def masses(self) -> Floats:
        return self.whole.masses

    def every(self, steps: Ints, columns: Ints | None = None) -> Floats:
        return self.whole.every(steps, self.columns if columns is None else self.columns[columns])

    def picked(self, picks: Ints, steps: Ints) -> Floats:
        returns = np.empty((len(picks), len(steps), len(self.columns)))
        for block in blocks(len(self.columns), len(steps) * len(self.masses)):
            chosen = self.whole.every(steps, self.columns[block])
            returns[..., block] = np.moveaxis(chosen[..., picks], -1, 0)
        return returns


def _columns(forecast: Forecast, symbols: Sequence[str]) -> Ints:
    """Of all the symbols, if none is named."""
    for symbol in set(symbols).intersection(forecast.quality["left_out"]):
        quotes_of(forecast).column(symbol)  # raises, with the cause
    return np.array(positions("symbol", symbols, forecast.symbols))


def narrowed(forecast: Forecast, symbols: Sequence[str], horizons: Sequence[int] = ()) -> Forecast:
    """For its paths, analogs and correlations alone: the rest is still the whole panel's."""
    columns = _columns(forecast, symbols)
    rows = positions("horizon", horizons, forecast.horizons)
    return replace(
        forecast,
        symbols=tuple(symbols) or forecast.symbols,
        horizons=tuple(forecast.horizons[row] for row in rows),
        last=forecast.last[columns],
        _paths=_ChosenPaths(paths_of(forecast), columns) if symbols else paths_of(forecast),
        _known_summary=None,
    )


def check_path_count(forecast: Forecast, count: int | None) -> None:
    """Before the full set is made, since a wide panel's would be gigabytes."""
    n_values = len(paths_of(forecast).masses) * len(forecast.horizons) * len(forecast.symbols)
    if count is None and n_values > limits.SCENARIO_VALUES:
        raise Refusal("too_large", "the full set is too large: choose symbols, horizons or a count")


def own_entries(
    forecast: Forecast, stored: PortfolioSet, own: Mapping[str, Portfolio]
) -> dict[str, Entry]:
    return {name: _Visible(stored, own).entry(forecast, name) for name in own}


def probability(question: GetProbability, forecast: Forecast) -> Message:
    check_known("horizon", [question.horizon], forecast.horizons)
    where = question.horizon - 1, quotes_of(forecast).column(question.symbol)
    found = chance(paths_of(forecast), *where, question.threshold, question.above is not None)
    asked = question.model_dump(include={"symbol", "horizon", "above", "below"})
    return asked | found._asdict() | {"note": found.note}


def stress(
    question: GetStress, forecast: Forecast, stored: PortfolioSet, own: Mapping[str, Portfolio]
) -> Message:
    columns = _columns(forecast, question.symbols)
    rows = positions("horizon", question.horizons, forecast.horizons)
    horizons = np.array(forecast.horizons)[rows]
    given = forecast.given(question.moves, question.horizon)
    summary = summarise(paths_of(given), horizons - 1, columns, given.levels, RISK_LEVELS)
    visible = _Visible(stored, own)
    names = visible.names if question.portfolios is None else dict.fromkeys(question.portfolios)
    return {
        "moves": question.moves,
        "horizon": question.horizon,
        "distance": given.diagnostics["distance"],
        "symbols": question.symbols or forecast.symbols,
        "horizons": horizons,
        "levels": forecast.levels,
        "last": forecast.last[columns],
        "returns": {
            "kind": "difference" if quotes_of(forecast).differences else "simple",
            "quantiles": summary.quantiles,
            "mean": summary.mean,
        },
        "portfolios": {name: visible.entry(given, name, (question.horizon,)) for name in names},
    }


def trade(
    question: GetTrade, forecast: Forecast, stored: PortfolioSet, own: Mapping[str, Portfolio]
) -> Message:
    visible = _Visible(stored, own)
    held = visible.find(question.portfolio)
    if held.kind != question.kind:
        raise InputError(
            f"portfolio {question.portfolio!r} is in {held.kind}, so a trade must be too"
        )
    known = [*forecast.symbols, *forecast.quality["left_out"], *held.positions]
    check_known("symbol", list(question.positions), known)
    added = {name: held.positions.get(name, 0) + by for name, by in question.positions.items()}
    traded = held.model_copy(update={held.kind: held.positions | added})
    before = visible.entry(forecast, question.portfolio)
    after = measure(forecast, traded, stored.instruments).entry
    changes = {
        f"{figure}_change": {
            level: values - before[figure][level]
            for level, values in after[figure].items()
            if level in before[figure]
        }
        for figure in ("var", "es")
    }
    return {"portfolio": question.portfolio, "before": before, "after": after, **changes}

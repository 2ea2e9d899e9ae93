"""Measures a panel's portfolios at each forecast, scores the last VaR, and notes limit events.

A ``Monitor`` is never changed: each forecast gives a new one. It is committed with the bar, so a
successor goes on exactly, and bars not yet committed can be measured again from an earlier one.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import orjson

from craft_stream.errors import InputError
from craft_stream.model.forecast import Forecast, quotes_of
from craft_stream.portfolios import basel
from craft_stream.portfolios.limit_events import limit_changes
from craft_stream.portfolios.measuring import Entry, measure_all
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.risk.valuation import Valuation
from craft_stream.store.meta import damaged
from craft_stream.store.portfolio_hash import PortfolioFields

# The stored names.
_MEASURED, _STANDINGS = "measured", "standings"


class Standing(NamedTuple):
    """What is carried to a portfolio's next forecast. The field names are stored."""

    outcomes: str = ""
    var: float | None = None
    """To be scored at the next bar."""
    limits: list[Entry] = []  # noqa: RUF012


class Measurement(NamedTuple):
    entries: dict[str, Entry]
    events: list[Entry]
    instruments_version: int = 0


@dataclass(frozen=True, eq=False)
class Monitor:
    measured: PortfolioSet = field(default_factory=PortfolioSet)
    """The positions at the last forecast."""
    standings: Mapping[str, Standing] = field(default_factory=dict)
    valuations: Mapping[str, Valuation] = field(default_factory=dict)

    def update(
        self,
        forecast: Forecast,
        portfolios: PortfolioSet,
        after_gap: bool = False,
        splits: Mapping[str, float] | None = None,
    ) -> tuple["Monitor", Measurement]:
        """``splits`` took effect since the last forecast, and ``portfolios`` allow for them."""
        if not (self.standings or portfolios.portfolios):
            return self, Measurement({}, [], portfolios.instruments_version)
        entries: dict[str, Entry] = {}
        standings: dict[str, Standing] = {}
        valuations: dict[str, Valuation] = {}
        measured = measure_all(forecast, portfolios.portfolios, portfolios.instruments)
        for name, (entry, valuation) in measured.items():
            outcomes = self.standings.get(name, Standing()).outcomes
            if last := None if after_gap else self._outcome(name, forecast, splits or {}):
                outcomes = basel.with_outcome(outcomes, -last["pnl"] > last["var"])
            record = basel.summary(outcomes) | {"last": last}
            entries[name] = {
                "version": portfolios.get(name).version,
                **entry,
                "track_record": record,
            }
            var = basel.var_to_score(forecast, entry, valuation) if valuation else None
            standings[name] = Standing(outcomes, var, entry["limits"])
            if valuation:
                valuations[name] = valuation
        events = [
            {"portfolio": name, "version": portfolios.get(name).version, **change}
            for name in sorted({*self.standings, *standings})
            for change in limit_changes(
                self.standings.get(name, Standing()).limits,
                standings.get(name, Standing()).limits,
                entries[name]["reason"] if name in entries else "",
            )
        ]
        measurement = Measurement(entries, events, portfolios.instruments_version)
        return Monitor(portfolios, standings, valuations), measurement

    def _outcome(
        self, name: str, forecast: Forecast, splits: Mapping[str, float]
    ) -> dict[str, float] | None:
        if name not in self.valuations or (var := self.standings[name].var) is None:
            return None
        with suppress(InputError):  # an exchange rate that has fallen to zero
            profit = basel.realised_profit(self.valuations[name], quotes_of(forecast), splits)
            return None if profit is None else {"pnl": profit, "var": var}
        return None

    def stored_fields(self, before: "Monitor | None" = None) -> dict[str, bytes]:
        """Those that differ from ``before``'s, or else all. Positions seldom change."""
        if self is before or not (self.standings or self.measured.versions):
            return {}
        standings = {name: standing._asdict() for name, standing in self.standings.items()}
        fields = {_STANDINGS: orjson.dumps(standings)}
        if before is None or before.measured is not self.measured:
            fields[_MEASURED] = self._encoded_positions
        return fields

    @cached_property
    def _encoded_positions(self) -> bytes:
        versions = self.measured.versions.items()
        return orjson.dumps({name: orjson.Fragment(one.encode()) for name, one in versions})

    @classmethod
    def restore(cls, panel: str, fields: Mapping[str, bytes], last: Forecast | None) -> Self:
        """``last`` is the forecast that was committed with ``fields``, for its prices."""
        if not fields:
            return cls()
        try:
            stored: dict[str, Any] = orjson.loads(fields[_STANDINGS])
            standings = {name: Standing(**standing) for name, standing in stored.items()}
            versions = {k: orjson.dumps(v) for k, v in orjson.loads(fields[_MEASURED]).items()}
        except (AttributeError, KeyError, TypeError, ValueError):
            raise damaged(panel, "its portfolios' track records cannot be read") from None
        measured = PortfolioSet.decode(panel, PortfolioFields("", versions))
        valuations = {}
        for name, portfolio in measured.portfolios.items():
            if last and name in standings:
                with suppress(InputError):  # it could not be measured
                    valuations[name] = portfolio.valuation(quotes_of(last), measured.instruments)
        return cls(measured, standings, valuations)

"""The portfolios that a backtest scores, and what each one holds at each origin."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.errors import InputError
from craft_stream.evaluation.study.families import Family
from craft_stream.evaluation.study.origins import FEWEST_ORIGINS, MOST_SCORED_CELLS
from craft_stream.evaluation.study.plan import Plan
from craft_stream.evaluation.wording import listed
from craft_stream.market.instruments import Instruments
from craft_stream.protocol.positions import EQUAL, Portfolio
from craft_stream.risk.valuation import Quotes, Valuation

REBALANCE_BARS = 20
LOOKBACK = 250
"""The returns from which a family's weights are set."""
STANDARD_LEVEL = 0.99
MOST_UNKNOWN_SHARE = 0.1
"""Of a standard portfolio's gross weight. Less than this is not held if its outcome is unknown."""
ROUNDING = 1e-13
"""A profit under this share of the gross exposure is a rounding error, as in an exact hedge."""


@dataclass(frozen=True)
class ScoredPortfolio:
    name: str
    family: str | None
    """None for a user's own."""
    levels: tuple[float, ...]
    horizons: tuple[int, ...]
    in_quantities: bool = False


@dataclass(frozen=True, eq=False)
class Holdings:
    plan: Plan
    """The backtest's plan, with any further horizons that a user's portfolio asks for."""
    portfolios: tuple[ScoredPortfolio, ...]
    rebalance_rows: Ints
    positions: Floats
    """Weights or quantities, from each of ``rebalance_rows`` on: [rebalance, portfolio, symbol]."""
    with_terms: Mapping[int, Portfolio] = field(default_factory=dict)
    """By position, the user's portfolios that a currency or a multiplier may apply to."""
    instruments: Instruments = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def rebalances(self, origins: Ints) -> Iterator[tuple[int, Ints]]:
        """Each row at which weights are set, with the ``origins`` that hold them."""
        rows = _last_rebalances(self.plan, origins)
        for row in np.unique(rows):
            yield int(row), origins[rows == row]

    def horizon_positions(self, portfolio: ScoredPortfolio) -> list[int]:
        """Where its own horizons come among the plan's."""
        return [self.plan.horizons.index(horizon) for horizon in portfolio.horizons]

    def cells(self) -> Iterator[tuple[int, int]]:
        """The position of each portfolio, with that of each of its horizons."""
        for k, portfolio in enumerate(self.portfolios):
            for h in self.horizon_positions(portfolio):
                yield k, h

    @cached_property
    def _valued_at_prices(self) -> Bools:
        in_quantities = np.array([portfolio.in_quantities for portfolio in self.portfolios], bool)
        return in_quantities & (self.plan.panel.returns == "simple")

    @cached_property
    def _is_standard(self) -> Bools:
        return np.array([portfolio.family is not None for portfolio in self.portfolios], bool)

    @cached_property
    def _standard_horizons(self) -> list[int]:
        standard = [portfolio for portfolio in self.portfolios if portfolio.family]
        return self.horizon_positions(standard[0]) if standard else []

    def _held(self, row: int) -> Floats:
        """The positions after ``row``: [portfolio, symbol].

        One missing price must not cost a wide portfolio its outcome, so a standard one does without
        a few symbols whose outcomes are not scored. Every model is asked about the same positions.
        """
        plan = self.plan
        held = self.positions[np.searchsorted(self.rebalance_rows, row, side="right") - 1].copy()
        members = plan.panel.members[row]
        if not members.all():
            held[np.ix_(self._is_standard, ~members)] = 0.0
        for k, portfolio in enumerate(self.portfolios):
            if portfolio.family == EQUAL:
                held[k] = members / members.sum()
        if row in plan.origins:
            is_unknown = ~plan.scored_at(row)[self._standard_horizons].all(axis=0)
            sizes = np.abs(held)
            is_slight = sizes @ is_unknown < MOST_UNKNOWN_SHARE * sizes.sum(axis=1)
            held[np.ix_(self._is_standard & is_slight, is_unknown)] = 0.0
        return held

    def exposures(self, row: int) -> Floats:
        """The profit per unit of each symbol's return after ``row``: [portfolio, symbol]."""
        held = self._held(row)
        return np.where(self._valued_at_prices[:, None], held * self.plan.panel.traded[row], held)

    def _valuation(self, k: int, row: int) -> Valuation:
        panel = self.plan.panel
        quotes = Quotes(panel.symbols, panel.traded[row], panel.returns != "simple", (), ())
        return self.with_terms[k].valuation(quotes, self.instruments)

    def profits(self, row: int, returns: Floats) -> Floats:
        """What the holdings at ``row`` make from ``returns`` [..., symbol]: [..., portfolio]."""
        exposures = self.exposures(row)
        # Paths are laid out with the symbols before the paths, and BLAS is quick on that alone.
        by_symbol = np.moveaxis(returns, 0, -1)
        profits = np.moveaxis(exposures @ by_symbol, -1, 0)
        profits[np.abs(profits) < ROUNDING * np.abs(exposures).sum(axis=1)] = 0.0
        for k in self.with_terms:
            valuation = self._valuation(k, row)
            total = np.moveaxis(valuation.total(by_symbol[..., valuation.columns, :]), -1, 0)
            is_rounding = np.abs(total) < ROUNDING * np.abs(valuation.exposures).sum()
            profits[..., k] = np.where(is_rounding, 0.0, total)
        return profits

    @cached_property
    def outcomes(self) -> Floats:
        """The profits that followed: [origin, horizon, portfolio]."""
        return np.array(list(map(self.profits, self.plan.origins, self.plan.outcomes)))

    @cached_property
    def scored(self) -> Bools:
        """The ``outcomes`` that count: those whose every symbol and exchange rate does."""
        plan = self.plan
        rates = {k: self._valuation(k, plan.origins[-1]).columns for k in self.with_terms}
        found = []
        for origin, is_scored in zip(plan.origins, plan.scored, strict=True):
            is_needed = self._held(origin) != 0
            is_held = is_needed.any(axis=1) | ~self._is_standard
            for k, columns in rates.items():
                is_needed[k, columns] = True
            found.append(~(~is_scored @ is_needed.T) & is_held)
        return np.array(found)

    def without_unscorable(self) -> "Holdings":
        """Leaves out, with a note, each portfolio that has too few outcomes."""
        counts = self.scored.sum(axis=0)
        fewest = min(FEWEST_ORIGINS, len(self.plan.origins))
        kept = [
            k
            for k, portfolio in enumerate(self.portfolios)
            if counts[self.horizon_positions(portfolio), k].min() >= fewest
        ]
        if len(kept) == len(self.portfolios):
            return self
        names = [one.name for k, one in enumerate(self.portfolios) if k not in kept]
        note = (
            f"Could not score {listed(names)}: too few origins have a forecast and a later price "
            "of everything that is held."
        )
        return replace(
            self,
            portfolios=tuple(self.portfolios[k] for k in kept),
            positions=self.positions[:, kept],
            with_terms={kept.index(k): own for k, own in self.with_terms.items() if k in kept},
            notes=(note,),
        )


def _last_rebalances(plan: Plan, origins: Ints) -> Ints:
    """Counted from the first bar, so that a sample of origins holds what all of them would.

    A warm-up shorter than one period would leave no returns to set the first weights from.
    """
    rows = origins - origins % REBALANCE_BARS
    first_usable = plan.profiled_rows[0] + 2
    is_usable = (rows >= first_usable) & plan.panel.members[rows].any(axis=1)
    return np.where(is_usable, rows, plan.origins[0])


def _family_weights(name: str, family: Family, plan: Plan, row: int) -> Floats:
    """A hedge leaves flat symbols out. While fewer than two move, it holds equal weights."""
    known = plan.panel.steps_known(row)
    returns = plan.panel.steps[max(known - LOOKBACK, 0) : known]
    members = plan.panel.members[row]
    moved = members & (returns.std(axis=0) > 0)
    shape = len(family.portfolios), len(moved)
    if name == EQUAL or moved.sum() < 2:
        return np.broadcast_to(members / members.sum(), shape)
    weights = np.zeros(shape)
    # The draws ignore --seed, so that any two backtests of a history score the same portfolios.
    weights[:, moved] = family.rule(returns[:, moved], np.random.default_rng(row))[: len(weights)]
    return weights


def _distinct(families: Mapping[str, Family], n_moving: int) -> dict[str, Family]:
    """One symbol cannot be hedged, and with two every long-short draw is the same spread."""
    if n_moving < 2:
        return {name: family for name, family in families.items() if name == EQUAL}
    most = 1 if n_moving == 2 else None
    return {
        name: Family(family.portfolios[:most], family.rule) for name, family in families.items()
    }


def choose_holdings(
    plan: Plan,
    families: Mapping[str, Family],
    named: Mapping[str, Portfolio],
    instruments: Instruments | None = None,
) -> Holdings:
    """The user's ``named`` portfolios, and then those of the ``families``."""
    portfolios = [
        ScoredPortfolio(
            name, None, own.levels, own.horizons or plan.horizons, own.quantities is not None
        )
        for name, own in named.items()
    ]
    families = _distinct(families, len(plan.moving))
    portfolios += [
        ScoredPortfolio(name, family_name, (STANDARD_LEVEL,), plan.horizons)
        for family_name, family in families.items()
        for name in family.portfolios
    ]
    horizons = set(plan.horizons).union(*(portfolio.horizons for portfolio in portfolios))
    if (cells := len(plan.origins) * len(horizons) * len(named)) > MOST_SCORED_CELLS:
        raise InputError(
            f"origins × horizons × portfolios is {cells:,}, over the limit of "
            f"{MOST_SCORED_CELLS:,}; lower --origins or give the portfolios fewer horizons"
        )
    symbols = plan.panel.symbols
    amounts = [own.weights or own.quantities or {} for own in named.values()]
    fixed = np.array([[held.get(symbol, 0.0) for symbol in symbols] for held in amounts])
    rows = np.unique(_last_rebalances(plan, plan.origins))
    positions = [
        np.vstack(
            [
                fixed.reshape(len(named), len(symbols)),
                *(_family_weights(name, family, plan, row) for name, family in families.items()),
            ]
        )
        for row in rows
    ]
    plan = replace(plan, horizons=tuple(sorted(horizons)))
    with_terms = {
        k: own
        for k, own in enumerate(named.values())
        if own.currency or own.instruments or instruments
    }
    return Holdings(
        plan, tuple(portfolios), rows, np.array(positions), with_terms, instruments or {}
    ).without_unscorable()

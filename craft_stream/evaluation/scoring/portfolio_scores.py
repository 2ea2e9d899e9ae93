"""Losses, breaches and tests of the portfolios' forecasts, as rows of plain values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.evaluation.scoring import significance
from craft_stream.evaluation.scoring.aggregates import (
    TableRow,
    comparison_figures,
    in_rival_units,
    known_mean,
    risk_figures,
    with_limits,
)
from craft_stream.evaluation.scoring.portfolio_sheet import (
    PINBALL_RISK_LEVELS,
    SIDES,
    PortfolioSheet,
    kept_levels,
)
from craft_stream.evaluation.scoring.scores import fissler_ziegel, pinball
from craft_stream.evaluation.study.holdings import STANDARD_LEVEL, Holdings, ScoredPortfolio

_UNTESTED = dict.fromkeys(("kupiec_p", "christoffersen_p", "es_p"))


def _label(portfolio: ScoredPortfolio) -> TableRow:
    return {"portfolio": portfolio.name, "family": portfolio.family}


@dataclass(frozen=True, eq=False)
class PortfolioScores:
    """One model's VaR and ES beside what happened. ``k`` numbers a portfolio, ``h`` a horizon."""

    holdings: Holdings
    sheet: PortfolioSheet

    @cached_property
    def realised_losses(self) -> Floats:
        """[origin, horizon, portfolio, side], and NaN where the outcome is not scored."""
        profits = np.where(self.holdings.scored, self.holdings.outcomes, np.nan)
        return 0.0 - profits[..., None] * np.array(list(SIDES.values()))

    def at_level(self, k: int, level: float) -> tuple[Floats, Floats, Floats]:
        """The realised losses, VaR and ES, each [origin, horizon, side]."""
        cells = np.s_[:, :, k, :, kept_levels(self.holdings.portfolios[k]).index(level)]
        return self.realised_losses[:, :, k], self.sheet.var[cells], self.sheet.es[cells]

    @cached_property
    def losses(self) -> dict[str, Floats]:
        """[origin, horizon, portfolio]. Fissler–Ziegel is at each portfolio's own levels."""
        var = self.sheet.var[..., : len(PINBALL_RISK_LEVELS)]
        tail_pinball = pinball(var, self.realised_losses, np.array(PINBALL_RISK_LEVELS))
        joint = [
            np.mean(
                [fissler_ziegel(*self.at_level(k, p), p) for p in portfolio.levels], axis=(0, 3)
            )
            for k, portfolio in enumerate(self.holdings.portfolios)
        ]
        return {
            "tail_pinball": tail_pinball.mean(axis=(-2, -1)),
            "fissler_ziegel": np.stack(joint, axis=-1),
        }

    def _cells(self) -> Iterator[tuple[int, int, TableRow]]:
        """Each portfolio at each of its horizons, with the start of its row."""
        for k, h in self.holdings.cells():
            horizon = self.holdings.plan.horizons[h]
            yield k, h, _label(self.holdings.portfolios[k]) | {"horizon": horizon}

    def summary_rows(self) -> Iterator[TableRow]:
        plan = self.holdings.plan
        for k, h, row in self._cells():
            is_scored = self.holdings.scored[:, h, k]
            for name, losses in self.losses.items():
                interval = significance.mean_interval(losses[is_scored, h, k], plan.lags[h])
                row |= with_limits(name, interval)
            realised, var, es = (part[is_scored, h] for part in self.at_level(k, STANDARD_LEVEL))
            breaches = realised > var
            rate = significance.rate_interval(
                breaches.mean(axis=1), plan.lags[h], len(plan.independent(h, is_scored))
            )
            loss_over_es = significance.quotient(realised[breaches].sum(), es[breaches].sum())
            yield row | with_limits("breach_rate", rate) | {"loss_over_es": loss_over_es}

    def _tails(self, k: int, h: int) -> Iterator[tuple[float, str, Floats, Floats, Floats]]:
        """Each level and side, with its realised losses, VaR and ES: [origin]."""
        for level in self.holdings.portfolios[k].levels:
            realised, var, es = self.at_level(k, level)
            for s, side in enumerate(SIDES):
                yield level, side, realised[:, h, s], var[:, h, s], es[:, h, s]

    def risk_rows(self) -> Iterator[TableRow]:
        for k, h, row in self._cells():
            for level, side, realised, var, es in self._tails(k, h):
                figures = risk_figures(realised, var, es, level, self.holdings.plan, h)
                is_scored = self.holdings.scored[:, h, k]
                realised, var, es = (series[is_scored] for series in (realised, var, es))
                figures["fissler_ziegel"] = float(fissler_ziegel(realised, var, es, level).mean())
                if not (realised.any() or var.any()):  # No risk was forecast, and there was none.
                    figures |= _UNTESTED
                yield row | {"level": level, "side": side} | figures

    def origin_rows(self, times: Sequence[str]) -> Iterator[TableRow]:
        for k, h, row in self._cells():
            for level, side, realised, var, es in self._tails(k, h):
                tail = row | {"level": level, "side": side}
                series = zip(times, realised.tolist(), var.tolist(), es.tolist(), strict=True)
                for time, *values in compress(series, self.holdings.scored[:, h, k]):
                    yield (
                        tail
                        | {"time": time}
                        | dict(zip(("loss", "var", "es"), values, strict=True))
                    )


def _pooled(losses: Floats, shares: Floats) -> Floats:
    """At each scored origin, with horizons alike and portfolios by ``shares``."""
    by_portfolio = known_mean(losses, axis=1)
    weights = ~np.isnan(by_portfolio) @ shares
    return (np.nan_to_num(by_portfolio) @ shares)[weights > 0] / weights[weights > 0]


def _compare(loss: str, ours: Floats, rivals: Floats, shares: Floats, lags: int) -> TableRow:
    """Of losses [origin, horizon, portfolio]."""
    test = significance.diebold_mariano_of_logs
    if loss != "fissler_ziegel":
        test = significance.diebold_mariano
        ours, rivals = in_rival_units(ours, rivals)
    return comparison_figures(test(_pooled(ours, shares), _pooled(rivals, shares), lags))


def portfolio_comparison_rows(ours: PortfolioScores, rival: PortfolioScores) -> Iterator[TableRow]:
    """For each portfolio and loss, a row per horizon and one, with no horizon, for all of them.

    The last rows, with no portfolio, pool the standard ones so that each family counts alike.
    """
    holdings = ours.holdings
    plan = holdings.plan
    families = [portfolio.family for portfolio in holdings.portfolios]
    groups = [(_label(portfolio), [k]) for k, portfolio in enumerate(holdings.portfolios)]
    if standard := [k for k, family in enumerate(families) if family]:
        groups.append(({"portfolio": None, "family": None}, standard))
    for label, members in groups:
        shares = np.array([1 / families.count(families[k]) for k in members])
        shares /= shares.sum()
        own = holdings.horizon_positions(holdings.portfolios[members[0]])
        spans = [(plan.horizons[h], [h]) for h in own]
        for loss in ours.losses:
            for horizon, hs in (*spans, (None, own)):
                mine, theirs = (side.losses[loss][:, hs][..., members] for side in (ours, rival))
                if np.isfinite([mine, theirs])[:, holdings.scored[:, hs][..., members]].all():
                    figures = _compare(loss, mine, theirs, shares, plan.lags[hs[-1]])
                    yield label | {"loss": loss, "horizon": horizon} | figures

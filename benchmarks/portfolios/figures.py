"""One case's forecasts, pooled into the figures of the tables."""

from dataclasses import dataclass

import numpy as np

from benchmarks.portfolios.measuring import Series
from craft_stream.arrays import Floats
from craft_stream.evaluation.baselines.catalogue import CRAFT
from craft_stream.evaluation.study.holdings import STANDARD_LEVEL, ScoredPortfolio


@dataclass(frozen=True)
class Scored:
    """A ``label`` is a family, whose portfolios are pooled, or the name of a fixed portfolio."""

    name: str
    group: str
    description: str
    portfolios: tuple[ScoredPortfolio, ...]
    models: dict[str, Series]

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(each.family or each.name for each in self.portfolios))

    @property
    def rivals(self) -> list[str]:
        return [name for name in self.models if name != CRAFT]

    def of(self, key: str, label: str, model: str = CRAFT) -> Floats:
        """[origin, horizon, member, ...]"""
        members = [(each.family or each.name) == label for each in self.portfolios]
        return self.models[model][key][:, :, members]

    def tail_ratio(self, label: str, rival: str) -> Floats:
        """[horizon]"""
        ours, theirs = (self.of("tail_pinball", label, m).mean(axis=0) for m in (CRAFT, rival))
        return (ours / theirs).mean(axis=1)

    def fissler_ziegel_ratio(self, label: str, rival: str) -> float:
        ours, theirs = (self.of("fissler_ziegel", label, m).mean() for m in (CRAFT, rival))
        return float(np.exp(ours - theirs))

    def strongest_rival(self, label: str) -> str:
        return max(self.rivals, key=lambda rival: self.tail_ratio(label, rival).mean())

    def breach_rates(self, label: str, model: str = CRAFT) -> Floats:
        """[horizon, side]"""
        return (self.of("loss", label, model) > self.of("var", label, model)).mean(axis=(0, 2))

    def loss_over_es(self, label: str, model: str = CRAFT) -> Floats:
        """The mean loss over the mean ES, on the breaches of both tails: [horizon]."""
        losses, var, es = (self.of(key, label, model) for key in ("loss", "var", "es"))
        lost, expected = (np.sum(each, (0, 2, 3), where=losses > var) for each in (losses, es))
        return lost / np.where(expected != 0, expected, np.nan)

    def mean_var(self, label: str, model: str = CRAFT) -> Floats:
        """[horizon]"""
        return self.of("var", label, model).mean(axis=(0, 2, 3))

    def realised_var(self, label: str) -> Floats:
        """The 99% quantile of the realised losses, averaged over the two sides: [horizon]."""
        return np.quantile(self.of("loss", label), STANDARD_LEVEL, axis=0).mean(axis=(1, 2))

    def symbol_ratio(self, key: str, rival: str) -> Floats:
        """[horizon]"""
        return self.models[CRAFT][key].mean(axis=0) / self.models[rival][key].mean(axis=0)

    def fall_shares(self, key: str) -> Floats | None:
        """For each portfolio of a family, the share of the checked forecasts whose VaR fell."""
        fell = self.models[CRAFT][key][:, [each.family is not None for each in self.portfolios]]
        return None if np.isnan(fell).all() else np.nanmean(fell, axis=(0, 2))

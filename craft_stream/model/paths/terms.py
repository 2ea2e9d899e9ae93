"""What is added to the coloured residuals: jumps of events, noise in identities, unseen moves."""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import groupby
from statistics import NormalDist

import numpy as np

from craft_stream.arrays import Floats, Ints, Singles
from craft_stream.model.dependence.groups import Groups
from craft_stream.model.dependence.identities import Identities
from craft_stream.model.dependence.silence import Conditional
from craft_stream.model.paths.recipe import Terms
from craft_stream.model.volatility.event_effects import (
    EventEffects,
    EventJump,
    signs_of,
    total_sizes,
)

_NEGLIGIBLE = 1e-4  # of a symbol's volatility
_SIZE_DOUBT = 0.35  # the deviation of a jump's log size, since few events of each name are seen


class TermsBuilder:
    """Coefficients are in each symbol's unit.

    A shock is a symbol's own residual from another part of the library. It has real tails, and is
    independent of the path that it joins.
    """

    def __init__(self, groups: Groups, residuals: Singles, n_steps: int) -> None:
        """``residuals`` is (n_symbols, n_origins + n_steps - 1)."""
        self._groups = groups
        self._residuals = residuals
        self._n_steps = n_steps
        self._shocks: list[Singles] = []
        self._n_shocks = 0
        self._terms: list[tuple[Ints, Ints, Ints, Floats]] = []

    def add_noise(self, identities: Identities, lift: Floats, ends: Ints) -> None:
        """n(k) - θ n(k - 1), where the first step undoes the error that stands now.

        ``lift`` (size, n_identities) turns noise into the members' moves.
        """
        shocks = identities.shocks.rows[-self._residuals.shape[1] :].T
        sizes, count = identities.sizes(ends), len(shocks)
        constant = np.ones((1, shocks.shape[1]), np.float32)
        rows = self._new_rows(np.concatenate([shocks, np.roll(shocks, 1, axis=1), constant]))
        by_step = np.tile(rows[:-1], (self._n_steps, 1))
        by_step[0, count:] = rows[-1]
        undone = -identities.reversals * np.vstack([identities.errors, sizes[:-1]])
        coefficients = np.hstack([sizes, undone])[:, None] * np.tile(lift, 2)
        steps, members, columns = np.nonzero(coefficients)
        slots = identities.group * self._n_steps + steps
        found = by_step[steps, columns], coefficients[steps, members, columns]
        self._terms.append((slots, members, *found))

    def add_unseen_moves(self, law: Conditional, scales: Floats) -> None:
        """``scales`` turn the noise in each silent symbol's z into its move so far."""
        by_member = self._groups.gather(scales)[..., None]
        self._add_own(0, by_member * law.own, 0.25)
        n_factors = law.shared.shape[2]
        self._add(0, by_member * law.shared, self._shifted(np.arange(n_factors), 0.15))

    def add_jumps(
        self,
        jumps: Sequence[EventJump],
        effects: EventEffects,
        recent: Floats,
        spread: Floats,
        to_units: Floats,
    ) -> None:
        """A jump of size m has variance m² - 1, which is split among the bar's events.

        ``spread`` (n_groups, size, size) passes a jump on to near twins, and ``to_units``
        (n_groups, n_steps, size, size) turns z into returns that keep the identities.
        """
        n_symbols, first = len(self._residuals), len(self._shocks)
        for step, found in groupby(sorted(jumps, key=_step_of), _step_of):
            in_bar = list(found)
            sizes = total_sizes(in_bar, n_symbols)
            own = np.zeros(n_symbols)
            common: dict[str, tuple[Floats, EventJump]] = {}
            for jump in in_bar:
                columns, together = jump.target.columns, effects.together(jump.target)
                variances = jump.excess * (sizes[columns] + 1)
                own[columns] += (1 - together) * variances
                if together:
                    shared, _ = common.setdefault(jump.target.label, (np.zeros(n_symbols), jump))
                    shared[columns] += together * variances
            coefficients = [self._groups.gather(np.sqrt(own))[:, None] * np.eye(spread.shape[1])]
            for shared, jump in common.values():
                loadings = np.sqrt(shared)
                loadings[jump.target.columns] *= signs_of(jump.target, recent)
                coefficients.append(self._groups.gather(loadings)[..., None])
            in_units = to_units[:, step] @ _spread_out(np.concatenate(coefficients, 2), spread)
            self._add_own(step, in_units[..., : spread.shape[1]], 0.5)
            rows = [
                self._shifted(jump.target.columns[:1], 0.6 + 0.3 * place / len(common))
                for place, (_, jump) in enumerate(common.values())
            ]
            if rows:
                self._add(step, in_units[..., spread.shape[1] :], np.concatenate(rows))
        scales = np.resize(_size_scales(), self._residuals.shape[1])
        self._shocks[first:] = [shocks * scales for shocks in self._shocks[first:]]

    def terms(self) -> Terms:
        n_slots = len(self._groups.sizes) * self._n_steps
        if not self._terms:
            return _no_terms(n_slots)
        shocks = np.concatenate(self._shocks).copy("C")
        slots, members, rows, coefficients = map(np.concatenate, zip(*self._terms, strict=True))
        order = np.argsort(slots, kind="stable")
        starts = np.searchsorted(slots[order], np.arange(n_slots + 1))
        return Terms(starts, members[order], rows[order], coefficients[order].astype("f"), shocks)

    def _add_own(self, step: int, coefficients: Floats, shift: float) -> None:
        """``coefficients`` (n_groups, size, size) are on the shocks of the group's own members."""
        groups, members, others = self._significant(coefficients)
        real = others < self._groups.sizes[groups]
        groups, members, others = groups[real], members[real], others[real]
        symbols, places = np.unique(self._groups.members[groups, others], return_inverse=True)
        rows = self._shifted(symbols, shift)[places]
        slots = groups * self._n_steps + step
        self._terms.append((slots, members, rows, coefficients[groups, members, others]))

    def _add(self, step: int, coefficients: Floats, rows: Ints) -> None:
        """``coefficients`` (n_groups, size, n_rows) are on shocks that all the groups share."""
        groups, members, columns = self._significant(coefficients)
        slots = groups * self._n_steps + step
        self._terms.append((slots, members, rows[columns], coefficients[groups, members, columns]))

    def _significant(self, coefficients: Floats) -> tuple[Ints, ...]:
        return np.nonzero((np.abs(coefficients) > _NEGLIGIBLE) & self._groups.is_member[..., None])

    def _shifted(self, symbols: Ints, share: float) -> Ints:
        """Rows of shocks: these symbols' residuals, moved round by a share of the library."""
        shift = int(share * self._residuals.shape[1])
        return self._new_rows(np.roll(self._residuals[symbols], shift, axis=1))

    def _new_rows(self, shocks: Singles) -> Ints:
        self._shocks.append(shocks)
        self._n_shocks += len(shocks)
        return np.arange(self._n_shocks - len(shocks), self._n_shocks)


@cache
def _size_scales() -> Singles:
    """Lognormal with a mean of one. Golden-ratio steps make any run of them a fair sample."""
    levels = np.arange(1, 2585) * (5**0.5 - 1) / 2 % 1
    normal = np.array(list(map(NormalDist().inv_cdf, levels)), np.float32)
    return np.exp(_SIZE_DOUBT * normal - _SIZE_DOUBT**2 / 2)


@lru_cache(maxsize=64)
def _no_terms(n_slots: int) -> Terms:
    none, starts = np.zeros(0, np.int64), np.zeros(n_slots + 1, np.int64)
    return Terms(starts, none, none, np.zeros(0, np.float32), np.zeros((0, 0), np.float32))


def _step_of(jump: EventJump) -> int:
    return jump.step


def _spread_out(coefficients: Floats, spread: Floats) -> Floats:
    """Twins move as one, and those that the events name keep their total variance."""
    wanted = (coefficients**2).sum(axis=2)
    shared = spread @ coefficients
    found = np.where(wanted > 0, (shared**2).sum(axis=2), 0.0)
    gains = np.sqrt(wanted.sum(axis=1) / np.maximum(found.sum(axis=1), 1e-12))
    return shared * np.minimum(gains, 3.0)[:, None, None]

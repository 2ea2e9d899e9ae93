"""Keeps the series of residuals, and the forecast of dependence that whitens and colours them."""

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.dependence import covariance
from craft_stream.model.dependence.colouring import Colouring
from craft_stream.model.dependence.groups import Groups, find_groups, first_groups
from craft_stream.model.dependence.identities import Identities, find_identities
from craft_stream.model.dependence.series import RMS, ReturnSeries
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import NEW, ColumnWindow

_REGROUP_EVERY = 125
_EARLY_ROWS = (8, 16, 32, 64)  # at which all the rows so far are whitened again, in sample
_GROUPING_ROWS = 500
_SPAN_ROWS = 250
_SETTLING_STEPS = 3  # of subspace iteration, after the groups change


class DependenceModel(Stored):
    """``colouring`` is a function of the series and of where the subspace iteration starts.

    Since each row is whitened by a forecast made before it, whatever that forecast gets wrong on
    average stays in the residuals, and comes back in the paths.
    """

    form = StoredForm(
        "dependence",
        *("series", "groups", "identities", "_has_prices", "_reference", "_basis"),
        derived=("colouring", "_shared"),
    )

    def __init__(self, n_symbols: int, capacity: int, has_prices: bool) -> None:
        self.series = ReturnSeries(n_symbols, capacity)
        self.groups = first_groups(n_symbols)
        self.identities: list[Identities] = []
        self._has_prices = has_prices
        self._reference = np.full(n_symbols, np.nan)
        self._basis = covariance.first_basis(self.groups)
        self.derive()

    def derive(self) -> None:
        series = self.series
        shared = np.empty(series.standardised.rows.shape, np.float32)
        rows = series.standardised.rows.copy("C"), series.log_volatility.rows.copy("C")
        groups = self.groups.members, self.groups.sizes
        covariance.share_all(*rows, self._reference, *groups, shared)
        self._shared = ColumnWindow(series.times.capacity, shared.shape[1:], np.float32)
        """The x of ``covariance``, row for row with the series."""
        self._shared.replace(shared)
        self.colouring = self._estimate()

    def update(
        self,
        time: int,
        levels: Floats,
        standardised: Floats,
        log_volatility: Floats,
        log_index: Floats,
        matrices: Floats,
    ) -> None:
        """Learn a row. ``matrices`` are those that ``colouring`` gave for it."""
        series, groups = self.series, self.groups
        residuals = self.colouring.whiten(standardised, matrices)
        row = standardised.astype(np.float32), log_volatility.astype(np.float32)
        series.push(time, levels, *row, log_index, residuals)
        self._basis = self.colouring.correlations.next_basis
        if series.count % _REGROUP_EVERY == 0 or series.count in _EARLY_ROWS:
            self.regroup()
            return
        shared = np.empty(len(standardised), np.float32)
        covariance.share_volatility(*row, self._reference, groups.members, groups.sizes, shared)
        self._shared.push(shared)
        for identities in self.identities:
            identities.update(series)
        self.colouring = self._estimate()

    def regroup(self) -> None:
        """Choose the groups and identities again, from the recent rows."""
        series = self.series
        if len(series):
            groups = find_groups(series.standardised.rows[-_GROUPING_ROWS:], self.groups)
            logs = series.log_volatility.rows
            newest_known = len(logs) - 1 - np.isnan(logs[::-1]).argmin(axis=0)
            self._reference = logs[newest_known, np.arange(logs.shape[1])].astype(float)
            if series.count <= _EARLY_ROWS[-1]:
                self._whiten_in_sample(groups)
            elif sorted(groups.listed()) != sorted(self.groups.listed()):
                self._whiten_for(groups)
            self.identities = find_identities(series, groups, self._has_prices)
        self.derive()

    def reindex(self, columns: Ints) -> None:
        """New symbols start with empty rows. Fill those in, and then call ``regroup``."""
        self.series.reindex(columns)
        places = {old: new for new, old in enumerate(columns.tolist())}
        kept = [[places[old] for old in group if old in places] for group in self.groups.listed()]
        groups, added = [sorted(group) for group in kept if group], np.flatnonzero(columns == NEW)
        if len(self.groups.sizes) == 1:
            groups = [list(range(len(columns)))]
        else:
            groups += [[symbol] for symbol in added.tolist()]
        self.groups, self.identities = Groups.of(groups), []
        self._reference = np.full(len(columns), np.nan)
        self._basis = covariance.first_basis(self.groups)

    def whiten_again(self, rows: range) -> None:
        """After the series has been corrected in these rows."""
        self.derive()
        series, (buffer, start, _) = self.series, self._shared.span
        residuals, basis = series.residuals.rows.copy(), self._basis
        for row in rows:
            correlations = covariance.estimate((buffer, start, start + row), self.groups, basis)
            colouring = Colouring(self.groups, correlations, self._reference)
            volatility = np.exp(series.log_volatility.rows[row : row + 1], dtype=float, order="C")
            matrices = colouring.matrices(volatility)[:, 0].copy()
            residuals[row] = colouring.whiten(series.standardised.rows[row].astype(float), matrices)
            basis = correlations.next_basis
        series.residuals.replace(residuals)
        self.regroup()

    def _estimate(self) -> Colouring:
        correlations = covariance.estimate(self._shared.span, self.groups, self._basis)
        return Colouring(self.groups, correlations, self._reference)

    def _settle(self, groups: Groups) -> Colouring:
        """Take these groups. Returns their colouring by the slow average alone."""
        self.groups = groups
        if self._basis.shape[1] != covariance.n_vectors(groups):
            self._basis = covariance.first_basis(groups)
        self.derive()
        for _ in range(_SETTLING_STEPS):
            slow = covariance.estimate(
                self._shared.span, groups, self._basis, covariance.SLOW_DECAYS
            )
            self._basis = slow.next_basis
        return Colouring(groups, slow, self._reference)

    def _whiten_for(self, groups: Groups) -> None:
        """Carry the residuals of the symbols that change group over to their new one.

        Both estimates are slow ones, so that today's noise is not written into the past. Groups are
        chosen for their recent correlations, which overstate older ones. That would inflate the old
        residuals a little at each change, so each span of rows keeps its mean absolute size.
        """
        before, old_groups = self.series.residuals.rows, self.groups.listed()
        moved = np.concatenate([group for group in groups.listed() if group not in old_groups])
        returns = self._settle(self.groups).colour_all(before.T)
        whitened = self._settle(groups).whiten_all(returns).T
        residuals = before.copy()
        for rows in np.array_split(np.arange(len(before)), max(len(before) // _SPAN_ROWS, 1)):
            cells = np.ix_(rows, moved)
            old, new = (np.abs(each[cells]).mean(axis=0) + 1e-12 for each in (before, whitened))
            residuals[cells] = whitened[cells] * (old / new)
        self.series.residuals.replace(residuals)

    def _whiten_in_sample(self, groups: Groups) -> None:
        colouring = self._settle(groups)
        returns = RMS * self._shared.rows.T / colouring.correlations.spreads[:, None]
        self.series.residuals.replace(colouring.whiten_all(returns).T.astype(np.float32))

"""A past for a symbol that joins a panel: its own where it has one, and its peers' before that."""

from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.model.dependence.series import RMS, ReturnSeries
from craft_stream.model.volatility.features import HALF_LIVES

FEWEST_RETURNS = 5
_TEMPERING = 0.25  # of the likelihood of a peer, since the best of many is partly luck
_PRIOR_RETURNS = 15  # that the panel's usual correlation is worth
_PANEL_ROWS = 250


class Past(NamedTuple):
    """A column for each part of the series, and how the symbol compares with its peers."""

    standardised: Floats
    log_volatility: Floats
    residuals: Floats
    peers: Floats
    """(n_symbols,): how much each of the others is like it. They sum to one."""
    ratios: Floats
    """At each of ``HALF_LIVES``: its absolute return, over its peers' in their long-run sizes."""
    masses: Floats


def borrow_past(
    series: ReturnSeries, returns: Floats, others: Bools, long_run: Floats, seed: list[int]
) -> Past | None:
    """``returns`` are row for row with the series, and NaN where the symbol had none.

    Peers are weighted by the likelihood of their correlation with it. Before its first return its
    z is β × theirs + √(1 - β²) × a peer's residual. None if there is too little to go on.
    """
    real = ~np.isnan(returns)
    if real.sum() < FEWEST_RETURNS or not others.any() or not returns[real].any():
        return None
    columns = np.flatnonzero(others)
    theirs = series.standardised.rows[:, columns].clip(-8, 8).astype(float)
    relative = np.exp(series.log_volatility.rows[:, columns], dtype=float) / long_run[columns]
    relative = np.nan_to_num(relative, nan=1.0).clip(1e-3, 1e3)
    own = returns[real] / relative[real].mean(axis=1)
    own = (own / np.abs(own).mean()).clip(-8, 8)

    correlations = _correlations(own, theirs[real])
    log_likelihoods = -_TEMPERING * len(own) / 2 * np.log1p(-0.999 * correlations**2)
    peers = np.exp(log_likelihoods - log_likelihoods.max())
    peers /= peers.sum()
    panel = theirs[-_PANEL_ROWS:].mean(axis=1)
    usual = float(_correlations(panel, theirs[-_PANEL_ROWS:]).mean()) if len(columns) > 2 else 0.3
    # A sign is trusted only as far as the few returns outweigh what is usual for the panel.
    shrunk = (len(own) * correlations + _PRIOR_RETURNS * usual) / (len(own) + _PRIOR_RETURNS)
    common = theirs @ (peers * np.where(shrunk < 0, -1, 1))
    common *= RMS / (np.sqrt(np.mean(common**2)) + 1e-12)
    seen = np.arctanh(_correlations(own, common[real, None])[0].clip(-0.999, 0.999))
    beta = np.tanh(
        (len(own) * seen + _PRIOR_RETURNS * np.arctanh(min(usual, 0.8)))
        / (len(own) + _PRIOR_RETURNS)
    )

    # The same bar's residual keeps its crises, and random signs keep it apart from its lender's.
    random = np.random.default_rng(seed)
    lenders: Ints = random.choice(columns, len(returns))
    residuals = series.residuals.rows[np.arange(len(returns)), lenders].astype(float)
    residuals *= random.choice([-1, 1], len(returns))

    ages = np.arange(len(returns))[::-1]
    weights = 0.5 ** (ages[real] / np.array(HALF_LIVES)[:, None]) + 1e-12
    their_sizes = (np.abs(theirs) * relative)[real] @ peers
    cushion = 1e-3 * weights.sum(axis=1)  # for a few bars in which nothing moved
    slowest = np.abs(returns[real]).mean() / (their_sizes.mean() + 1e-12)
    ratios = (weights @ np.abs(returns[real]) + cushion * slowest) / (
        weights @ their_sizes + cushion
    )
    volatility = ratios[-1] * (relative @ peers)
    borrowed = beta * common + np.sqrt(1 - beta**2) * residuals
    all_peers = np.zeros(len(others))
    all_peers[columns] = peers
    return Past(
        np.where(real, returns / volatility, borrowed),
        np.log(volatility),
        residuals,
        all_peers,
        ratios,
        weights.sum(axis=1),
    )


def _correlations(series: Floats, columns: Floats) -> Floats:
    """About zero, which is nearly the mean of a return."""
    return series @ columns / (np.linalg.norm(series) * np.linalg.norm(columns, axis=0) + 1e-300)

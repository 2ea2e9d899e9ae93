"""Coverage in an open universe, and over each listing's first bars."""

import numpy as np

from benchmarks.conditions.runs import Runner
from benchmarks.portfolios.cases import STOCKS_FILE, Market
from benchmarks.portfolios.tables import Target, between
from benchmarks.quality import print_table
from craft_stream.files.history import read_history

HORIZONS = (1, 5, 10)
N_OTHERS = 30
AGES = ((20, 40), (40, 70), (70, 100))
"""Ranges of the prices that a symbol has had."""


def _stocks(runner: Runner) -> Market:
    history = read_history(runner.folder / STOCKS_FILE)
    return history.symbols, list(history.bars())


def _coverage(runner: Runner, market: Market, label: str) -> list[Target]:
    model = runner.model()
    horizons = [horizon for horizon in HORIZONS if horizon <= model.window]
    span = runner.span(market, model.warmup, universe="open", horizons=horizons)
    plan = span.plan
    ours = runner.ours(span)
    ages = np.cumsum(plan.panel.observed, axis=0)[plan.origins, None]
    young = plan.panel.young[plan.origins, None]
    groups = {"all": True, "young": young}
    groups |= {
        f"{low}–{high - 1} prices": young & (low <= ages) & (ages < high) for low, high in AGES
    }
    at_horizons = np.eye(len(horizons), dtype=bool)[:, :, None]
    rows = [
        [
            name,
            f"{np.sum((plan.scored & cells)[:, 0]):,}",
            " / ".join(f"{ours.coverage(cells & at):.2%}" for at in at_horizons),
            " / ".join(f"{ours.breaches(cells & at):.2%}" for at in at_horizons),
        ]
        for name, cells in groups.items()
    ]
    title = f"An open universe of {span.description}: horizons {' / '.join(map(str, horizons))}"
    print_table(title, ["symbols", "outcomes", "90% coverage", "1% breaches"], rows)
    every, first_bars = (
        [ours.coverage(cells & at) for at in at_horizons] for cells in (True, young)
    )
    return [
        between(f"90% coverage, {label}", every, 0.89, 0.91),
        between(f"90% coverage of listings' first 100 bars, {label}", first_bars, 0.87, 0.94),
    ]


def universe(runner: Runner) -> list[Target]:
    return _coverage(runner, _stocks(runner), "all stocks")


def listings(runner: Runner) -> list[Target]:
    symbols, bars = _stocks(runner)
    is_chosen = np.isnan(bars[0].close)
    is_chosen[np.random.default_rng(0).permutation(np.flatnonzero(~is_chosen))[:N_OTHERS]] = True
    chosen = tuple(np.array(symbols)[is_chosen].tolist())
    market = chosen, [bar.of_symbols(is_chosen) for bar in bars]
    return _coverage(runner, market, f"late listings and {N_OTHERS} others")

"""The panels that are scored, and the stretches of each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

from craft_stream.evaluation.study.families import FAMILIES, Family, least_variance
from craft_stream.evaluation.study.holdings import Holdings, choose_holdings
from craft_stream.evaluation.study.plan import Plan
from craft_stream.evaluation.study.price_arrays import PriceArrays
from craft_stream.files.history import read_history
from craft_stream.market.bars import Bar
from craft_stream.market.times import from_datetime
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.positions import Portfolio

HORIZONS = (1, 5)
LEARNING_BARS = 2050
SCORED_BARS = 6000
FEWEST_EARLIER_BARS = 1000
N_STOCKS = 100
STOCKS_SEED = 0
STOCKS_FILE = "candles/us_stocks_daily.parquet"
RIVAL_SETTINGS = {"history": 2000, "window": 10, "seed": 0}
"""Stated here, so that the rivals and the origins stay as they are when a default changes."""
SIX_PANELS = ("fx_1h", "crypto_1m", "crypto_1h", "equity_1h", "fx_daily", "equity_daily")
SIX_STOCKS = ("AAPL", "AMD", "BAC", "BBY", "CVX", "GE")

Market = tuple[tuple[str, ...], list[Bar]]
Loader = Callable[[Path, str], Market]
"""Takes the data folder and the kind of returns."""


def _read(pattern: str, folder: Path, returns: str, **settings: object) -> Market:
    files = sorted(folder.glob(pattern)) or folder / pattern
    history = read_history(files, returns=returns, **settings)
    return history.symbols, list(history.bars())


def _panel(name: str) -> Loader:
    """With its volumes, if it has any."""
    return partial(_read, f"panels/{name}.*csv")


def _candles(name: str) -> Loader:
    return partial(_read, f"candles/{name}.parquet")


def _stocks(folder: Path, returns: str, seed: int, ranges: bool) -> Market:
    """A seeded draw from the stocks that have every day's bar, in alphabetical order."""
    counts = pq.read_table(folder / STOCKS_FILE, columns=["symbol"])["symbol"].value_counts()
    bars_of = {row["values"]: row["counts"] for row in counts.to_pylist()}
    whole = sorted(symbol for symbol, count in bars_of.items() if count == max(bars_of.values()))
    chosen = sorted(np.random.default_rng(seed).choice(whole, N_STOCKS, replace=False).tolist())
    symbols, bars = _read(STOCKS_FILE, folder, returns, symbols=chosen)
    return symbols, bars if ranges else [replace(bar, high=None, low=None) for bar in bars]


def _with_basket(folder: Path, returns: str, rebalanced: bool) -> Market:
    """Six stocks and their basket: at equal weights every day, or one share of each."""
    symbols, bars = _read("panels/equity_daily.csv", folder, returns, symbols=list(SIX_STOCKS))
    closes = np.array([bar.close for bar in bars])
    growth = np.append(1.0, (closes[1:] / closes[:-1]).mean(axis=1))
    basket = 100 * np.cumprod(growth) if rebalanced else closes.sum(axis=1)
    rows = np.column_stack([closes, basket])
    return (*symbols, "BASKET"), [Bar(bar.time, row) for bar, row in zip(bars, rows, strict=True)]


@dataclass(frozen=True)
class Case:
    group: str
    load: Loader
    returns: str = "simple"
    named: Mapping[str, Portfolio] = field(default_factory=dict)
    families: Mapping[str, Family] = field(default_factory=lambda: FAMILIES)
    """With none, the case has no rivals either."""
    scored_from: datetime | None = None
    """Where the last stretch starts, if not ``SCORED_BARS`` from the end."""


def _weights(**weights: float) -> Portfolio:
    return Portfolio(weights=weights, levels=(0.99,))


def _basket(rebalanced: bool) -> Case:
    kind, amount = ("weights", 1 / len(SIX_STOCKS)) if rebalanced else ("quantities", 1.0)
    named = {
        "hedge": Portfolio(**{kind: dict.fromkeys(SIX_STOCKS, amount) | {"BASKET": -1.0}}),
        "basket": Portfolio(**{kind: {"BASKET": 1.0}}),
    }
    return Case("baskets", partial(_with_basket, rebalanced=rebalanced), named=named, families={})


TRIANGLES = {
    "GBP-USD-JPY": _weights(GBPUSD=1, USDJPY=1, GBPJPY=-1),
    "EUR-GBP-JPY": _weights(EURGBP=1, GBPJPY=1, EURJPY=-1),
}
UNSHRUNK = Family(("unshrunk least variance",), partial(least_variance, shrinkage=1e-9))
FROM_2016 = datetime(2016, 1, 2)

CASES = {name: Case("six", _panel(name)) for name in SIX_PANELS} | {
    "fx_1h": Case(
        "six", _panel("fx_1h"), named=TRIANGLES, families=FAMILIES | {"unshrunk": UNSHRUNK}
    ),
    "us_stocks": Case(
        "stocks", partial(_stocks, seed=STOCKS_SEED, ranges=False), scored_from=FROM_2016
    ),
    "basket": _basket(rebalanced=True),
    "basket_of_shares": _basket(rebalanced=False),
    "treasuries": Case(
        "untuned",
        _panel("yields_daily"),
        "difference",
        {"2-5-10_butterfly": _weights(DGS2=-1, DGS5=2, DGS10=-1)},
    ),
    "energy": Case(
        "untuned", _panel("energy_daily"), "difference", {"WTI-Brent": _weights(WTI=1, BRENT=-1)}
    ),
    "share_classes": Case(
        "untuned",
        partial(_read, STOCKS_FILE, symbols=["GOOG", "GOOGL"]),
        named={"GOOG-GOOGL": _weights(GOOG=1, GOOGL=-1)},
        scored_from=FROM_2016,
    ),
    "fx_candles": Case("untuned", _candles("fx_1h"), named=TRIANGLES),
    "crypto_candles": Case("untuned", _candles("crypto_1h")),
    "equity_candles": Case("untuned", _candles("equity_1h")),
    "stock_candles": Case(
        "untuned", partial(_stocks, seed=STOCKS_SEED + 1, ranges=True), scored_from=FROM_2016
    ),
}


class Stretch(NamedTuple):
    """Bars to learn from and then to score. Its rivals know nothing older."""

    first_row: int
    holdings: Holdings


def holdings_on(case: Case, symbols: tuple[str, ...], bars: list[Bar], first: int) -> Holdings:
    """Every origin from row ``first`` on whose outcomes are all known."""
    model = ModelSettings.parse(RIVAL_SETTINGS | {"returns": case.returns})
    panel = PriceArrays.from_bars(bars, symbols, model.returns, timed=True)
    origins = panel.unbroken(model.window, HORIZONS[-1])
    origins = origins[panel.is_known(origins, HORIZONS).all(axis=(1, 2))]
    plan = Plan(panel, model, origins[origins >= first], HORIZONS, dependence=False)
    return choose_holdings(plan, case.families, case.named)


def stretches(case: Case, symbols: tuple[str, ...], bars: list[Bar], span: str) -> list[Stretch]:
    """The whole span is the earlier stretch and then the last, so that it shares their rivals."""
    split = len(bars) - SCORED_BARS
    if case.scored_from:
        split = int(np.searchsorted([bar.time for bar in bars], from_datetime(case.scored_from)))
    split = max(split, LEARNING_BARS)
    rows = []
    if span != "last" and split - LEARNING_BARS >= FEWEST_EARLIER_BARS:
        rows.append((0, split))
    if span != "earlier":
        rows.append((split - LEARNING_BARS, len(bars)))
    return [
        Stretch(start, holdings_on(case, symbols, bars[start:stop], LEARNING_BARS))
        for start, stop in rows
    ]

"""Fits the volatility model's starting network, and writes model/volatility/prior.json.

    python benchmarks/fit_volatility_prior.py DATA_FOLDER

It learns from the first half of each intraday candle set, from half of the stocks before 2016,
and from the first half of two close-only panels, for coarse price steps and daily currencies.
Each market is also shown without ranges, without volume, in smaller panels, and as coarser bars
with realised variance, since users' input comes in all those forms.

It then prints the tail loss on the years, symbols and markets that it did not learn from, as a
ratio to that of the same network when it is shown closes alone, and to a fit with no hidden units.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from craft_stream.arrays import Floats
from craft_stream.market.bars import Bar
from craft_stream.model import volatility
from craft_stream.model.volatility.activity import MOVE, activity_of
from craft_stream.model.volatility.features import FEATURES, Features
from craft_stream.model.volatility.network import FITTED_HORIZON, Network
from craft_stream.model.volatility.regression import LARGEST_RATIO, NEAR, targets_of
from craft_stream.model.volatility.seasonality import Seasonality

Candles = dict[str, pd.DataFrame]
"""Wide tables of close, and of any of high, low, volume and variance."""

INTRADAY = ("fx", "crypto", "equity")
SETTLING_BARS = 100
STOCK_PANEL_SIZES = (1, 1, 1, 1, 1, 1, 2, 2, 3, 3, 5, 5, 8, 8, 12, 20, 40, 60)
FIRST_HELD_OUT_YEAR = "2016"
UNITS, STEPS, BATCH, LEARNING_RATE, WEIGHT_DECAY = 12, 30_000, 1024, 0.008, 5e-5
TAIL_LEVELS = np.array([0.01, 0.025, 0.05, 0.95, 0.975, 0.99])


class Examples(NamedTuple):
    features: Floats
    targets: Floats
    next_moves: Floats
    """Deseasonalised, over the long-run size."""


def read_candles(path: Path) -> Candles:
    rows = pd.read_parquet(path)
    rows["time"] = pd.to_datetime(rows["time"], utc=True)
    rows["time"] += pd.Timedelta("1D" if "daily" in path.stem else "1h")
    fields = ("close", "high", "low", "volume")
    return {name: rows.pivot(index="time", columns="symbol", values=name) for name in fields}


def read_panel(path: Path) -> Candles:
    paths = {"close": path, "volume": path.with_suffix(".volume.csv")}
    return {
        name: pd.read_csv(one, index_col=0, parse_dates=True)
        for name, one in paths.items()
        if one.exists()
    }


def coarser(candles: Candles, factor: int) -> Candles:
    """Bars of ``factor`` bars each, numbered and not timed."""
    close = candles["close"]
    groups = np.arange(len(close)) // factor
    merged = {
        "close": close.groupby(groups).last(),
        "high": candles.get("high", close).groupby(groups).max(),
        "low": candles.get("low", close).groupby(groups).min(),
        "variance": (close.diff() ** 2).groupby(groups).sum(),
    }
    if "volume" in candles:
        merged["volume"] = candles["volume"].groupby(groups).sum()
    return merged


def cut(candles: Candles, rows: slice = slice(None), columns: slice = slice(None)) -> Candles:
    return {name: table.iloc[rows, columns] for name, table in candles.items()}


def only(candles: Candles, *fields: str) -> Candles:
    return {name: table for name, table in candles.items() if name in fields}


def examples_of(candles: Candles, differences: bool = False) -> Examples:
    index = candles["close"].index
    timed = isinstance(index, pd.DatetimeIndex)
    arrays = {name: table.to_numpy(float) for name, table in candles.items()}
    closes = candles["close"].ffill().bfill().to_numpy(float)
    n_symbols = closes.shape[1]
    seasonality, averages, flat = Seasonality(n_symbols), Features(n_symbols), np.zeros(n_symbols)
    rows = []
    for row, time in enumerate(index.as_unit("ns").asi8[1:].tolist() if timed else index[1:], 1):
        bar = Bar(time, **{name: values[row] for name, values in arrays.items()})
        before = closes[row - 1].copy()
        moves = bar.close - before if differences else bar.close / before - 1
        activity = activity_of(bar, moves, before, differences)
        if timed:
            seasonality.update(time, activity, False)
        features, known = averages.update(activity, flat.astype(bool))
        long_run = np.where(known, averages.long_run, np.nan)
        rows.append((features.astype(np.float32), activity[MOVE], long_run))
    features, moves, long_runs = map(np.array, zip(*rows[SETTLING_BARS:], strict=True))
    targets = targets_of(moves, long_runs, FITTED_HORIZON).transpose(0, 2, 1)
    whole, count = np.isfinite(targets).all(axis=2), len(targets)
    next_moves = moves[1 : count + 1] / long_runs[:count]
    return Examples(features[:count].transpose(0, 2, 1)[whole], targets[whole], next_moves[whole])


def stocks_of(folder: Path) -> tuple[Candles, Candles]:
    """Those with a whole history: half before 2016, and the other half from then on."""
    stocks = read_candles(folder / "candles/us_stocks_daily.parquet")
    whole = stocks["close"].columns[stocks["close"].notna().all()]
    order = np.random.default_rng(0).permutation(whole)
    stocks = {name: table[order] for name, table in stocks.items()}
    split, half = stocks["close"].index.searchsorted(FIRST_HELD_OUT_YEAR), sum(STOCK_PANEL_SIZES)
    later = slice(split - 1000, None)
    return cut(stocks, slice(split), slice(half)), cut(stocks, later, slice(half, None))


def training_markets(folder: Path) -> Iterator[tuple[Candles, int]]:
    """Each with the number of examples to draw from it."""
    stocks, first = stocks_of(folder)[0], 0
    for size in STOCK_PANEL_SIZES:
        yield cut(stocks, columns=slice(first, first + size)), int(1400 * size**0.75)
        first += size
    yield coarser(cut(stocks, columns=slice(20)), 5), 8000
    markets = [read_candles(folder / f"candles/{name}_1h.parquet") for name in INTRADAY]
    markets += [read_panel(folder / f"panels/{name}.csv") for name in ("crypto_1m", "fx_daily")]
    for market in markets:
        half = cut(market, slice(len(market["close"]) // 2))
        yield half, 25_000
        yield coarser(half, 6), 6000
        yield from ((cut(half, columns=slice(one, one + 1)), 2500) for one in range(3))


def held_out_markets(folder: Path) -> Iterator[tuple[str, Candles, bool]]:
    yield "other stocks, later years", cut(stocks_of(folder)[1], columns=slice(60)), False
    for name in INTRADAY:
        market = read_candles(folder / f"candles/{name}_1h.parquet")
        half = cut(market, slice(len(market["close"]) // 2, None))
        yield f"{name}, second half", half, False
        yield f"{name}, second half, 6 h", coarser(half, 6), False
    for name in ("equity_daily", "energy_daily", "yields_daily"):
        yield name, read_panel(folder / f"panels/{name}.csv"), name != "equity_daily"


def log_levels(network: Network, features: Floats) -> Floats:
    units = np.maximum(features @ network.hidden.T, 0)
    return features @ network.linear.T + units @ network.output.T


def fit(features: Floats, targets: Floats, n_units: int) -> Network:
    """Adam (Kingma and Ba, 2015) on the gamma deviance, with large ratios capped."""
    random, n_features = np.random.default_rng(0), features.shape[1]
    hidden = random.normal(0, 0.4, (n_units, n_features))
    network = Network(np.zeros((2, n_features)), hidden, np.zeros((2, n_units)))
    moments = [(np.zeros_like(part), np.zeros_like(part)) for part in network]
    for step in range(1, STEPS + 1):
        drawn = random.integers(0, len(features), BATCH)
        inputs = features[drawn].astype(float)
        units = np.maximum(inputs @ network.hidden.T, 0)
        logs = inputs @ network.linear.T + units @ network.output.T
        errors = (1 - np.minimum(targets[drawn] / np.exp(logs), LARGEST_RATIO)) / BATCH
        unit_errors = np.where(units > 0, errors @ network.output, 0)
        gradients = errors.T @ inputs, unit_errors.T @ inputs, errors.T @ units
        rate = LEARNING_RATE * min(step / 100, 1, 2 * (1 - step / STEPS))
        for part, gradient, (mean, square) in zip(network, gradients, moments, strict=True):
            gradient += WEIGHT_DECAY * part
            mean += 0.1 * (gradient - mean)
            square += 0.005 * (gradient**2 - square)
            part -= rate * mean / (np.sqrt(square / (1 - 0.995**step)) + 1e-8)
    return network


def tail_loss(network: Network, examples: Examples) -> float:
    """The pinball loss of the level times the best constant quantiles."""
    levels = np.exp(log_levels(network, examples.features)[:, NEAR])
    standardised = examples.next_moves / levels
    errors = standardised[:, None] - np.quantile(standardised, TAIL_LEVELS)
    return float((errors * (TAIL_LEVELS - (errors < 0))).sum(axis=1) @ levels)


def write(network: Network) -> None:
    def by_feature(weights: Floats) -> str:
        rows = zip(FEATURES, weights.T.round(4).tolist(), strict=True)
        return ",\n".join(f'    "{name}": {json.dumps(row)}' for name, row in rows)

    text = (
        f'{{\n  "linear": {{\n{by_feature(network.linear)}\n  }},\n'
        f'  "hidden": {{\n{by_feature(network.hidden)}\n  }},\n'
        f'  "output": {json.dumps(network.output.round(4).tolist())}\n}}\n'
    )
    Path(volatility.__file__).with_name("prior.json").write_text(text)


def main(folder: Path) -> None:
    random, features, targets = np.random.default_rng(0), [], []
    for market, count in training_markets(folder):
        forms = market, only(market, "close", "volume"), only(market, "close")
        forms += (only(market, "close", "volume", "high", "low"),)
        for form in {tuple(form): form for form in forms}.values():
            examples = examples_of(form)
            drawn = random.permutation(len(examples.targets))[:count]
            features.append(examples.features[drawn])
            targets.append(examples.targets[drawn])
    training = np.concatenate(features), np.concatenate(targets)
    network, linear = fit(*training, UNITS), fit(*training, 0)
    write(network)
    print(f"{'held out':30s} ÷ linear  volume  ranges  and realised variance, ÷ closes alone")
    for name, market, differences in held_out_markets(folder):
        examples = examples_of(market, differences)
        ratios = [tail_loss(network, examples) / tail_loss(linear, examples)]
        fields, losses = ["close"], []
        for added in ([], ["volume"], ["high", "low"], ["variance"]):
            fields += added
            if market.keys() >= set(added):
                losses.append(tail_loss(network, examples_of(only(market, *fields), differences)))
        ratios += [loss / losses[0] for loss in losses[1:]]
        print(f"{name:30s}", *(f"{ratio:7.3f}" for ratio in ratios))


if __name__ == "__main__":
    main(Path(sys.argv[1]))

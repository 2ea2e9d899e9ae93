"""Fits the starting coefficients of the level regression, and prints model/volatility/prior.py.

    python benchmarks/fit_volatility_prior.py PANELS_FOLDER

Only the rows before the middle of each panel's scored span are read, so the rest can confirm
the result. The panels hold closes alone, so coarser bars are also built from them, to give
ranges and realised variances to learn from.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.files.history import open_history
from craft_stream.files.settings import ReadSettings
from craft_stream.market.bars import Bar
from craft_stream.model.last_prices import LastPrices
from craft_stream.model.settings import ModelSettings
from craft_stream.model.volatility.features import FEATURES
from craft_stream.model.volatility.regression import examples, gradient
from craft_stream.model.volatility.standardise import Standardiser

PANELS = ("fx_1h", "crypto_1m", "crypto_1h", "equity_1h", "fx_daily", "equity_daily")
FIRST_SCORED = 2050
COARSER = 6
EXAMPLES_A_PANEL = 25_000
RIDGE = 1e-3


def coarsen(bars: list[Bar]) -> Iterator[Bar]:
    for end in range(COARSER, len(bars), COARSER):
        closes = np.array([bar.close for bar in bars[end - COARSER : end + 1]])
        yield Bar(
            time=end,
            close=closes[-1],
            high=closes.max(axis=0),
            low=closes.min(axis=0),
            variance=(np.diff(closes, axis=0) ** 2).sum(axis=0),
        )


def collect(
    symbols: tuple[str, ...], bars: list[Bar], timed: bool, count: int
) -> tuple[Floats, Floats]:
    settings, tape = ModelSettings.parse({}), LastPrices(symbols, timed, differences=False)
    tape.update(bars[0])
    standardiser = Standardiser(tape, settings)
    assert standardiser.model
    regression = standardiser.model.regression
    windows = regression.features, regression.moves, regression.long_runs
    rows = []
    for number, bar in enumerate(bars[1:], 2):
        tape.update(bar)
        standardiser.update(number, bar, tape)
        rows.append([window.rows[-1] for window in windows])
    inputs, targets = examples(*map(np.array, zip(*rows[100:], strict=True)), settings.window)
    spread = np.linspace(0, len(inputs) - 1, count).astype(int)
    return inputs[spread], targets[spread][:, [0, -1]]


def main(folder: Path) -> None:
    samples = []
    for name in PANELS:
        history = open_history([folder / f"{name}.csv"], ReadSettings.parse({}))
        bars = list(history.bars())
        bars = bars[: (FIRST_SCORED + len(bars)) // 2]
        samples.append(collect(history.symbols, bars, True, EXAMPLES_A_PANEL))
        samples.append(
            collect(history.symbols, list(coarsen(bars)), False, EXAMPLES_A_PANEL // COARSER)
        )
    inputs, targets = (np.concatenate(part) for part in zip(*samples, strict=True))
    curvature = inputs.T @ inputs / len(inputs) + RIDGE * np.eye(len(FEATURES))
    coefficients = np.zeros((2, len(FEATURES)))
    for _ in range(30):
        pull = gradient(inputs, targets, coefficients) / len(inputs) - RIDGE * coefficients
        coefficients += 0.8 * np.linalg.solve(curvature, pull.T).T
    print('"""The prior at horizons 1 and 10, from benchmarks/fit_volatility_prior.py."""\n')
    print("PRIOR = {")
    for name, (near, far) in zip(FEATURES, coefficients.T, strict=True):
        print(f'    "{name}": ({near:.3f}, {far:.3f}),')
    print("}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

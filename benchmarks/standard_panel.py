"""The standard job as a live panel: 10 simulated symbols under the default settings.

python benchmarks/standard_panel.py FILE.csv BARS
"""

import os
import sys
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from craft_stream.market.bars import Bar
from craft_stream.market.times import SECOND
from craft_stream.model.settings import ModelSettings
from craft_stream.worker.panel_spec import PanelSpec

SYMBOLS = tuple(f"S{number}" for number in range(10))
FULL_LIBRARY_BARS = 2600
MEGABYTE = 1e6


def standard_spec(name: str) -> PanelSpec:
    return PanelSpec(name, SYMBOLS, ModelSettings(), "simulation", SECOND)


def endless_bars(first: int = 0, n_symbols: int = len(SYMBOLS)) -> Iterator[Bar]:
    """Two fat-tailed factors and a wandering volatility. Prices revert, so they stay finite."""
    chance = np.random.default_rng(first)
    loadings = np.column_stack([np.ones(n_symbols), np.linspace(-1, 1, n_symbols)])
    level, log_volatility = np.zeros(n_symbols), 0.0
    for number in count(first):
        log_volatility = 0.98 * log_volatility + 0.1 * chance.normal()
        shocks = loadings @ chance.standard_t(5, 2) + chance.normal(size=n_symbols)
        level = 0.9999 * level + 0.001 * np.exp(log_volatility) * shocks
        yield Bar((1_700_000_000 + number) * SECOND, 100 * np.exp(level))


def write_csv(path: Path, n_bars: int) -> None:
    rows = ([bar.time // SECOND, *bar.close.round(5)] for bar in islice(endless_bars(), n_bars))
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [["time", *SYMBOLS], *rows]))


if __name__ == "__main__":
    write_csv(Path(sys.argv[1]), int(sys.argv[2]))

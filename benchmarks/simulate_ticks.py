"""Writes replay_data/simulated_ticks.csv.gz: trades from a seeded regime-switching market.

python benchmarks/simulate_ticks.py | gzip -9n > replay_data/simulated_ticks.csv.gz
"""

import sys
from collections.abc import Iterator

import numpy as np

SYMBOLS = {"SIM-A": 120.0, "SIM-B": 48.0, "SIM-C": 310.0}
START = np.datetime64("2026-01-05T09:00:00", "ms")
SECONDS = 3 * 3600
TRADES_A_SECOND = 0.35
# Volatility a second, correlation and mean length in seconds, of calm, busy and stressed times.
REGIMES = ((6e-5, 0.2, 900), (1.3e-4, 0.5, 500), (3e-4, 0.8, 200))


def trades(seed: int = 7) -> Iterator[str]:
    random = np.random.default_rng(seed)
    prices, regime = np.array(list(SYMBOLS.values())), 0
    for second in range(SECONDS):
        volatility, correlation, length = REGIMES[regime]
        common, own = random.standard_normal(), random.standard_normal(len(prices))
        prices *= np.exp(volatility * (correlation**0.5 * common + (1 - correlation) ** 0.5 * own))
        for i, symbol in enumerate(SYMBOLS):
            if random.random() < TRADES_A_SECOND * (1 + regime / 2):
                time, size = START + 1000 * second + 300 * i, random.integers(1, 99)
                yield f"{time}Z,{symbol},{prices[i]:.3f},{size}"
        if random.random() < 1 / length:
            regime = (regime + int(random.integers(1, 3))) % len(REGIMES)


if __name__ == "__main__":
    sys.stdout.write("\n".join(["time,symbol,price,size", *trades()]) + "\n")

"""How a step and a refit grow with ten times the history, or ten times the symbols.

python benchmarks/scaling.py
"""

from collections.abc import Iterator
from concurrent.futures import Executor, Future
from itertools import islice
from typing import Any

from speed_contestant import seconds

# isort: split
import numpy as np

from craft_stream.market.bars import Bar
from craft_stream.market.times import MINUTE
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings


class TimedRefits(Executor):
    def __init__(self) -> None:
        self.times: list[float] = []

    def submit(self, job: Any, /, *arguments: Any, **_: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self.times.append(seconds(lambda: future.set_result(job(*arguments))))
        return future


def walk(n_symbols: int, calm: bool) -> Iterator[Bar]:
    """Calm data is independent noise of one size, which gives PELT the least to prune."""
    random, level, log_volatility = np.random.default_rng(0), np.zeros(n_symbols), 0.0
    for number in range(1, 10**6):
        shocks = random.normal(size=n_symbols)
        if not calm:
            log_volatility = 0.98 * log_volatility + 0.1 * random.normal()
            shocks = np.exp(log_volatility) * (shocks + random.standard_t(5))
        level += 0.001 * shocks
        yield Bar(number * MINUTE, 100 * np.exp(level))


def costs(calm: bool) -> list[str]:
    """Each size fills its library, then the three take turns."""
    jobs = []
    for n_symbols, history in ((10, 2000), (10, 20_000), (100, 2000)):
        settings = ModelSettings(history=history, warmup=history + 30, refit_every=40)
        refits, bars = TimedRefits(), walk(n_symbols, calm)
        engine = Engine([f"S{i}" for i in range(n_symbols)], settings, executor=refits)
        while not engine.update(next(bars)).forecast:
            pass
        jobs.append((engine, bars, refits, []))
    for _ in range(6):
        for engine, bars, _, steps in jobs:
            steps += [seconds(engine.update, bar) for bar in islice(bars, 40)]
    base, *larger = (np.array([np.median(s), np.median(r.times)]) for _, _, r, s in jobs)
    data = "calm" if calm else "wild"
    return [f"{data} data, standard: refit {1000 * base[1]:.0f} ms"] + [
        f"{data} data, 10× the {name}: step {step:.1f}×, refit {refit:.1f}×"
        for name, (step, refit) in zip(("history", "symbols"), larger / base, strict=True)
    ]


if __name__ == "__main__":
    for calm in (False, True):
        print("\n".join(costs(calm)))

"""craft-stream beside arch on the standard job, taking turns so both meet the same machine.

python benchmarks/speed.py

The job: 10 symbols, 10 horizons, 2,000 origins, 11 quantiles, the default preset. At each bar
the peer appends a return to each symbol's fitted GJR-GARCH, makes a 2,000-path bootstrap
forecast and takes its quantiles. The peer's refits are not charged to it.
"""

import asyncio
import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from itertools import islice
from typing import Any

from standard_panel import FULL_LIBRARY_BARS, SYMBOLS, endless_bars, standard_spec

# isort: split
import numpy as np

from craft_stream.market.bars import Bar
from craft_stream.market.times import MINUTE
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings

ROUNDS, BARS_A_ROUND, PEER_BARS_A_ROUND = 12, 250, 5


def seconds(job: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    job(*arguments)
    return time.perf_counter() - started


class Peer:
    def __init__(self) -> None:
        from arch import arch_model

        closes = np.array([bar.close for bar in islice(endless_bars(), 2500)])
        returns = 1000 * np.diff(np.log(closes), axis=0)
        self._coming = iter(returns[2000:])
        self._models = [
            arch_model(column, mean="Zero", p=1, o=1, q=1, dist="t", rescale=False)
            for column in returns[:2000].T
        ]
        self._fits = [model.fit(disp="off").params for model in self._models]
        self._ranks = [round(2000 * level) - 1 for level in ModelSettings().quantiles]

    def step(self) -> None:
        for model, fit, value in zip(self._models, self._fits, next(self._coming), strict=True):
            model.append(value)
            forecast = model.forecast(
                fit, horizon=10, start=len(model.y) - 1, method="bootstrap", simulations=2000
            )
            # A sort is quicker than np.quantile, so the peer gets one.
            np.sort(forecast.simulations.values[-1].cumsum(axis=1).T.copy())[:, self._ranks]


def _replay(pipe: Any) -> None:
    """In a process of its own, which never loads arch: plays a round whenever it is asked."""
    from craft_stream.cli.process import prepare_for_worker
    from craft_stream.store.connection import connect
    from craft_stream.store.settings import StoreSettings
    from craft_stream.worker.pipeline import PanelPipeline
    from craft_stream.worker.worker import Worker

    async def drive(panel: PanelPipeline) -> None:
        bars = endless_bars()
        while count := await asyncio.to_thread(pipe.recv):
            batch, started = list(islice(bars, count)), time.perf_counter()
            for bar in batch:
                await panel.update(bar)
            await panel.flush()
            pipe.send((time.perf_counter() - started) / count)

    async def run() -> None:
        async with connect(StoreSettings(), temporary=True) as client, Worker(client) as worker:
            await worker.run(standard_spec("speed"), drive)

    prepare_for_worker(ModelSettings().preset)
    asyncio.run(run())
    pipe.send(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)


def against_the_peer() -> None:
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    context.Process(target=_replay, args=(far_end,)).start()
    pipe.send(FULL_LIBRARY_BARS)
    peer, engine, bars = Peer(), Engine(SYMBOLS, ModelSettings()), endless_bars()
    for bar in islice(bars, FULL_LIBRARY_BARS):
        engine.update(bar)
    pipe.recv()
    rounds = []
    for _ in range(ROUNDS):
        step = np.median([seconds(engine.update, bar) for bar in islice(bars, BARS_A_ROUND)])
        theirs = np.median([seconds(peer.step) for _ in range(PEER_BARS_A_ROUND)])
        pipe.send(BARS_A_ROUND)
        rounds.append((theirs, step, pipe.recv()))
    pipe.send(0)
    times = np.array(rounds)
    print(f"peer, a bar          {1000 * np.median(times[:, 0]):6.1f} ms")
    for name, ours in (("engine step, median", times[:, 1]), ("whole replay, a bar", times[:, 2])):
        least, median, most = np.percentile(times[:, 0] / ours, [0, 50, 100])
        print(
            f"{name}  {1000 * np.median(ours):6.2f} ms, {median:.1f}× faster "
            f"(rounds: {least:.0f}× to {most:.0f}×)"
        )
    print(f"replay's peak memory {pipe.recv():6.0f} MB")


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
    against_the_peer()
    for calm in (False, True):
        print("\n".join(costs(calm)))

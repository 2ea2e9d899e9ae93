"""One side of speed.py, in a process of its own, which never loads arch.

It reads a request from each line of its input, and answers each with a line. It runs on whichever
checkout leads PYTHONPATH: the standard jobs also work on release 0.1.0, whose names differ.
"""

import asyncio
import json
import resource
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from standard_panel import FULL_LIBRARY_BARS, MEGABYTE, SYMBOLS, endless_bars, standard_spec

# isort: split
import numpy as np

from craft_stream.market.bars import Bar
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings

IS_RELEASE = hasattr(Engine, "step")
PORTFOLIOS = 10
WIDE_MODEL = ModelSettings(warmup=2030)
"""The defaults, but the first forecast waits for a full library, which saves minutes."""


def seconds(job: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    job(*arguments)
    return time.perf_counter() - started


def portfolio_weights(n_symbols: int) -> np.ndarray:
    """Each portfolio is long or short in every symbol."""
    return np.random.default_rng(1).normal(size=(PORTFOLIOS, n_symbols)) / n_symbols


def answer(value: Any) -> None:
    print(json.dumps(value), flush=True)


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / MEGABYTE


def serve_steps(
    bars: Iterator[Bar], report: dict[str, float], **jobs: Callable[[Bar], Any]
) -> None:
    """Answer ``JOB COUNT`` with the median seconds that so many bars took."""
    answer(report)
    for line in sys.stdin:
        name, count = line.split()
        answer(np.median([seconds(jobs[name], bar) for bar in islice(bars, int(count))]))


def stepper(engine: Engine) -> Callable[[Bar], Any]:
    return engine.step if IS_RELEASE else lambda bar: engine.update(bar).forecast


def standard_steps() -> None:
    step, bars = stepper(Engine(SYMBOLS, ModelSettings())), endless_bars()
    for bar in islice(bars, FULL_LIBRARY_BARS):
        step(bar)
    serve_steps(bars, {}, step=step, message=lambda bar: step(bar).message())


def in_worker(spec: Any, drive: Callable[..., Any]) -> None:
    """``drive`` is given ``play``, the panel and the Redis client."""
    from craft_stream.store.connection import connect
    from craft_stream.store.settings import StoreSettings

    if IS_RELEASE:
        from craft_stream.service.worker import Worker
    else:
        from craft_stream.cli.process import prepare_for_worker
        from craft_stream.worker.worker import Worker

        prepare_for_worker(spec.model.preset)

    async def play(panel: Any, bars: list[Bar]) -> float:
        started = time.perf_counter()
        for bar in bars:
            await (panel.process(bar) if IS_RELEASE else panel.update(bar))
        await (panel.committer if IS_RELEASE else panel).flush()
        return (time.perf_counter() - started) / len(bars)

    async def run() -> None:
        async with connect(StoreSettings(), temporary=True) as client, Worker(client) as worker:
            await worker.run(spec, lambda panel: drive(play, panel, client))

    asyncio.run(run())


def standard_replay() -> None:
    async def drive(play: Any, panel: Any, _: Any) -> None:
        bars = endless_bars()
        await play(panel, list(islice(bars, FULL_LIBRARY_BARS)))
        answer({})
        while line := await asyncio.to_thread(sys.stdin.readline):
            name, count = line.split()
            is_memory = name == "memory"
            answer(peak_memory() if is_memory else await play(panel, [*islice(bars, int(count))]))

    in_worker(standard_spec("speed"), drive)


def wide_steps(n_symbols: int) -> None:
    symbols, bars = [f"S{number}" for number in range(n_symbols)], endless_bars(0, n_symbols)
    step = stepper(Engine(symbols, WIDE_MODEL))
    for bar in islice(bars, WIDE_MODEL.warmup + 2 * WIDE_MODEL.window):
        step(bar)
    serve_steps(bars, {"memory": peak_memory()}, step=step)


def wide_replay(n_symbols: int) -> None:
    """A whole replay with ten portfolios, through a refit and a snapshot. Then single steps."""
    from craft_stream.portfolios.monitor import Monitor
    from craft_stream.portfolios.stored import PortfolioSet, StoredVersion
    from craft_stream.protocol.positions import Portfolio, PortfolioSettings

    symbols, bars = tuple(f"S{number}" for number in range(n_symbols)), endless_bars(0, n_symbols)
    weights = portfolio_weights(n_symbols)
    books = {
        f"book{number}": Portfolio(weights=dict(zip(symbols, row.tolist(), strict=True)))
        for number, row in enumerate(weights)
    }
    stored = PortfolioSet("", {name: StoredVersion(portfolio=one) for name, one in books.items()})
    found: dict[str, Any] = {}

    async def drive(play: Any, panel: Any, client: Any) -> None:
        await play(panel, list(islice(bars, WIDE_MODEL.warmup)))
        await play(panel, list(islice(bars, 130)))
        found["memory"] = peak_memory()
        found["redis"] = (await client.info("memory"))["used_memory"] / MEGABYTE
        found["snapshot"] = await asyncio.to_thread(panel.engine.snapshot)

    portfolios = PortfolioSettings(portfolios=books)
    spec = replace(standard_spec("wide"), symbols=symbols, model=WIDE_MODEL, portfolios=portfolios)
    in_worker(spec, drive)
    engine, monitor = Engine.restore(found.pop("snapshot"), symbols, WIDE_MODEL), Monitor()
    step = stepper(engine)

    def with_portfolios(bar: Bar) -> None:
        nonlocal monitor
        forecast = step(bar)
        monitor, measurement = monitor.update(forecast, stored)
        forecast.message()
        assert all(entry["status"] == "ok" for entry in measurement.entries.values())

    def with_one_portfolio(bar: Bar) -> None:
        step(bar).portfolio(weights=weights[0])

    serve_steps(bars, found, step=step, portfolios=with_portfolios, portfolio=with_one_portfolio)


if __name__ == "__main__":
    jobs = standard_steps, standard_replay, wide_steps, wide_replay
    {job.__name__: job for job in jobs}[sys.argv[1]](*map(int, sys.argv[2:]))

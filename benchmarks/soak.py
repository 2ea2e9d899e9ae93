"""Run a million bars through a worker: memory must stay flat, and the online SVD right.

python benchmarks/soak.py [--bars 1000000] [--small]
"""

import argparse
import asyncio
import time
from dataclasses import replace
from itertools import islice

from standard_panel import FULL_LIBRARY_BARS, MEGABYTE, endless_bars, standard_spec

# isort: split
import numpy as np
import psutil
from scipy.linalg import subspace_angles

from craft_stream.cli.process import prepare_for_worker
from craft_stream.market.bars import Bar
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from craft_stream.store.connection import connect
from craft_stream.store.settings import StoreSettings
from craft_stream.worker.pipeline import PanelPipeline
from craft_stream.worker.worker import Worker

SAMPLES = 10
MOST_GROWTH = 1.1
MOST_DEGREES = 1e-4


def svd_error(engine: Engine) -> float:
    """Degrees between the basis that a refit would take now and the window's batch SVD."""
    library = engine._estimator.library
    waiting = (origin.backward for origin in library.waiting)
    rows = np.vstack([library.backward.rows, *waiting], dtype=float)
    standardised = (rows - rows.mean(axis=0)) / rows.std(axis=0, ddof=1)
    online = library.backward_svd.copy().converge().loadings
    batch = np.linalg.svd(standardised, full_matrices=False)[2][: online.shape[1]].T
    return float(np.degrees(subspace_angles(online, batch).max()))


async def soak(total: int, small: bool) -> None:
    spec = standard_spec("soak")
    if small:
        model = ModelSettings(window=3, history=1000)
        spec = replace(spec, symbols=spec.symbols[:3], model=model)
    memory: list[tuple[float, float]] = []

    async def drive(panel: PanelPipeline) -> None:
        bars = (Bar(bar.time, bar.close[: len(spec.symbols)]) for bar in endless_bars())
        print(f"{'bars':>10} {'ms per bar':>10} {'process MB':>11} {'Redis MB':>9}")
        for count in [FULL_LIBRARY_BARS] + [total // SAMPLES] * SAMPLES:
            started = time.perf_counter()
            for bar in islice(bars, count):
                await panel.update(bar)
            await panel.flush()
            each = 1000 * (time.perf_counter() - started) / count
            ours = psutil.Process().memory_info().rss / MEGABYTE
            theirs = (await client.info("memory"))["used_memory"] / MEGABYTE
            memory.append((ours, theirs))
            print(f"{panel.position.bars:10,} {each:10.2f} {ours:11.1f} {theirs:9.1f}")
        degrees = svd_error(panel.engine)
        print(f"The online SVD is {degrees:.1e} degrees from the batch one.")
        assert degrees < MOST_DEGREES

    async with connect(StoreSettings(), temporary=True) as client, Worker(client) as worker:
        await worker.run(spec, drive)
    growth = np.median(memory[-3:], axis=0) / np.median(memory[1:4], axis=0)
    print(f"Memory at the end over the start: process {growth[0]:.3f}, Redis {growth[1]:.3f}.")
    assert (growth < MOST_GROWTH).all()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bars", type=int, default=1_000_000)
    parser.add_argument("--small", action="store_true", help="3 symbols, window 3, 1,000 origins")
    options = parser.parse_args()
    prepare_for_worker(ModelSettings().preset)
    asyncio.run(soak(options.bars, options.small))

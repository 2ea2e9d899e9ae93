"""What one standard panel costs, from many in one worker at one bar per second, with AOF on.

python benchmarks/panel_cost.py [--panels 100] [--seconds 200]
"""

import argparse
import asyncio
import tempfile
import time
from itertools import islice
from pathlib import Path

from standard_panel import FULL_LIBRARY_BARS, MEGABYTE, endless_bars, standard_spec

# isort: split
import numpy as np
import psutil

from craft_stream.cli.process import prepare_for_worker
from craft_stream.model.settings import ModelSettings
from craft_stream.store.connection import RedisClient, connect
from craft_stream.store.keys import panel_keys
from craft_stream.store.settings import StoreSettings
from craft_stream.worker.pipeline import PanelPipeline
from craft_stream.worker.worker import Worker


async def fill(panel: PanelPipeline) -> None:
    for bar in islice(endless_bars(), FULL_LIBRARY_BARS):
        await panel.update(bar)


async def usage(client: RedisClient) -> np.ndarray:
    """CPU seconds of the worker and of Redis with its AOF rewrites, and bytes sent to Redis."""
    info = await client.info()
    redis_cpu = sum(
        info[f"used_cpu_{kind}{whose}"] for kind in ("sys", "user") for whose in ("", "_children")
    )
    return np.array([time.process_time(), redis_cpu, info["total_net_input_bytes"]])


async def measure(client: RedisClient, worker: Worker, panels: int, seconds: int) -> None:
    await worker.run(standard_spec("template"), fill)
    template = panel_keys("template")
    stored = sum([await client.memory_usage(key, samples=0) or 0 for key in template])
    names = [f"panel-{number}" for number in range(panels)]
    for name in names:
        for source, target in zip(template, panel_keys(name), strict=True):
            await client.copy(source, target)

    bars = list(islice(endless_bars(), FULL_LIBRARY_BARS, FULL_LIBRARY_BARS + seconds))
    recovered, lateness = asyncio.Barrier(panels + 1), []
    peak = bare = psutil.Process().memory_info().rss

    async def drive(panel: PanelPipeline) -> None:
        nonlocal peak
        await recovered.wait()
        for number, bar in enumerate(bars):
            await asyncio.sleep(start + number - time.monotonic())
            await panel.update(bar)
            await panel.flush()
            lateness.append(time.monotonic() - start - number)
        peak = max(peak, psutil.Process().memory_info().rss)

    began = time.monotonic()
    async with asyncio.TaskGroup() as group:
        for name in names:
            group.create_task(worker.run(standard_spec(name), drive))
        while recovered.n_waiting < panels:
            await asyncio.sleep(0.05)
        before, start = await usage(client), time.monotonic()
        await recovered.wait()
    worker_cpu, redis_cpu, sent = (await usage(client) - before) / (panels * seconds)

    median, p99, worst = np.percentile(lateness, [50, 99, 100])
    print(f"{panels} panels whose bars, and refits, all fall at the same moment:")
    print(f"  close to commit  median {median:.3f} s, p99 {p99:.3f} s, worst {worst:.3f} s")
    print(f"  worker memory    {bare / MEGABYTE:.0f} MB before, {peak / MEGABYTE:.0f} MB with all")
    print("One panel:")
    print(f"  worker CPU       {1000 * worker_cpu:.2f} ms per bar")
    print(f"  worker memory    {(peak - bare) / panels / MEGABYTE:.1f} MB")
    print(f"  Redis CPU        {1000 * redis_cpu:.2f} ms per bar")
    print(f"  Redis memory     {stored / MEGABYTE:.1f} MB")
    print(f"  sent to Redis    {sent / 1000:.0f} kB per bar")
    print(f"  recovery         {(start - began) / panels:.2f} s")
    print("10,000 panels, with cores half busy:")
    held = np.array([(peak - bare) / panels, stored]) * 10_000 / (1000 * MEGABYTE)
    print(f"  memory           workers {held[0]:.0f} GB, Redis {held[1]:.0f} GB")
    for name, rate in (("1s", 10_000), ("1m", 10_000 / 60)):
        print(
            f"  {name} bars          {2 * rate * worker_cpu:.1f} worker cores, "
            f"{2 * rate * redis_cpu:.1f} Redis cores, {rate * sent / MEGABYTE:.0f} MB/s"
        )


async def main(panels: int, seconds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        async with (
            connect(StoreSettings(state_dir=Path(folder))) as client,
            Worker(client) as worker,
        ):
            await measure(client, worker, panels, seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=100)
    parser.add_argument("--seconds", type=int, default=200)
    prepare_for_worker(ModelSettings().preset)
    asyncio.run(main(**vars(parser.parse_args())))

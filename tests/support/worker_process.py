"""A real worker process for the test panel: ``python -m tests.support.worker_process URL BARS``."""

import asyncio
import logging
import sys

from craft_stream.cli.signals import run_until_stopped
from tests.support.workers import SPEC, feed, worker_at


async def drive(sink):
    await feed(sink, int(sys.argv[2]), pause=0.02)
    await asyncio.Event().wait()


async def main():
    async with worker_at(sys.argv[1]) as worker:
        await worker.run(SPEC, drive)


logging.basicConfig(level=logging.INFO, format="%(message)s")
run_until_stopped(main())

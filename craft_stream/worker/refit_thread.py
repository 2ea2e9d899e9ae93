"""Running a panel's refits on the thread that all of a worker's panels share."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from craft_stream.clock import Clock
from craft_stream.store.worker_report import Histogram

_LONGEST_HOLD_SECONDS = 0.01


class RefitExecutor(Executor):
    """Times each refit, and can keep it off the GIL until its bar has been published."""

    def __init__(self, thread: Executor, times: Histogram, clock: Clock) -> None:
        self._thread = thread
        self._times = times
        self._clock = clock
        self._may_start = threading.Event()
        self._may_start.set()

    def hold(self) -> None:
        self._may_start.clear()

    def release(self) -> None:
        self._may_start.set()

    async def finish(self, refit: Future[Any] | None) -> None:
        """Wait for a refit while other tasks run. The engine's own wait would block the loop."""
        if refit is not None:
            self.release()
            await asyncio.shield(asyncio.wrap_future(refit))

    def submit(self, refit: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        def run() -> Any:
            self._may_start.wait(_LONGEST_HOLD_SECONDS)
            started = self._clock.monotonic()
            result = refit(*args, **kwargs)
            self._times.observe(self._clock.monotonic() - started)
            return result

        return self._thread.submit(run)

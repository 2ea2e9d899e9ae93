"""The thread that refits run on."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from craft_stream.store.worker_report import Histogram

_LONGEST_HOLD_SECONDS = 0.01


class PanelRefits(Executor):
    """Times a panel's refits, and keeps each off the GIL until its bar has been published."""

    def __init__(self, thread: Executor, times: Histogram) -> None:
        self._thread = thread
        self._times = times
        self._may_start = threading.Event()
        self._may_start.set()

    def hold(self) -> None:
        self._may_start.clear()

    def release(self) -> None:
        self._may_start.set()

    def submit(self, refit: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        def run() -> Any:
            self._may_start.wait(_LONGEST_HOLD_SECONDS)
            started = time.perf_counter()
            result = refit(*args, **kwargs)
            self._times.observe(time.perf_counter() - started)
            return result

        return self._thread.submit(run)

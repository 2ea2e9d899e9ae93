"""Work that would hold up the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


class Threads:
    """Two lanes, so that one client's large request never delays another's forecast."""

    def __init__(self) -> None:
        self._bars = ThreadPoolExecutor(1, "gateway-bars")
        self._requests = ThreadPoolExecutor(1, "gateway-requests")

    def per_bar(self, work: Callable[..., Result], *arguments: Any) -> asyncio.Future[Result]:
        return asyncio.wrap_future(self._bars.submit(work, *arguments))

    def on_request(self, work: Callable[..., Result], *arguments: Any) -> asyncio.Future[Result]:
        return asyncio.wrap_future(self._requests.submit(work, *arguments))

    def close(self) -> None:
        for lane in (self._bars, self._requests):
            lane.shutdown(wait=False, cancel_futures=True)

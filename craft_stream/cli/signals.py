"""Stopping cleanly on SIGTERM and Ctrl-C."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run_until_stopped(main: Coroutine[Any, Any, object]) -> int | None:
    """Run ``main``; return the signal that cancelled it, if any. A second one ends the process."""
    received: int | None = None

    async def supervise() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(main)

        def stop(number: int, _frame: object) -> None:
            nonlocal received
            received = number
            for each in _SIGNALS:
                signal.signal(each, signal.SIG_DFL)
            loop.call_soon_threadsafe(task.cancel)

        for each in _SIGNALS:
            signal.signal(each, stop)
        # Python runs handlers in the main thread only; with a handler of its own registered,
        # the loop also wakes for a signal that the system gave to another thread.
        with suppress(NotImplementedError, AttributeError):
            loop.add_signal_handler(signal.SIGCHLD, lambda: None)
        try:
            await task
        except asyncio.CancelledError:
            if received is None:
                raise

    previous = {each: signal.getsignal(each) for each in _SIGNALS}
    try:
        asyncio.run(supervise())
    finally:
        for each, handler in previous.items():
            signal.signal(each, handler)
    return received

"""Stopping cleanly on SIGTERM, SIGHUP and Ctrl-C."""

import asyncio
import logging
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

logger = logging.getLogger(__name__)


def _stopping_signals() -> list[signal.Signals]:
    """SIGHUP is one, unless it is ignored as under ``nohup``, or the system has none."""
    hangup = getattr(signal, "SIGHUP", None)
    is_heeded = hangup and signal.getsignal(hangup) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([hangup] if hangup and is_heeded else [])]


def run_until_stopped(main: Coroutine[Any, Any, object]) -> int | None:
    """Run ``main``; return the signal that cancelled it, if any. A second one ends the process."""
    received: int | None = None
    signals = _stopping_signals()

    async def supervise() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(main)

        def stop(number: int, _frame: object) -> None:
            nonlocal received
            received = number
            for each in signals:
                # A closing terminal sends SIGHUP twice, so a repeat of that is no impatience.
                signal.signal(each, signal.SIG_IGN if each.name == "SIGHUP" else signal.SIG_DFL)
            if signal.Signals(number).name == "SIGHUP":  # unlike the others, seldom meant
                loop.call_soon_threadsafe(logger.info, "Stopping on SIGHUP.")
            loop.call_soon_threadsafe(task.cancel)

        for each in signals:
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

    previous = {each: signal.getsignal(each) for each in signals}
    try:
        asyncio.run(supervise())
    finally:
        for each, handler in previous.items():
            signal.signal(each, handler)
    return received

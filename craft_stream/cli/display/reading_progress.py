"""A line on the terminal while long input is read."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0


@contextmanager
def reading_progress() -> Iterator[Callable[[float], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    started = time.monotonic()

    def show(share: float) -> None:
        if time.monotonic() - started > _QUIET_SECONDS:
            print(f"\rReading the input: {share:.0%}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)

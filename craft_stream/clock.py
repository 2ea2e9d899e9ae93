"""The machine's clocks. Code that reads the time is handed a ``Clock``, so a test can move it."""

import time


class Clock:
    def now(self) -> int:
        """UTC nanoseconds. It jumps when the clock is set, or when the machine wakes from sleep."""
        return time.time_ns()

    def monotonic(self) -> float:
        """Seconds from an arbitrary origin, for timeouts. It stands still during sleep."""
        return time.monotonic()


SYSTEM_CLOCK = Clock()

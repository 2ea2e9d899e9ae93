"""What all network code shares: how long to wait before a retry, and which hosts are local."""

import random
from ipaddress import ip_address


class Backoff:
    """Delays in seconds that double from ``first`` to ``longest``.

    Each is cut by up to half at random, so that many clients do not all come back at once.
    """

    def __init__(self, first: float, longest: float) -> None:
        self._first = first
        self._longest = longest
        self._ceiling = first

    def reset(self) -> None:
        self._ceiling = self._first

    def next_delay(self) -> float:
        delay = random.uniform(self._ceiling / 2, self._ceiling)
        self._ceiling = min(2 * self._ceiling, self._longest)
        return delay


def is_loopback(host: str) -> bool:
    """Whether a host name or address is sure to mean this machine."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def bypasses_proxy(host: str) -> bool:
    """Whether to connect directly, whatever proxy the environment names."""
    # Names under .localhost are local by convention only, so they do not count as loopback.
    return is_loopback(host) or host.endswith(".localhost")

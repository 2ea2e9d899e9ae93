"""What the websocket and REST sides have in common."""

import random
from ipaddress import ip_address
from urllib.parse import urlsplit

from craft_stream.errors import ServiceError

FIRST_DELAY = 0.5
LONGEST_DELAY = 30.0
BLOCKED_REGION = 451


class Backoff:
    """Doubling delays, with jitter so that workers do not all come back at once."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._ceiling = FIRST_DELAY

    def next_delay(self) -> float:
        delay = random.uniform(self._ceiling / 2, self._ceiling)
        self._ceiling = min(2 * self._ceiling, LONGEST_DELAY)
        return delay


def host(url: str) -> str:
    """For messages: the rest of a URL may hold a secret."""
    return urlsplit(url).hostname or ""


def is_loopback(url: str) -> bool:
    """Such a connection must not go through the proxy that the environment names."""
    try:
        return ip_address(host(url)).is_loopback
    except ValueError:
        return host(url) == "localhost" or host(url).endswith(".localhost")


def blocked_region(url: str) -> ServiceError:
    return ServiceError(f"{host(url)} does not serve this machine's region (HTTP 451)")


def retry_after(header: str | None) -> float | None:
    """The seconds that a Retry-After header asks for."""
    try:
        seconds = float(header or "")
    except ValueError:
        return None
    return seconds if 0 <= seconds < float("inf") else None

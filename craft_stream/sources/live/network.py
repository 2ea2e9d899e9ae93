"""What the websocket and REST sides have in common."""

from urllib.parse import urlsplit

from craft_stream.errors import ServiceError
from craft_stream.net import Backoff

FIRST_DELAY = 0.5
LONGEST_DELAY = 30.0
BLOCKED_REGION = 451


def new_backoff() -> Backoff:
    return Backoff(FIRST_DELAY, LONGEST_DELAY)


def host(url: str) -> str:
    """For messages: the rest of a URL may hold a secret."""
    return urlsplit(url).hostname or ""


def blocked_region(url: str) -> ServiceError:
    return ServiceError(f"{host(url)} does not serve this machine's region (HTTP 451)")


def retry_after(header: str | None) -> float | None:
    """The seconds that a Retry-After header asks for."""
    try:
        seconds = float(header or "")
    except ValueError:
        return None
    return seconds if 0 <= seconds < float("inf") else None

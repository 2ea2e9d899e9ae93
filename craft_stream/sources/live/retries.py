"""How soon a feed is tried again."""

from craft_stream.net import Backoff

FIRST_DELAY = 0.5
LONGEST_DELAY = 30.0


def new_backoff() -> Backoff:
    return Backoff(FIRST_DELAY, LONGEST_DELAY)


def retry_after(header: str | None) -> float | None:
    """The seconds that a Retry-After header asks for."""
    try:
        seconds = float(header or "")
    except ValueError:
        return None
    return seconds if 0 <= seconds < float("inf") else None

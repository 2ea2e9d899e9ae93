"""What a venue's websocket and REST sides have in common."""

from urllib.parse import urlsplit

from craft_stream.errors import ServiceError

BLOCKED_REGION = 451


def host(url: str) -> str:
    """For messages: the rest of a URL may hold a secret."""
    return urlsplit(url).hostname or ""


def blocked_region(url: str) -> ServiceError:
    return ServiceError(f"{host(url)} does not serve this machine's region (HTTP 451)")

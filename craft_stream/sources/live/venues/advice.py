"""Messages for the failures that a venue's websocket and REST sides have in common."""

from craft_stream import net
from craft_stream.errors import ServiceError
from craft_stream.market.feed import Feed

BLOCKED_REGION = 451
BAD_PROXY = (
    "a proxy variable, such as https_proxy, is not of the form http://host:port or "
    "socks5://host:port"
)


def blocked_region(feed: Feed, url: str) -> ServiceError:
    return ServiceError(
        f"{net.host_of(url)} does not serve this machine's region (HTTP 451). Try another feed: "
        f"--feed coinbase and --feed kraken serve the US. {feed.region_advice}".strip()
    )


def network_failure(error: BaseException) -> str:
    cause = str(error) or type(error).__name__
    if "CERTIFICATE_VERIFY_FAILED" in cause:
        return f"{cause}; to trust a private authority, name its certificate in SSL_CERT_FILE"
    return cause

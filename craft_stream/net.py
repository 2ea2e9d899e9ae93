"""What all network code shares: the wait before a retry, local hosts, proxies and trust."""

import os
import random
import ssl
from functools import cache
from ipaddress import ip_address
from urllib.parse import urlsplit

_PROXY_VARIABLES = {
    "wss": ("wss", "socks", "https", "all"),
    "ws": ("ws", "socks", "https", "http", "all"),
    "https": ("https", "all", "socks"),
    "http": ("http", "all", "socks"),
}
"""For each scheme, the NAME_proxy variables that apply, the strongest first."""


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


def host_of(url: str) -> str:
    """Fit for a message: the rest of a URL may hold a secret."""
    return urlsplit(url).hostname or ""


def proxy_for(url: str) -> str | None:
    """The HTTP or SOCKS proxy that the environment or the system names for this URL."""
    from urllib.request import getproxies, proxy_bypass  # slow to import

    parts = urlsplit(url)
    if bypasses_proxy(host_of(url)) or proxy_bypass(parts.netloc.rpartition("@")[2]):
        return None
    proxies = getproxies()
    for name in _PROXY_VARIABLES[parts.scheme]:
        if proxy := proxies.get(name):
            proxy = proxy if "://" in proxy else f"http://{proxy}"
            # macOS and Windows give their SOCKS setting as an http:// address.
            return proxy.replace("http://", "socks5h://", 1) if name == "socks" else proxy
    return None


def extra_certificates() -> str | None:
    """A file of certificates to trust beside the system's, which some builds of Python lack.

    It is certifi's, unless the user has chosen whom to trust with OpenSSL's variables.
    """
    import certifi

    is_chosen = os.environ.get("SSL_CERT_FILE") or os.environ.get("SSL_CERT_DIR")
    return None if is_chosen else certifi.where()


def new_tls_context() -> ssl.SSLContext:
    context = ssl.create_default_context()
    if extra := extra_certificates():
        context.load_verify_locations(extra)
    return context


shared_tls_context = cache(new_tls_context)
"""Reading the certificates holds up the event loop, so it is done once for all venues."""

"""Who may reach the gateway: the bind address, TLS, Host, Origin and the tokens."""

import hashlib
import hmac
import ipaddress
import socket
import ssl
from urllib.parse import urlsplit

from websockets.datastructures import Headers

from craft_stream.errors import InputError
from craft_stream.gateway.refusal import Refusal
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.net import is_loopback


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _host_name(authority: str) -> str:
    try:
        return (urlsplit(f"//{authority}").hostname or "").rstrip(".")
    except ValueError:
        return ""


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="replace")).digest()


def _is(given: str | None, digest: bytes | None) -> bool:
    # Digests are of one length, so the time taken does not tell the token's length either.
    return given is not None and digest is not None and hmac.compare_digest(_digest(given), digest)


def _bearer(headers: Headers) -> str | None:
    scheme, _, token = next(iter(headers.get_all("Authorization")), "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def check_exposure(settings: GatewaySettings) -> None:
    """Refuse to serve data beyond this machine by accident."""
    if not (is_loopback(settings.host) or settings.token or settings.no_auth):
        raise InputError(
            f"--host {settings.host} can be reached from other machines: set a token "
            "(CRAFT_TOKEN or --token), or pass --no-auth to serve everyone"
        )


def tls_context(settings: GatewaySettings) -> ssl.SSLContext | None:
    if not settings.tls_cert:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    files = " and ".join(str(path) for path in (settings.tls_cert, settings.tls_key) if path)
    try:
        # An empty password, or OpenSSL would prompt for one and hang a service.
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except ssl.SSLError:
        raise InputError(f"{files}: not a PEM certificate with its unencrypted key") from None
    except OSError as error:
        raise InputError(f"{files}: {error.strerror}") from None
    return context


class AccessControl:
    def __init__(self, settings: GatewaySettings) -> None:
        self._token = _digest(settings.token.get_secret_value()) if settings.token else None
        write_token = settings.write_token
        self._write_token = _digest(write_token.get_secret_value()) if write_token else None
        names = ("localhost", settings.host, socket.gethostname(), *settings.allowed_hosts)
        self._hosts = {_host_name(name) for name in names} - {""}
        self._origins = {origin.lower().rstrip("/") for origin in settings.allowed_origins}

    def check_site(self, headers: Headers) -> str | None:
        """Keep other sites' pages out. Returns the Origin if it is foreign but allowed."""
        hosts = headers.get_all("Host")
        origins = headers.get_all("Origin")
        if len(hosts) > 1 or len(origins) > 1:
            raise Refusal("bad_request", "Host or Origin is given twice")
        host = hosts[0].lower() if hosts else "localhost"
        name = _host_name(host)
        # Only a name can be re-pointed at this machine by another site, so addresses pass.
        if not (name in self._hosts or "*" in self._hosts or _address(name)):
            raise Refusal("forbidden", "this Host is not known here; add it to --allowed-hosts")
        if not origins or origins[0].lower() in (f"http://{host}", f"https://{host}"):
            return None
        if origins[0].lower() not in self._origins:
            raise Refusal("forbidden", "this Origin is not allowed; add it to --allowed-origins")
        return origins[0]

    def check_token(self, headers: Headers, in_query: str | None) -> None:
        """Browsers cannot set headers on a websocket, so the query may carry the token too."""
        in_header = _bearer(headers)
        given = (in_query or "") if in_header is None else in_header
        if self._token and not (_is(given, self._token) or _is(in_header, self._write_token)):
            raise Refusal("unauthorized", "a valid token is needed: Authorization: Bearer TOKEN")

    def why_read_only(self, headers: Headers) -> str:
        """Empty if the client may change stored portfolios.

        The write token counts only in a header, where no proxy logs it and no page can put it.
        """
        if self._write_token is None:
            return "this gateway takes no changes; start it with CRAFT_WRITE_TOKEN"
        if self.check_site(headers):
            return "a page from another origin may only read"
        if not _is(_bearer(headers), self._write_token):
            return "a change needs the write token, as in CRAFT_WRITE_TOKEN"
        return ""

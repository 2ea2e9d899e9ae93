"""Opening a websocket to a gateway."""

import ssl
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

import orjson
from websockets import InvalidHandshake, InvalidStatus
from websockets.asyncio.client import ClientConnection, connect

from craft_stream.errors import InputError, ServiceError
from craft_stream.net import bypasses_proxy, shared_tls_context
from craft_stream.protocol.limits import LARGEST_MESSAGE_BYTES
from craft_stream.protocol.requests import MAX_BYTES_HEADER

DEFAULT_URL = "ws://127.0.0.1:8765"

_SCHEMES = {"ws": "ws", "http": "ws", "wss": "wss", "https": "wss"}
_STREAM = "/v1/stream"
_QUEUED_MESSAGES = 4


class GatewayError(ServiceError):
    """The gateway refused something, or cannot be reached. ``code`` says which."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class GatewayAddress:
    """A gateway's dashboard or stream URL. Its text form leaves out the query and any secret."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url if "//" in url else f"ws://{url}")
            scheme = _SCHEMES[parts.scheme]
            host = parts.hostname or ""
            _ = parts.port  # raises if it is no port number
            if not host.encode("idna") or parts.username is not None:
                raise ValueError
        except (KeyError, ValueError):
            raise InputError(f"the gateway's URL must look like {DEFAULT_URL}") from None
        self.query = dict(parse_qsl(parts.query))
        self._base = f"{scheme}://{parts.netloc}{parts.path.rstrip('/').removesuffix(_STREAM)}"
        self._is_local = bypasses_proxy(host)

    def __str__(self) -> str:
        return self._base

    async def connect(
        self, query: Mapping[str, Any], token: str | None, tls: ssl.SSLContext | None
    ) -> ClientConnection:
        """Raises ``GatewayError``, with the code ``unavailable`` if trying again may help."""
        given = {
            key: ",".join(map(str, value)) if isinstance(value, tuple) else value
            for key, value in query.items()
        }
        if self._base.startswith("wss:"):
            tls = tls or shared_tls_context()
        options: dict[str, Any] = {"ssl": tls} if tls else {}
        headers = {MAX_BYTES_HEADER: str(LARGEST_MESSAGE_BYTES)}
        if token:
            headers["Authorization"] = f"Bearer {token}"
        try:
            return await connect(
                f"{self._base}{_STREAM}?{urlencode(given)}",
                additional_headers=headers,
                max_size=2 * LARGEST_MESSAGE_BYTES,  # a gateway measures before it adds a flag
                max_queue=_QUEUED_MESSAGES,
                proxy=None if self._is_local else True,
                compression=None,
                ping_interval=None,  # heartbeats do this, and a pong would queue behind forecasts
                close_timeout=1,
                **options,
            )
        except InvalidStatus as error:
            raise self._refusal(error) from None
        except ssl.SSLCertVerificationError as error:
            raise GatewayError("forbidden", f"{self}: {error.verify_message}") from None
        except (OSError, EOFError, InvalidHandshake) as error:
            cause = str(error) or "timed out"
            raise GatewayError("unavailable", f"no gateway answers at {self}: {cause}") from None

    def _refusal(self, error: InvalidStatus) -> GatewayError:
        try:
            body = orjson.loads(error.response.body)
            return GatewayError(body["code"], body["message"])
        except (ValueError, KeyError, TypeError):  # a proxy's page, or some other server
            status = error.response.status_code
            code = "unavailable" if status >= 500 or status == 429 else "bad_request"
            return GatewayError(code, f"{self} answered with HTTP {status}, and not as a gateway")

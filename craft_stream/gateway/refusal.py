"""A request that the gateway turns down."""

from http import HTTPStatus
from typing import Any

from craft_stream.errors import InputError
from craft_stream.protocol.messages import ErrorCode
from craft_stream.store.connection import RedisAway

REDIS_AWAY = "the gateway cannot reach Redis"

_HTTP_STATUS: dict[ErrorCode, HTTPStatus] = {
    "unauthorized": HTTPStatus.UNAUTHORIZED,
    "forbidden": HTTPStatus.FORBIDDEN,
    "not_found": HTTPStatus.NOT_FOUND,
    "unavailable": HTTPStatus.SERVICE_UNAVAILABLE,
}


class Refusal(Exception):
    """Reaches the client as an ``error`` message, over the socket or as an HTTP body."""

    def __init__(self, code: ErrorCode, reason: str, **fields: Any) -> None:
        super().__init__(reason)
        self.code = code
        self.message = {"type": "error", "code": code, "message": reason, **fields}
        self.http_status = _HTTP_STATUS.get(code, HTTPStatus.BAD_REQUEST)


def as_refusal(error: Refusal | InputError | RedisAway) -> Refusal:
    if isinstance(error, RedisAway):
        return Refusal("unavailable", REDIS_AWAY)  # its own text names Redis's address
    return error if isinstance(error, Refusal) else Refusal("bad_request", str(error)[:1000])

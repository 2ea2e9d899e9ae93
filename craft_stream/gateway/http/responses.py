"""Plain HTTP replies, which share the websocket's port."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, TypeVar
from urllib.parse import parse_qsl

from pydantic import BaseModel, ValidationError
from websockets.datastructures import Headers
from websockets.http11 import Response

from craft_stream.errors import InputError
from craft_stream.protocol.encoding import encode
from craft_stream.protocol.requests import explain

Query = TypeVar("Query", bound=BaseModel)


def reply(
    body: bytes,
    content_type: str,
    status: HTTPStatus = HTTPStatus.OK,
    headers: Mapping[str, str] | None = None,
) -> Response:
    fields = {
        "Content-Type": content_type,
        "Content-Length": str(len(body)),
        "Connection": "close",
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
        "Referrer-Policy": "no-referrer",
        **(headers or {}),
    }
    return Response(status.value, status.phrase, Headers(fields), body)


def json_reply(body: Any, status: HTTPStatus = HTTPStatus.OK) -> Response:
    return reply(body if isinstance(body, bytes) else encode(body), "application/json", status)


def split_query(text: str) -> dict[str, str]:
    pairs = parse_qsl(text, keep_blank_values=True)
    query = dict(pairs)
    if len(query) < len(pairs):
        raise InputError("a query parameter is given twice; separate several values with commas")
    return query


def parse_query(model: type[Query], query: Mapping[str, str]) -> Query:
    try:
        return model.model_validate(query)
    except ValidationError as error:
        raise explain(error) from None

"""The messages made of one forecast, shared by all the subscribers who chose the same."""

import asyncio
from functools import cached_property
from typing import Any

import orjson

from craft_stream.gateway.hub import GatewayThreads
from craft_stream.gateway.stream.selection import render
from craft_stream.protocol.requests import EVERYTHING, Selection

_RENDER_ON_LOOP_BYTES = 64 * 1024
_KEPT_RENDERINGS = 256
_KEPT_BYTES = 32 * 2**20


class Renderings:
    """A forecast can be the newest for days, while clients with any selections come and go."""

    def __init__(self, payload: bytes, threads: GatewayThreads) -> None:
        self._payload = payload
        self._threads = threads
        self._made: dict[tuple[Selection, int], list[bytes] | asyncio.Future[list[bytes]]] = {}
        self._bytes = 0

    @cached_property
    def message(self) -> dict[str, Any]:
        """Parsed once for all selections, so it must not be changed."""
        return orjson.loads(self._payload)

    async def messages(self, selection: Selection, max_bytes: int) -> list[bytes]:
        if selection is EVERYTHING and len(self._payload) <= max_bytes:
            return [self._payload]
        key = selection, max_bytes
        if (made := self._made.get(key)) is not None:
            return made if isinstance(made, list) else await asyncio.shield(made)
        if len(self._payload) <= _RENDER_ON_LOOP_BYTES:
            parts = self._render(*key)
        else:
            making = self._made[key] = self._threads.per_bar(self._render, *key)
            try:
                parts = await asyncio.shield(making)
            finally:
                del self._made[key]
        size = sum(map(len, parts))
        if len(self._made) < _KEPT_RENDERINGS and self._bytes + size <= _KEPT_BYTES:
            self._made[key] = parts
            self._bytes += size
        return parts

    def _render(self, selection: Selection, max_bytes: int) -> list[bytes]:
        return render(self.message, selection, max_bytes)

"""Decides what becomes of each HTTP request: a reply, a refusal or a websocket."""

import asyncio
import re
from http import HTTPStatus
from weakref import WeakKeyDictionary

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from websockets.asyncio.server import ServerConnection
from websockets.http11 import Request, Response

from craft_stream.errors import InputError
from craft_stream.gateway.access import Access
from craft_stream.gateway.http.dashboard.assets import asset
from craft_stream.gateway.http.dashboard.recent_past import HistoryQuery, read_history
from craft_stream.gateway.http.metrics import exposition
from craft_stream.gateway.http.panel_directory import Survey
from craft_stream.gateway.http.responses import json_reply, parse_query, reply, split_query
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.refusal import REDIS_AWAY, Refusal, as_refusal
from craft_stream.gateway.stream.selection import whole
from craft_stream.gateway.stream.session import run_session
from craft_stream.protocol.encoding import with_verdict
from craft_stream.protocol.requests import Selection, Subscription
from craft_stream.store.connection import RedisAway

_LATEST = re.compile(r"/v1/panels/([^/]+)/forecast")
_READY_SECONDS = 2.0
_READS_AT_ONCE = 8


class Routes:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._access = Access(hub.settings)
        self._survey = Survey(hub)
        self._admitted: WeakKeyDictionary[ServerConnection, tuple[str, Subscription]]
        self._admitted = WeakKeyDictionary()
        self._reads = asyncio.Semaphore(_READS_AT_ONCE)
        self.connections: set[ServerConnection] = set()

    async def respond(self, connection: ServerConnection, request: Request) -> Response | None:
        """None lets the websocket handshake go ahead."""
        foreign_origin = None
        try:
            foreign_origin = self._access.check_site(request.headers)
            response = await self._route(connection, request)
        except (Refusal, InputError, RedisAway) as error:
            self._hub.counts["refused"] += 1
            refusal = as_refusal(error)
            response = json_reply(refusal.message, refusal.http_status)
            if refusal.http_status == HTTPStatus.UNAUTHORIZED:
                response.headers["WWW-Authenticate"] = "Bearer"
        if response and foreign_origin:
            response.headers["Access-Control-Allow-Origin"] = foreign_origin
            response.headers["Access-Control-Allow-Headers"] = "Authorization"
        if response and request.method == "HEAD":
            response.body = b""
        return response

    async def stream(self, connection: ServerConnection) -> None:
        self.connections.add(connection)
        try:
            await run_session(self._hub, connection, *self._admitted.pop(connection))
        finally:
            self.connections.discard(connection)
            self._hub.progress.set()

    async def _route(self, connection: ServerConnection, request: Request) -> Response | None:
        path, _, query_text = request.path.partition("?")
        if request.method not in ("GET", "HEAD"):
            status = HTTPStatus.OK if request.method == "OPTIONS" else HTTPStatus.METHOD_NOT_ALLOWED
            return reply(b"", "text/plain", status, {"Allow": "GET, HEAD, OPTIONS"})
        if path == "/healthz":
            return json_reply({"ok": True})
        if path == "/readyz":
            return await self._readiness()
        if page := await asset(path, request.headers):
            return page
        query = split_query(query_text)
        self._access.check_token(request.headers, query.pop("token", None))
        async with self._reads:
            if path == "/v1/stream":
                await self._admit(connection, parse_query(Subscription, query))
                return None
            return await self._read(path, query)

    async def _read(self, path: str, query: dict[str, str]) -> Response:
        if path == "/metrics":
            text = await exposition(self._hub, await self._survey.panels_if_any())
            return reply(text, CONTENT_TYPE_PLAIN_0_0_4)
        if path == "/v1/panels":
            return json_reply(
                {"panels": [panel.message() for panel in await self._survey.panels()]}
            )
        if match := _LATEST.fullmatch(path):
            return json_reply(await self._latest(match[1], parse_query(Selection, query)))
        if path == "/dashboard/history":
            return json_reply(await read_history(self._hub, parse_query(HistoryQuery, query)))
        raise Refusal("not_found", "no such route; see /v1/panels and /v1/stream?panel=NAME")

    async def _latest(self, panel: str, selection: Selection) -> bytes:
        standing = await self._hub.standing(panel)
        if (newest := await self._hub.newest(panel)) is None:
            raise Refusal("not_found", f"panel {panel!r} has no forecast yet")
        body = await self._hub.threads.on_request(whole, newest.payload, selection)
        return with_verdict(body, standing.is_fresh(newest, newest))

    async def _admit(self, connection: ServerConnection, subscription: Subscription) -> None:
        hub = self._hub
        panel = subscription.panel or await hub.only_panel()
        channel = hub.channels.get(panel)
        standing = channel.standing if channel else await hub.standing(panel)
        standing.check(subscription)
        # Counted last: from here to the handler nothing waits, and the admitted are counted too.
        waiting = sum(not other.transport.is_closing() for other in self._admitted)
        if hub.closing or len(self.connections) + waiting >= hub.settings.max_connections:
            raise Refusal("unavailable", "the gateway takes no more connections just now")
        self._admitted[connection] = panel, subscription

    async def _readiness(self) -> Response:
        """Ready if Redis answers and, for the panels of this process, takes their commits."""
        try:
            async with asyncio.timeout(_READY_SECONDS):
                await self._hub.reader.ping()
                reason = await self._survey.own_trouble()
        except (RedisAway, InputError, TimeoutError):
            reason = REDIS_AWAY
        if self._hub.closing:
            reason = "the gateway is stopping"
        if reason:
            return json_reply({"ok": False, "reason": reason}, HTTPStatus.SERVICE_UNAVAILABLE)
        return json_reply({"ok": True})

"""What becomes of each HTTP request: a reply, a refusal or a websocket."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from http import HTTPStatus

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from websockets.asyncio.server import ServerConnection
from websockets.datastructures import Headers
from websockets.http11 import Request, Response

from craft_stream.errors import InputError
from craft_stream.gateway.access import AccessControl
from craft_stream.gateway.http import past_forecasts
from craft_stream.gateway.http.dashboard.assets import asset, static_paths
from craft_stream.gateway.http.dashboard.recent_past import RecentPastQuery, read_recent_past
from craft_stream.gateway.http.metrics import exposition
from craft_stream.gateway.http.panel_directory import PanelDirectory
from craft_stream.gateway.http.responses import json_reply, parse_query, reply, split_query
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.portfolio_store import list_portfolios
from craft_stream.gateway.refusal import REDIS_AWAY, Refusal, as_refusal
from craft_stream.gateway.stream.selection import render_whole
from craft_stream.gateway.stream.session import Sessions
from craft_stream.protocol.freshness import with_fresh_flag
from craft_stream.protocol.positions import Strict
from craft_stream.protocol.requests import MAX_BYTES_HEADER, ForecastQuery, Selection, Subscription
from craft_stream.store.connection import RedisAway

_READY_SECONDS = 2.0
_READS_AT_ONCE = 8


@dataclass(frozen=True)
class RoutedRequest:
    connection: ServerConnection
    path: str
    headers: Headers
    panel: str = ""
    """What stands in the path for the route's NAME."""
    query: dict[str, str] = field(default_factory=dict)
    """Without the token. Empty on a route that needs none."""


@dataclass(frozen=True)
class Route:
    path: str
    """NAME stands for a panel's name."""
    handler: Callable[[RoutedRequest], Awaitable[Response | None]]
    """None lets the websocket handshake go ahead."""
    needs_token: bool = True
    is_public: bool = True
    """Whether programs may rely on it. The others serve the dashboard alone."""

    def match(self, path: str) -> str | None:
        """The panel that ``path`` names, or "" if the route has none. None if it does not match."""
        found = re.fullmatch(re.escape(self.path).replace("NAME", "([^/]+)"), path)
        return "".join(found.groups()) if found else None


class Router:
    def __init__(self, hub: Hub, sessions: Sessions) -> None:
        self._hub = hub
        self._sessions = sessions
        self._access = AccessControl(hub.settings)
        self._directory = PanelDirectory(hub)
        self._reads = asyncio.Semaphore(_READS_AT_ONCE)
        self.routes = [
            Route("/v1/stream", self._stream),
            Route("/v1/panels", self._panels),
            Route("/v1/panels/NAME/forecast", self._forecast),
            Route("/v1/panels/NAME/portfolios", self._portfolios),
            Route("/metrics", self._metrics),
            Route("/healthz", self._liveness, needs_token=False),
            Route("/readyz", self._readiness, needs_token=False),
            Route("/", self._asset, needs_token=False),
            Route("/dashboard/history", self._recent_past, is_public=False),
            *(Route(p, self._asset, needs_token=False, is_public=False) for p in static_paths()),
        ]

    async def respond(self, connection: ServerConnection, request: Request) -> Response | None:
        """None lets the websocket handshake go ahead."""
        foreign_origin = None
        try:
            foreign_origin = self._access.check_site(request.headers)
            response = await self._dispatch(connection, request)
        except (Refusal, InputError, RedisAway) as error:
            self._hub.counters.requests_refused += 1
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

    async def _dispatch(self, connection: ServerConnection, request: Request) -> Response | None:
        if request.method not in ("GET", "HEAD"):
            status = HTTPStatus.OK if request.method == "OPTIONS" else HTTPStatus.METHOD_NOT_ALLOWED
            return reply(b"", "text/plain", status, {"Allow": "GET, HEAD, OPTIONS"})
        path, _, query_text = request.path.partition("?")
        route, panel = self._find(path)
        if not route.needs_token:
            return await route.handler(RoutedRequest(connection, path, request.headers))
        query = split_query(query_text)
        self._access.check_token(request.headers, query.pop("token", None))
        async with self._reads:
            return await route.handler(
                RoutedRequest(connection, path, request.headers, panel, query)
            )

    def _find(self, path: str) -> tuple[Route, str]:
        for route in self.routes:
            if (panel := route.match(path)) is not None:
                return route, panel
        return Route(path, self._not_found), ""

    async def _stream(self, request: RoutedRequest) -> None:
        declared = request.headers.get_all(MAX_BYTES_HEADER)
        of_header = {"max_bytes": declared[0]} if declared else {}
        subscription = parse_query(Subscription, of_header | request.query)
        why_read_only = self._access.why_read_only(request.headers)
        await self._sessions.admit(request.connection, subscription, why_read_only)

    async def _panels(self, _: RoutedRequest) -> Response:
        return json_reply({"panels": [one.message() for one in await self._directory.panels()]})

    async def _forecast(self, request: RoutedRequest) -> Response:
        query = parse_query(ForecastQuery, request.query)
        reader, panel = self._hub.reader, request.panel
        health = await self._hub.known_health(panel)
        found = newest = await self._hub.newest(panel)
        if found is None or health.status is None:
            raise Refusal("not_found", f"panel {panel!r} has no forecast yet")
        is_past = query.seq is not None or query.time is not None
        health.check(Selection(symbols=query.symbols), looks_back=is_past)
        if query.seq is not None:
            found = await past_forecasts.by_seq(reader, panel, query.seq)
        elif query.time is not None:
            timed = health.status.definition.timed
            found = await past_forecasts.by_time(reader, panel, query.time, found.seq, timed)
        body = await self._hub.threads.on_request(render_whole, found.payload, query.selection)
        return json_reply(with_fresh_flag(body, health.is_fresh(found, newest)))

    async def _portfolios(self, request: RoutedRequest) -> Response:
        parse_query(Strict, request.query)  # it takes no parameters
        return json_reply(await list_portfolios(self._hub, request.panel))

    async def _metrics(self, _: RoutedRequest) -> Response:
        try:
            panels = await self._directory.panels()
        except RedisAway:
            panels = None
        subscribers = len(self._sessions.subscribers)
        text = await self._hub.threads.on_request(
            exposition, self._hub.counters, subscribers, panels
        )
        return reply(text, CONTENT_TYPE_PLAIN_0_0_4)

    async def _liveness(self, _: RoutedRequest) -> Response:
        return json_reply({"ok": True})

    async def _readiness(self, _: RoutedRequest) -> Response:
        """Ready if Redis answers and, for the panels of this process, takes their commits."""
        try:
            async with asyncio.timeout(_READY_SECONDS):
                await self._hub.reader.ping()
                reason = await self._directory.why_not_ready()
        except (RedisAway, InputError, TimeoutError):
            reason = REDIS_AWAY
        if self._hub.closing:
            reason = "the gateway is stopping"
        if reason:
            return json_reply({"ok": False, "reason": reason}, HTTPStatus.SERVICE_UNAVAILABLE)
        return json_reply({"ok": True})

    async def _asset(self, request: RoutedRequest) -> Response:
        return await asset(request.path, request.headers)

    async def _recent_past(self, request: RoutedRequest) -> Response:
        query = parse_query(RecentPastQuery, request.query)
        return json_reply(await read_recent_past(self._hub, query))

    async def _not_found(self, _: RoutedRequest) -> Response:
        raise Refusal("not_found", "no such route; see /v1/panels and /v1/stream?panel=NAME")

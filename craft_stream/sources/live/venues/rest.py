"""A venue's REST side: paced, retried, and shared by its panels."""

import asyncio
import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import httpx
import orjson
from socksio import SOCKSError

from craft_stream import net
from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.market.feed import (
    Feed,
    Get,
    LibraryFeed,
    LoginRefusedError,
    RateLimitError,
    RequestRefusedError,
    TryAgainError,
)
from craft_stream.market.times import SECOND
from craft_stream.sources.live import retries
from craft_stream.sources.live.venues import advice
from craft_stream.sources.live.venues.venue_clock import VenueClock

_ATTEMPTS = 5
_TIMEOUT_SECONDS = 15.0
_RATE_LIMITED = (418, 429)
_BANNED = 418
_PASSING = (403, 408)
"""A venue's firewall answers 403 for a while to an address that it dislikes."""
_SHORTEST_BAN_SECONDS = 120.0

logger = logging.getLogger(__name__)


class RestClient:
    def __init__(self, feed: Feed, clock: Clock, venue_clock: VenueClock) -> None:
        self._feed = feed
        self._clock = clock
        self._venue_clock = venue_clock
        self._host = net.host_of(feed.rest_url)
        self._client: httpx.AsyncClient | None = None
        self._turn = asyncio.Lock()
        self._not_before = 0.0
        self._has_worked = False

    def getter(self, symbol: str, patience: float, *, retry: bool = True) -> Get:
        """``patience`` is the longest, in seconds, that a request waits out a rate limit.

        The result raises ``TryAgainError`` once it gives up on a failure that may pass.
        """
        return partial(self._get, symbol, patience, _ATTEMPTS if retry else 1)

    async def close(self) -> None:
        if self._client:
            await self._client.aclose()
        if isinstance(self._feed, LibraryFeed):
            await self._feed.close()

    async def _get(
        self, symbol: str, patience: float, attempts: int, path: str, query: Mapping[str, Any]
    ) -> Any:
        backoff = retries.new_backoff()
        deadline = self._clock.monotonic() + patience
        cause = "it has asked for a pause"
        while attempts and await self._wait_for_turn(deadline):
            pause = backoff.next_delay()
            try:
                body = await self._request(symbol, path, query)
                self._has_worked = True
                return body
            except (TryAgainError, LoginRefusedError) as error:
                if isinstance(error, LoginRefusedError) and not self._has_worked:
                    raise
                cause = str(error)
                if isinstance(error, RateLimitError):
                    pause = max(pause, error.least_wait)
                    logger.warning("%s: %s; no request for %.0f s.", self._host, cause, pause)
                else:
                    attempts -= 1
            self._not_before = max(self._not_before, self._clock.monotonic() + pause)
        raise TryAgainError(f"{self._host}: {cause}")

    async def _wait_for_turn(self, deadline: float) -> bool:
        while True:
            if self._not_before > max(
                deadline, self._clock.monotonic() + self._feed.request_interval
            ):
                return False
            # A long pause is sat out with the lock free, so that the impatient can give up.
            await asyncio.sleep(self._not_before - self._clock.monotonic())
            async with self._turn:
                wait = self._not_before - self._clock.monotonic()
                if wait <= self._feed.request_interval:
                    await asyncio.sleep(wait)
                    if self._not_before <= self._clock.monotonic() + 0.001:
                        self._not_before = self._clock.monotonic() + self._feed.request_interval
                        return True

    async def _request(self, symbol: str, path: str, query: Mapping[str, Any]) -> Any:
        if isinstance(self._feed, LibraryFeed):
            body = await self._feed.request(path, query)
            self._venue_clock.observe_date(self._feed.reply_date)
            return body
        self._client = self._client or self._new_client()
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                reply = await self._client.get(path, params=dict(query))
        except (httpx.HTTPError, SOCKSError, OSError) as error:
            raise TryAgainError(advice.network_failure(error)) from None
        self._venue_clock.observe_date(reply.headers.get("Date", ""))
        return self._body(reply, symbol)

    def _new_client(self) -> httpx.AsyncClient:
        headers = dict(self._feed.headers())
        try:
            return httpx.AsyncClient(
                base_url=self._feed.rest_url,
                headers=headers,
                timeout=None,
                verify=net.shared_tls_context(),
                proxy=net.proxy_for(self._feed.rest_url),
                trust_env=False,
            )
        except (ValueError, httpx.InvalidURL):
            raise InputError(advice.BAD_PROXY) from None

    def _pause_asked(self, reply: httpx.Response) -> float:
        if (seconds := retries.retry_after(reply.headers.get("Retry-After"))) is not None:
            return seconds
        if reset := retries.retry_after(reply.headers.get("X-RateLimit-Reset")):
            return min(reset - self._clock.now() / SECOND, 60.0)
        return _SHORTEST_BAN_SECONDS if reply.status_code == _BANNED else 0.0

    def _body(self, reply: httpx.Response, symbol: str) -> Any:
        status = reply.status_code
        if status in _RATE_LIMITED:
            raise RateLimitError(f"rate limit (HTTP {status})", self._pause_asked(reply))
        if status == advice.BLOCKED_REGION:
            raise advice.blocked_region(self._feed, self._feed.rest_url)
        try:
            body = orjson.loads(reply.content)
        except orjson.JSONDecodeError:
            body = None
        self._feed.check_reply(status, body, symbol)
        if status == 401:
            raise LoginRefusedError(f"{self._host} refused the credentials (HTTP 401)")
        if status >= 500 or status in _PASSING:
            raise TryAgainError(f"HTTP {status}")
        if reply.is_success and body is None:
            raise TryAgainError("the reply is not JSON")
        if not reply.is_success:
            raise RequestRefusedError(f"{self._host}: HTTP {status} {reply.text[:200]!r}")
        return body

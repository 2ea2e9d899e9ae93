"""A venue's REST side: paced, retried, and shared by its panels."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import cache, partial
from typing import Any

import httpx
import orjson

from craft_stream import net
from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.market.feed import Feed, Get, TryAgainError
from craft_stream.market.times import SECOND, from_datetime
from craft_stream.sources.live import retries
from craft_stream.sources.live.venues import hosts
from craft_stream.sources.live.venues.venue_clock import VenueClock

_ATTEMPTS = 5
_TIMEOUT_SECONDS = 15.0
_RATE_LIMITED = (418, 429)
_BANNED = 418
_SHORTEST_BAN_SECONDS = 120.0

logger = logging.getLogger(__name__)

# Reading the certificates holds up the loop, so it is done once for all venues.
_tls_context = cache(httpx.create_ssl_context)


class RestUnavailableError(Exception):
    """The request failed for now, and the stream has to do without it."""


class RestClient:
    def __init__(self, feed: Feed, clock: Clock, venue_clock: VenueClock) -> None:
        self._feed = feed
        self._clock = clock
        self._venue_clock = venue_clock
        self._host = hosts.host(feed.rest_url)
        self._client: httpx.AsyncClient | None = None
        self._turn = asyncio.Lock()
        self._not_before = 0.0

    def getter(self, symbol: str, patience: float) -> Get:
        """``patience`` is the longest, in seconds, that a request waits out a rate limit."""
        return partial(self._get, symbol, patience)

    async def close(self) -> None:
        if self._client:
            await self._client.aclose()

    async def _get(self, symbol: str, patience: float, path: str, query: Mapping[str, Any]) -> Any:
        backoff = retries.new_backoff()
        deadline = self._clock.monotonic() + patience
        failures = 0
        cause = "it has asked for a pause"
        while failures < _ATTEMPTS and await self._wait_for_turn(deadline):
            try:
                reply = await self._send(path, query)
                if reply.status_code not in _RATE_LIMITED:
                    return self._body(reply, symbol)
                pause = max(self._pause_asked(reply), backoff.next_delay())
                cause = f"rate limit (HTTP {reply.status_code})"
                logger.warning("%s: %s; no request for %.0f s.", self._host, cause, pause)
            except (httpx.HTTPError, TimeoutError, TryAgainError) as error:
                failures += 1
                cause = str(error) or type(error).__name__
                pause = backoff.next_delay()
            self._not_before = max(self._not_before, self._clock.monotonic() + pause)
        raise RestUnavailableError(f"{self._host}: {cause}")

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

    async def _send(self, path: str, query: Mapping[str, Any]) -> httpx.Response:
        self._client = self._client or httpx.AsyncClient(
            base_url=self._feed.rest_url,
            headers=dict(self._feed.headers()),
            timeout=None,
            verify=_tls_context(),
            trust_env=not net.bypasses_proxy(self._host),
        )
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            reply = await self._client.get(path, params=dict(query))
        with suppress(ValueError):
            date = parsedate_to_datetime(reply.headers.get("Date", ""))
            self._venue_clock.observe_roughly(from_datetime(date))
        return reply

    def _pause_asked(self, reply: httpx.Response) -> float:
        if (seconds := retries.retry_after(reply.headers.get("Retry-After"))) is not None:
            return seconds
        if reset := retries.retry_after(reply.headers.get("X-RateLimit-Reset")):
            return min(reset - self._clock.now() / SECOND, 60.0)
        return _SHORTEST_BAN_SECONDS if reply.status_code == _BANNED else 0.0

    def _body(self, reply: httpx.Response, symbol: str) -> Any:
        status = reply.status_code
        if status == hosts.BLOCKED_REGION:
            raise hosts.blocked_region(self._feed.rest_url)
        try:
            body = orjson.loads(reply.content)
        except orjson.JSONDecodeError:
            body = None
        self._feed.check_reply(status, body, symbol)
        if status == 401:
            raise InputError(f"{self._host} refused the credentials (HTTP 401)")
        if status >= 500 or (reply.is_success and body is None):
            raise TryAgainError(f"HTTP {status}" if status >= 500 else "the reply is not JSON")
        if not reply.is_success:
            raise RestUnavailableError(f"{self._host}: HTTP {status} {reply.text[:200]!r}")
        return body

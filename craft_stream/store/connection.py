"""Connecting to Redis, Valkey, a cluster of either, or the built-in server."""

import asyncio
import logging
import os
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from typing import Any
from urllib.parse import parse_qsl, quote, urlsplit

from redis import exceptions
from redis.asyncio import Redis, RedisCluster
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from craft_stream.errors import InputError, ServiceError
from craft_stream.net import extra_certificates
from craft_stream.store.settings import DEFAULT_STATE_DIR, StoreSettings

logger = logging.getLogger(__name__)

RedisClient = Any
"""An asyncio ``Redis`` or ``RedisCluster``: they have the same commands, but no common type."""

TIMEOUT_SECONDS = 5.0
_PATIENCE_SECONDS = 3.0
_LOADING_SECONDS = 300.0
_OLDEST_VERSION = 7
_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)
_FILE_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_BAD_URL = (
    "{} is not a URL such as redis://user:password@host:6379/0, rediss://host or "
    "unix:///path; percent-encode / ? # and @ in a password"
)


class RedisAway(ServiceError):
    """Redis did not answer, or cannot do its work just now. Trying again is safe."""


@contextmanager
def redis_errors() -> Iterator[None]:
    """Turn the client's failures into ``RedisAway``, or ``InputError`` where waiting is no use."""
    task = asyncio.current_task()
    cancels = task.cancelling() if task else 0
    try:
        yield
    except exceptions.NoPermissionError as error:
        raise InputError(f"Redis denies access: {error}") from None
    except _FAILURES as error:
        cause = str(error) or type(error).__name__
        if "WRONGTYPE" in cause:
            raise InputError("a craft:* key in Redis holds another program's data") from None
        if "ACL failure" in cause or "executing the script can't" in cause:
            raise InputError(f"Redis denies access: {cause}") from None
        raise RedisAway(f"Redis is not available: {cause}") from error
    finally:
        # The client sends under asyncio.wait_for, which in Python 3.11 can swallow a cancellation.
        if task and task.cancelling() > cancels:
            raise asyncio.CancelledError


def address(url: str, flag: str = "--redis") -> str:
    """The URL without its user, password and options, for messages."""
    try:
        parts = urlsplit(url)
        port = f":{parts.port}" if parts.port else ""
    except ValueError:
        raise InputError(_BAD_URL.format(flag)) from None
    if parts.scheme == "unix" and parts.path and not parts.hostname:
        return f"unix://{parts.path}"
    database = parts.path.strip("/") or "0"
    # A stray '@' after the host means a password was cut short, and would pass for the host.
    is_cut = "@" in parts.fragment or ("@" in parts.query and "=" not in parts.query)
    if parts.scheme not in ("redis", "rediss") or not parts.hostname:
        raise InputError(_BAD_URL.format(flag))
    if not database.isdecimal() or is_cut:
        raise InputError(_BAD_URL.format(flag))
    return f"{parts.scheme}://{parts.hostname}{port}"


def _trusting_certifi(url: str) -> str:
    if not url.startswith("rediss:") or "ssl_ca_" in url or not (path := extra_certificates()):
        return url
    return f"{url}{'&' if '?' in url else '?'}ssl_ca_certs={quote(path)}"


def _client(kind: Any, url: str) -> RedisClient:
    return kind.from_url(
        _trusting_certifi(url),
        protocol=2,
        socket_timeout=TIMEOUT_SECONDS,
        socket_connect_timeout=TIMEOUT_SECONDS,
        socket_read_size=2**18,
        max_connections=2**16,
        # One more try covers a pooled connection that died while idle. Callers own longer waits.
        retry=Retry(NoBackoff(), 1, supported_errors=(exceptions.ConnectionError,)),
    )


async def _greet(client: RedisClient, place: str) -> dict[bytes, Any]:
    """The server's HELLO, once it has started and loaded its data."""
    loop = asyncio.get_running_loop()
    started = loop.time()
    while True:
        try:
            await client.ping()
            reply = await client.execute_command("HELLO", 2)
            return dict(zip(reply[::2], reply[1::2], strict=True))
        except (exceptions.AuthenticationError, exceptions.NoPermissionError):
            raise InputError(
                f"Redis at {place} refused access; check the user and password in the URL"
            ) from None
        except (exceptions.ResponseError, exceptions.InvalidResponse) as error:
            raise InputError(f"{place} does not answer as Redis 7 does: {error}") from None
        except _FAILURES as error:
            is_loading = isinstance(error, exceptions.BusyLoadingError)
            if loop.time() - started > (_LOADING_SECONDS if is_loading else _PATIENCE_SECONDS):
                raise RedisAway(f"cannot reach Redis at {place}: {error}") from None
        await asyncio.sleep(0.1)


@asynccontextmanager
async def connect_url(url: str, flag: str = "--redis") -> AsyncIterator[RedisClient]:
    """A client that has had an answer from the server. A cluster is recognised by itself."""
    place = address(url, flag)
    for option, path in parse_qsl(urlsplit(url).query):
        if option in _FILE_OPTIONS and not os.access(path, os.R_OK):
            raise InputError(f"{flag}: cannot read {path}, its {option}")
    async with AsyncExitStack() as stack:
        try:
            client = _client(Redis, url)
            client.connection_pool.make_connection()
        except (TypeError, ValueError, exceptions.RedisError):
            raise InputError(f"{flag}: the URL has an unknown or invalid option") from None
        stack.push_async_callback(client.aclose)
        hello = await _greet(client, place)
        version = hello[b"version"].decode()
        if int(version.split(".")[0]) < _OLDEST_VERSION:
            raise InputError(f"Redis at {place} is version {version}; 7 or later is needed")
        if hello[b"mode"] == b"cluster":
            await client.aclose()
            with redis_errors():
                client = _client(RedisCluster, url)
                stack.push_async_callback(client.aclose)
                await client.initialize()
        yield client


async def _warn_of_eviction(client: RedisClient) -> None:
    with suppress(*_FAILURES):  # INFO may be denied to this user
        memory = await client.info("memory")
        if memory.get("maxmemory") and memory.get("maxmemory_policy") != "noeviction":
            logger.warning(
                "warning: when it is full, this Redis may evict a panel's keys; "
                "set its maxmemory-policy to noeviction"
            )


@asynccontextmanager
async def connect(
    settings: StoreSettings, *, temporary: bool = False
) -> AsyncIterator[RedisClient]:
    """Connect to where ``settings`` keep state, running the built-in server if need be.

    If they name no place, state is in the default folder, or with ``temporary`` nowhere lasting.
    """
    async with AsyncExitStack() as stack:
        url = settings.redis
        if url is None:
            if sys.platform == "win32":
                raise InputError("no built-in server exists for Windows; give --redis URL")
            from craft_stream.store.embedded import embedded_server

            folder = settings.state_dir or (None if temporary else DEFAULT_STATE_DIR)
            path = await stack.enter_async_context(embedded_server(folder))
            url = f"unix://{quote(str(path))}"
        client = await stack.enter_async_context(connect_url(url))
        await _warn_of_eviction(client)
        yield client

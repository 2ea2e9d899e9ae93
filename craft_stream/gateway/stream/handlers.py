"""Reading one client's requests and answering them, one at a time and in order."""

import asyncio
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import orjson
from pydantic import TypeAdapter, ValidationError

from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.portfolio_store import list_portfolios, with_held, write_portfolio
from craft_stream.gateway.refusal import Refusal, as_refusal
from craft_stream.gateway.stream.answers import answer, values_needed, within_limit
from craft_stream.gateway.stream.subscriber import Subscriber
from craft_stream.market.times import SECOND
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.protocol import limits
from craft_stream.protocol.positions import check_name
from craft_stream.protocol.requests import (
    Ack,
    GetStress,
    GetTrade,
    ListPortfolios,
    Question,
    RemovePortfolio,
    Request,
    RequestId,
    SetPortfolio,
    Start,
    Write,
    explain,
)
from craft_stream.store.connection import RedisAway

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast

_REQUEST: TypeAdapter[Request] = TypeAdapter(Request)
_REQUEST_ID: TypeAdapter[RequestId] = TypeAdapter(RequestId)
_VALUES_IN_FLIGHT = 5 * limits.SCENARIO_VALUES


class TokenBucket:
    """Allows ``REQUEST_BURST`` requests at once, and ``REQUESTS_PER_SECOND`` in the long run."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._tokens = float(limits.REQUEST_BURST)
        self._filled_at = clock.monotonic()

    def take(self) -> bool:
        now = self._clock.monotonic()
        earned = (now - self._filled_at) * limits.REQUESTS_PER_SECOND
        self._tokens = min(self._tokens + earned, limits.REQUEST_BURST)
        self._filled_at = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


class RequestHandler:
    def __init__(
        self, hub: Hub, subscriber: Subscriber, is_rate_limited: bool, why_read_only: str
    ) -> None:
        self._why_read_only = why_read_only
        self._hub = hub
        self._subscriber = subscriber
        self._channel = subscriber.channel
        self._max_bytes = subscriber.socket.max_bytes
        self._bucket = TokenBucket(hub.clock) if is_rate_limited else None

    async def serve(self) -> None:
        """Until the client closes."""
        async for data in self._subscriber.socket.connection:
            raw = None
            try:
                raw = _parse(data)
                await self._handle(raw)
            except (Refusal, InputError, RedisAway) as error:
                self._hub.counters.requests_refused += 1
                await self._send(as_refusal(error).message | {"id": _id_of(raw)})
                # A flood of bad requests then costs its sender time, and the loop next to none.
                await asyncio.sleep(0.1 / limits.REQUESTS_PER_SECOND)
            else:
                await asyncio.sleep(0)

    async def _handle(self, raw: Any) -> None:
        try:
            request = _REQUEST.validate_python(raw)
        except ValidationError as error:
            raise explain(error) from None
        if isinstance(request, Ack) and self._subscriber.acknowledge(request.seq):
            return
        if self._bucket and not self._bucket.take():
            raise Refusal(
                "rate_limited", f"more than {limits.REQUESTS_PER_SECOND} requests a second"
            )
        match request:
            case Start():
                self._subscriber.start()
            case SetPortfolio():
                await self._set_portfolio(request)
            case RemovePortfolio():
                await self._remove_portfolio(request)
            case Write():
                if self._why_read_only:
                    raise Refusal("forbidden", self._why_read_only)
                await self._send(await write_portfolio(self._hub, self._channel.panel, request))
            case ListPortfolios():
                listed = await list_portfolios(self._hub, self._channel.panel, request.name)
                await self._send(within_limit(listed | {"id": request.id}, self._max_bytes))
            case Question():
                await self._answer(request, request.type)

    async def _set_portfolio(self, request: SetPortfolio) -> None:
        subscriber = self._subscriber
        check_name(request.name)
        if len(subscriber.portfolios.keys() | {request.name}) > limits.PORTFOLIOS:
            raise Refusal("too_large", f"a connection may hold {limits.PORTFOLIOS} portfolios")
        with suppress(RedisAway):  # the next forecast says if the instruments are out of date
            await self._channel.read_portfolios()
        await self._check_positions(request)
        async with subscriber.sending:
            reply = self._confirmation(request)
            if forecast := await self._last_sent():
                own = {request.name: request}
                risk = (await self._hub.threads.per_bar(subscriber.measure, forecast, own))[
                    request.name
                ]
                reply |= {"seq": forecast.seq, "fresh": self._is_fresh(forecast.seq), "risk": risk}
            encoded = within_limit(reply, self._max_bytes)
            subscriber.portfolios[request.name] = request
            await self._send(encoded)

    async def _check_positions(self, request: SetPortfolio) -> None:
        """A symbol that has left an open universe may still be held. It is then unmeasurable."""
        channel = self._channel
        symbols = await channel.panel_symbols(request.positions)
        if not channel.health.status:
            return
        if channel.health.is_open:
            held = self._subscriber.portfolios.get(request.name)
            is_restored = held is None and self._subscriber.resumes
            symbols = with_held(symbols, request if is_restored else held)
        request.check(
            request.name, symbols, channel.health.horizons, channel.portfolios.instruments
        )

    async def _remove_portfolio(self, request: RemovePortfolio) -> None:
        async with self._subscriber.sending:
            if self._subscriber.portfolios.pop(request.name, None) is None:
                raise Refusal("not_found", f"this connection has no portfolio {request.name!r}")
            await self._send(self._confirmation(request))

    def _confirmation(self, request: SetPortfolio | RemovePortfolio) -> dict[str, Any]:
        unmeasured = {"seq": None, "fresh": False, "risk": None}
        return {"type": "portfolio", "id": request.id, "name": request.name, **unmeasured}

    async def _last_sent(self) -> "Forecast | None":
        if not (self._subscriber.forecasts_sent and self._subscriber.cursor):
            return None
        try:
            return await self._channel.forecast_at(self._subscriber.cursor)
        except (Refusal, RedisAway):
            return None  # the positions still count from the next forecast on

    async def _answer(self, question: Question, kind: str) -> None:
        hub = self._hub
        channel = self._channel
        if question.seq is None and channel.newest is None:
            raise Refusal("not_found", "there is no forecast yet")
        forecast = await channel.forecast_at(channel.seq if question.seq is None else question.seq)
        header = {
            "type": kind,
            "id": question.id,
            "panel": channel.panel,
            "seq": forecast.seq,
            "fresh": self._is_fresh(forecast.seq),
        }
        uses_portfolios = isinstance(question, GetStress | GetTrade)
        stored = await channel.read_portfolios() if uses_portfolios else PortfolioSet()
        needed = values_needed(question, forecast)
        if hub.scenario_values + needed > _VALUES_IN_FLIGHT:
            raise Refusal("unavailable", "the gateway is busy sending scenarios; try again")
        hub.scenario_values += needed
        try:
            own = self._subscriber.portfolios
            parts = answer(header, question, forecast, stored, own, self._max_bytes)
            while part := await hub.threads.on_request(next, parts, None):
                await self._send(part)
        finally:
            hub.scenario_values -= needed

    def _is_fresh(self, seq: int) -> bool:
        newest = self._channel.newest
        return bool(newest and newest.seq == seq and self._channel.health.is_fresh(newest, newest))

    async def _send(self, message: bytes | dict[str, Any]) -> None:
        await self._subscriber.socket.send(message, self._hub.settings.stall_timeout / SECOND)


def _parse(data: str | bytes) -> Any:
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError as error:
        raise InputError(f"a request is a JSON object: {error}") from None


def _id_of(raw: Any) -> int | str | None:
    try:
        return _REQUEST_ID.validate_python(raw["id"])
    except (TypeError, KeyError, ValidationError):
        return None

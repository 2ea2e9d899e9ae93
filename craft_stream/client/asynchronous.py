"""The asyncio client."""

import asyncio
import ssl
import time
import uuid
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any, Literal, Self, TypedDict, Unpack

from pydantic import BaseModel, ValidationError

from craft_stream.client.connect import DEFAULT_URL, GatewayAddress, GatewayError
from craft_stream.client.resuming import ResumingStream
from craft_stream.net import Backoff
from craft_stream.protocol.messages import (
    Analogs,
    Correlation,
    Correspondence,
    Error,
    ForecastMessage,
    Gap,
    LimitEvent,
    PortfolioAnswer,
    PortfolioList,
    Probability,
    Scenarios,
    Status,
    StoreAnswer,
    Stress,
    TradeRisk,
)
from craft_stream.protocol.requests import Section, SetPortfolio, Subscription, explain
from craft_stream.protocol.settings import WriteTokenSettings

_WRITE_SECONDS = 10.0
_FIRST_RETRY_SECONDS = 0.05
_LONGEST_RETRY_SECONDS = 1.0


class Disconnected(BaseModel):
    """Made by the client when it loses the gateway. It goes on trying to resume."""

    type: Literal["disconnected"]
    reason: str


Event = ForecastMessage | Status | Gap | LimitEvent | Error | Disconnected

_EVENTS: dict[str, type[Event]] = {
    "forecast": ForecastMessage,
    "status": Status,
    "heartbeat": Status,
    "gap": Gap,
    "limit": LimitEvent,
    "error": Error,
    "disconnected": Disconnected,
}


class Positions(TypedDict, total=False):
    weights: Mapping[str, float]
    quantities: Mapping[str, float]
    levels: Sequence[float]
    horizons: Sequence[int]
    currency: str | None
    instruments: Mapping[str, Mapping[str, Any]]
    limits: Sequence[Mapping[str, float]]
    max_stale_bars: int


class ClientOptions(TypedDict, total=False):
    panel: str | None
    after: int | None
    epoch: str | None
    symbols: Sequence[str]
    horizons: Sequence[int]
    sections: Sequence[Section]
    on_slow: Literal["close", "latest"]
    ack: bool
    """Acknowledge each forecast when the next event is asked for."""
    portfolios: Mapping[str, Positions]
    token: str | None
    write_token: str | None
    """Lets the client change stored portfolios. It serves for reading too."""
    tls: ssl.SSLContext | None
    give_up_after: float | None
    """Seconds of failing to reconnect after which to raise. Default: never."""


class AsyncClient:
    """``async with AsyncClient(url, panel=...) as client``, then iterate it, or ``forecasts()``.

    Iteration stops when the panel ends. Questions are about the last forecast that was yielded,
    unless they name a ``seq``.
    """

    def __init__(self, url: str = DEFAULT_URL, **options: Unpack[ClientOptions]) -> None:
        address = GatewayAddress(url)
        given = address.query | {key: value for key, value in options.items() if value is not None}
        portfolios: Any = given.pop("portfolios", {})
        token: Any = given.pop("token", None)
        tls: Any = given.pop("tls", None)
        give_up_after: Any = given.pop("give_up_after", None)
        write_token: Any = given.pop("write_token", None)
        WriteTokenSettings.parse({"token": token, "write_token": write_token})
        try:
            subscription = Subscription.model_validate(given)
        except ValidationError as error:
            raise explain(error) from None
        self._stream = ResumingStream(
            address, subscription, write_token or token, tls, give_up_after
        )
        self._stream.portfolios = {
            name: _portfolio_request(name, held) for name, held in portfolios.items()
        }
        self._acks = subscription.ack
        self._seq: int | None = None
        self._owes_ack = False

    async def __aenter__(self) -> Self:
        await self._stream.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stream.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        if self._owes_ack:
            self._owes_ack = False
            await self._stream.send({"type": "ack", "seq": self._seq})
        while message := await self._stream.next_event():
            if message["type"] not in _EVENTS:
                continue  # from a later release
            event = _EVENTS[message["type"]].model_validate(message)
            if isinstance(event, Error) and event.id in self._stream.portfolios:
                raise GatewayError(event.code, event.message)
            if isinstance(event, ForecastMessage):
                self._seq = event.seq
                self._owes_ack = self._acks
            return event
        raise StopAsyncIteration

    async def forecasts(self) -> AsyncIterator[ForecastMessage]:
        """Only the forecasts. Raises ``GatewayError`` rather than pass over a loss in silence."""
        async for event in self:
            if isinstance(event, ForecastMessage):
                yield event
            elif isinstance(event, Gap) and event.reason != "skipped":
                detail = f"after forecast {event.after} comes {event.next}"
                raise GatewayError(event.reason, f"the stream was {event.reason}: {detail}")
            elif isinstance(event, Error) and event.seq is not None:
                raise GatewayError(event.code, event.message)

    async def set_portfolio(self, name: str, **positions: Unpack[Positions]) -> PortfolioAnswer:
        """Add or replace a portfolio that only this client sees, and measure it at once."""
        request = _portfolio_request(name, positions)
        answer = await self._stream.ask(request)
        self._stream.portfolios[name] = request
        return PortfolioAnswer.model_validate(answer)

    async def remove_portfolio(self, name: str) -> None:
        await self._stream.ask({"type": "remove_portfolio", "name": name})
        self._stream.portfolios.pop(name, None)

    async def portfolios(self, name: str | None = None) -> PortfolioList:
        """The stored portfolios with their versions, or just the one named."""
        return PortfolioList.model_validate(
            await self._stream.ask({"type": "portfolios", "name": name})
        )

    async def store_portfolio(
        self, name: str, *, version: int = 0, **positions: Unpack[Positions]
    ) -> StoreAnswer:
        """Store a portfolio for everyone, in place of ``version``, which is 0 for a new one.

        If another version is stored by now, a ``GatewayError`` has the code ``conflict``.
        """
        request = _portfolio_request(name, positions)
        return await self._write(request | {"type": "store_portfolio", "version": version})

    async def delete_portfolio(self, name: str, *, version: int) -> StoreAnswer:
        return await self._write({"type": "delete_portfolio", "name": name, "version": version})

    async def stress(
        self,
        moves: Mapping[str, float],
        horizon: int = 1,
        *,
        symbols: Sequence[str] = (),
        horizons: Sequence[int] = (),
        portfolios: Sequence[str] | None = None,
        seq: int | None = None,
    ) -> Stress:
        """The forecast and the portfolios' risk, if these symbols have these returns."""
        asked = {"symbols": symbols, "horizons": list(horizons), "portfolios": portfolios}
        answer = await self._ask("stress", seq, moves=dict(moves), horizon=horizon, **asked)
        return Stress.model_validate(answer)

    async def trade(
        self,
        portfolio: str,
        *,
        weights: Mapping[str, float] | None = None,
        quantities: Mapping[str, float] | None = None,
        seq: int | None = None,
    ) -> TradeRisk:
        """What adding these amounts would do to a portfolio's risk. Nothing is changed."""
        given = {"weights": weights, "quantities": quantities}
        amounts = {kind: dict(held) for kind, held in given.items() if held is not None}
        return TradeRisk.model_validate(
            await self._ask("trade", seq, portfolio=portfolio, **amounts)
        )

    async def scenarios(
        self,
        count: int | None = None,
        *,
        seq: int | None = None,
        seed: int | None = None,
        values: Literal["returns", "prices"] = "returns",
        symbols: Sequence[str] = (),
        horizons: Sequence[int] = (),
    ) -> Scenarios:
        """``count`` seeded whole paths, or without it the full weighted set."""
        asked = {"count": count, "seed": seed, "symbols": symbols, "horizons": list(horizons)}
        return Scenarios.model_validate(await self._ask("scenarios", seq, values=values, **asked))

    async def analogs(
        self, count: int = 10, *, seq: int | None = None, symbols: Sequence[str] = ()
    ) -> Analogs:
        chosen = {"symbols": symbols} if symbols else {}  # an earlier gateway has no such field
        return Analogs.model_validate(await self._ask("analogs", seq, count=count, **chosen))

    async def correlation(
        self, horizon: int, *, seq: int | None = None, symbols: Sequence[str] = ()
    ) -> Correlation:
        answer = await self._ask("correlation", seq, horizon=horizon, symbols=symbols)
        return Correlation.model_validate(answer)

    async def probability(
        self,
        symbol: str,
        horizon: int,
        *,
        above: float | None = None,
        below: float | None = None,
        seq: int | None = None,
    ) -> Probability:
        asked = {"symbol": symbol, "horizon": horizon, "above": above, "below": below}
        return Probability.model_validate(await self._ask("probability", seq, **asked))

    async def correspondence(self, *, seq: int | None = None) -> Correspondence:
        return Correspondence.model_validate(await self._ask("correspondence", seq))

    async def _write(self, request: dict[str, Any]) -> StoreAnswer:
        """A write that failed may have been stored. Sent again under its id, it counts once."""
        request = request | {"write_id": uuid.uuid4().hex}
        backoff = Backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        deadline = time.monotonic() + _WRITE_SECONDS
        while True:
            try:
                return StoreAnswer.model_validate(await self._stream.ask(request))
            except GatewayError as error:
                if error.code != "unavailable":
                    raise
                if time.monotonic() > deadline:
                    doubt = "the change may have been stored, so look before you repeat it"
                    raise GatewayError(error.code, f"{error}; {doubt}") from None
            await asyncio.sleep(backoff.next_delay())

    async def _ask(self, kind: str, seq: int | None, **fields: Any) -> dict[str, Any]:
        return await self._stream.ask(
            {"type": kind, "seq": self._seq if seq is None else seq} | fields
        )


def _portfolio_request(name: str, positions: Positions) -> dict[str, Any]:
    try:
        request = SetPortfolio.model_validate({"type": "set_portfolio", "name": name, **positions})
    except ValidationError as error:
        raise explain(error) from None
    # A gateway of an earlier release refuses fields that it does not know.
    return request.model_dump(exclude_defaults=True)

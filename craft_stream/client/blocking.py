"""The blocking client: the asyncio one, on a thread of its own."""

import asyncio
import functools
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Concatenate, ParamSpec, Self, TypeVar, Unpack

from craft_stream.client.asynchronous import AsyncClient, ClientOptions, Event
from craft_stream.client.connect import DEFAULT_URL
from craft_stream.protocol.messages import ForecastMessage

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _blocking(
    method: Callable[Concatenate[AsyncClient, Arguments], Awaitable[Result]],
) -> Callable[Concatenate["Client", Arguments], Result]:
    @functools.wraps(method)
    def call(self: "Client", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return self._wait(lambda: method(self._client, *args, **kwargs))

    return call


class Client:
    """``with Client(url, panel=...) as client``: all of ``AsyncClient``, without ``await``."""

    def __init__(self, url: str = DEFAULT_URL, **options: Unpack[ClientOptions]) -> None:
        self._client = AsyncClient(url, **options)
        self._loop: asyncio.AbstractEventLoop | None = None

    def __enter__(self) -> Self:
        started = threading.Event()
        self._thread = threading.Thread(
            target=asyncio.run, args=(self._idle(started),), daemon=True
        )
        self._thread.start()
        started.wait()
        try:
            self._wait(self._client.__aenter__)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if (loop := self._loop) is None:
            return
        try:
            self._wait(self._client.__aexit__)
        finally:
            self._loop = None
            loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()

    def __iter__(self) -> Iterator[Event]:
        return self._each(self._client)

    def forecasts(self) -> Iterator[ForecastMessage]:
        return self._each(self._client.forecasts())

    set_portfolio = _blocking(AsyncClient.set_portfolio)
    remove_portfolio = _blocking(AsyncClient.remove_portfolio)
    portfolios = _blocking(AsyncClient.portfolios)
    store_portfolio = _blocking(AsyncClient.store_portfolio)
    delete_portfolio = _blocking(AsyncClient.delete_portfolio)
    stress = _blocking(AsyncClient.stress)
    trade = _blocking(AsyncClient.trade)
    scenarios = _blocking(AsyncClient.scenarios)
    analogs = _blocking(AsyncClient.analogs)
    correlation = _blocking(AsyncClient.correlation)
    probability = _blocking(AsyncClient.probability)
    correspondence = _blocking(AsyncClient.correspondence)

    async def _idle(self, started: threading.Event) -> None:
        self._loop = asyncio.get_running_loop()
        self._stop = asyncio.Event()
        started.set()
        await self._stop.wait()

    def _each(self, items: AsyncIterator[Result]) -> Iterator[Result]:
        while (item := self._wait(lambda: anext(items, None))) is not None:
            yield item

    def _wait(self, work: Callable[[], Awaitable[Result]]) -> Result:
        async def run() -> Result:
            return await work()

        if self._loop is None:
            raise RuntimeError("use the client inside `with Client(...) as client:`")
        future = asyncio.run_coroutine_threadsafe(run(), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C

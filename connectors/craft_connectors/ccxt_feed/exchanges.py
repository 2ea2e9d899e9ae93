"""What it takes to use ccxt: making an exchange, naming its markets, and reading its errors."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any
from urllib.parse import urlsplit

from craft_connectors.parsing import currency_pair
from craft_stream import net
from craft_stream.errors import InputError, ServiceError
from craft_stream.market.feed import (
    LoginRefusedError,
    RateLimitError,
    RequestRefusedError,
    TryAgainError,
    UnknownSymbolError,
)
from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.market.times import MILLISECOND

Exchange = Any
"""An instance of a class in ``ccxt.pro``."""

TRADES_CACHED = 20_000
_RATE_LIMIT_PAUSE_SECONDS = 10.0
_BINANCE_STREAMS = 1024
_ORIGIN = re.compile(r"^(ws|http)s?://[^/]+")
_BLOCKED_REGION = re.compile(r"\b451(?: Unavailable|, message)|restricted location|your country")


def exchange_class(name: str) -> type[Exchange]:
    if not name:  # before the import, which takes seconds
        raise InputError("--feed ccxt needs an exchange; try ccxt:okx or ccxt:bybit")
    try:
        import ccxt.pro
    except ImportError:
        raise InputError("--feed ccxt:EXCHANGE needs ccxt: install craft-stream[ccxt]") from None
    if name not in ccxt.pro.exchanges:
        close = get_close_matches(name, ccxt.pro.exchanges, n=1)
        hint = f"did you mean ccxt:{close[0]}?" if close else "try ccxt:okx or ccxt:bybit"
        raise InputError(f"--feed: ccxt streams from no exchange named {name!r}; {hint}")
    return getattr(ccxt.pro, name)


def first_address(exchange: Exchange, protocol: str) -> str:
    """The scheme and host of the exchange's first "ws" or "http" address."""

    def origins(urls: Any) -> Iterator[str]:
        if isinstance(urls, dict):
            for inner in urls.values():
                yield from origins(inner)
        elif isinstance(urls, str) and urls.startswith(protocol) and (found := _ORIGIN.match(urls)):
            yield exchange.implode_hostname(found[0])

    return next(origins(exchange.urls["api"]), "")


def new_exchange(kind: type[Exchange], feed_url: str, rest_url: str) -> Exchange:
    """An exchange has many addresses. If one of these two is new, it takes over all of its kind."""
    exchange = kind({"options": {"tradesLimit": TRADES_CACHED}})
    exchange.ssl_context = net.shared_tls_context()
    exchange.timeout_on_exit = 0
    if exchange.id.startswith("binance"):
        _tune_binance(exchange.options)
    for protocol, url in (("ws", feed_url), ("http", rest_url)):
        if url != first_address(exchange, protocol):
            exchange.urls["api"] = _redirected(exchange.urls["api"], protocol, url.rstrip("/"))
    if proxy := net.proxy_for(rest_url):
        setattr(exchange, "socksProxy" if proxy.startswith("socks") else "httpsProxy", proxy)
    if proxy := net.proxy_for(feed_url):
        setattr(exchange, "wsSocksProxy" if proxy.startswith("socks") else "wssProxy", proxy)
    return exchange


def _tune_binance(options: dict[str, Any]) -> None:
    # Its REST has aggregated trades, so its stream should too.
    for method in ("watchTrades", "watchTradesForSymbols"):
        options[method] = {"name": "aggTrade"}
    # On a socket each, one symbol's trades could fall behind the others' and be late.
    options["streamLimits"] = dict.fromkeys(options["streamLimits"], 1)
    options["subscriptionLimitByStream"] = dict.fromkeys(options["streamLimits"], _BINANCE_STREAMS)


def _redirected(urls: Any, protocol: str, target: str) -> Any:
    if isinstance(urls, dict):
        return {key: _redirected(inner, protocol, target) for key, inner in urls.items()}
    if isinstance(urls, str) and urls.startswith(protocol):
        return target if urlsplit(target).path else target + _ORIGIN.sub("", urls)
    return urls


def find_market(exchange: Exchange, symbol: str) -> Mapping[str, Any]:
    """By ccxt's name or the exchange's. A bare pair is spot, or else the linear perpetual."""
    markets = exchange.markets
    pair = currency_pair(symbol, "/")
    by_id = exchange.markets_by_id.get(symbol) or [None]
    perpetual = f"{pair}:{pair.rpartition('/')[2]}"
    if market := markets.get(symbol) or markets.get(pair) or by_id[0] or markets.get(perpetual):
        return market
    raise UnknownSymbolError(exchange.name, symbol)


def to_trade(symbol: str, market: Mapping[str, Any], row: Mapping[str, Any]) -> Trade:
    """Its size is in the base currency, as candles' volumes are, and not in contracts."""
    price = float(row["price"])
    size = float(row["amount"] or 0) * (market.get("contractSize") or 1)
    if market.get("inverse") and price:
        size /= price
    digits = str(row["id"])
    number = int(digits) % 2**63 if digits.isdecimal() else NO_ID
    return Trade(symbol, int(row["timestamp"]) * MILLISECOND, price, size, number)


@contextmanager
def plain_errors(exchange: Exchange, symbol: str = "") -> Iterator[None]:
    import ccxt

    try:
        yield
    except ccxt.BaseError as error:
        # ccxt's text holds the URL, which may hold a secret.
        said = re.sub(r"\w+://\S+", "...", f"{error} {error.__cause__ or ''}").strip()
        cause = f"{type(error).__name__}: {said[:200]}"
        if isinstance(error, ccxt.RestrictedLocation) or _BLOCKED_REGION.search(said):
            raise ServiceError(
                f"{exchange.name} does not serve this machine's region. Try another feed: "
                "--feed coinbase and --feed kraken serve the US."
            ) from None
        if isinstance(error, ccxt.BadSymbol) and symbol:
            raise UnknownSymbolError(exchange.name, symbol) from None
        if isinstance(error, ccxt.DDoSProtection | ccxt.RateLimitExceeded):
            raise RateLimitError(cause, _pause_asked(exchange)) from None
        if isinstance(error, ccxt.AuthenticationError):
            raise LoginRefusedError(f"{cause}; only public market data is supported") from None
        if isinstance(error, ccxt.BadRequest | ccxt.NotSupported | ccxt.ArgumentsRequired):
            raise RequestRefusedError(cause) from None
        raise TryAgainError(cause) from None
    except Exception as error:  # ccxt lets through those of a proxy, or of a malformed reply
        raise TryAgainError(f"ccxt raised {type(error).__name__}") from None


def last_header(exchange: Exchange, name: str) -> str:
    headers = exchange.last_response_headers or {}
    return next((value for key, value in headers.items() if key.lower() == name), "")


def _pause_asked(exchange: Exchange) -> float:
    seconds = last_header(exchange, "retry-after")
    return float(seconds) if seconds.isdecimal() else _RATE_LIMIT_PAUSE_SECONDS

"""Exchanges on loopback, as ccxt sees them.

The frames of OKX and Binance futures take their shape from captures. Their REST replies, and all
of Bybit, follow the shapes that ccxt documents.
"""

import json
from hashlib import md5

from craft_stream.market.times import MILLISECOND, MINUTE
from craft_stream.settings import parse_duration
from tests.support.venues import Binance, MockVenue


class Exchange(MockVenue):
    """``pair`` holds the exchange's own names, which ccxt is left to recognise."""

    recent_trades = 500
    inactive = ()

    def kind_of(self, path):
        if "instruments" in path or "exchangeInfo" in path:
            return "markets"
        return "trades" if "trade" in path.lower() else "candles"

    def recent(self, symbol):
        return self.past(symbol)[-self.recent_trades :]

    def candles_from(self, symbol, size, first_millisecond, limit):
        rows = [(t // MILLISECOND, *values) for t, *values, _ in self.candles(symbol, size)]
        return [list(map(str, row)) for row in rows if row[0] >= first_millisecond][:limit]


class Okx(Exchange):
    """Perpetual swaps, whose trades are sized in contracts."""

    name, capture, marker = "ccxt:okx", "okx_trades_2022.jsonl", '"tradeId"'
    pair = ("BTC-USDT-SWAP", "ETH-USDT-SWAP")
    contract = 0.25

    def reply(self, message, symbols):
        for topic in message["args"]:
            symbols.add(topic["instId"])
            yield {"event": "subscribe", "arg": topic}

    def _row(self, t):
        row = {"instId": t.symbol, "tradeId": t.id, "px": t.price, "sz": t.size / self.contract}
        row["ts"] = t.time // MILLISECOND
        return self.template["data"][0] | {key: str(value) for key, value in row.items()}

    def frames(self, trades):
        for t in trades:
            yield {"arg": self.template["arg"] | {"instId": t.symbol}, "data": [self._row(t)]}

    def _market(self, symbol):
        base = symbol.split("-")[0]
        names = {"instId": symbol, "instType": "SWAP", "uly": f"{base}-USDT", "settleCcy": "USDT"}
        sizes = {"ctVal": str(self.contract), "ctValCcy": base, "lotSz": "1", "tickSz": "0.001"}
        state = "suspend" if symbol in self.inactive else "live"
        return names | sizes | {"ctType": "linear", "state": state}

    def rest(self, kind, path, query, headers):
        if kind == "markets":
            data = map(self._market, self.symbols if query["instType"] == "SWAP" else [])
        elif kind == "trades":
            data = map(self._row, self.recent(query["instId"])[::-1])
        else:
            size = parse_duration(query["bar"].removesuffix("utc"))
            rows = self.candles_from(query["instId"], size, int(query["before"]) + 1, 300)
            rows = [row for row in rows if int(row[0]) < int(query["after"])]
            data = [[*row[:5], "0", row[5], "0", "1"] for row in rows[::-1]]
        return 200, {"code": "0", "msg": "", "data": list(data)}


class BinanceFutures(Exchange, Binance):
    name, capture, path = "ccxt:binanceusdm", "binance_futures_aggtrade_2021.jsonl", ""

    def frames(self, trades):
        return (frame["data"] for frame in super().frames(trades))

    def _market(self, symbol):
        names = {"symbol": symbol, "baseAsset": symbol[:3], "quoteAsset": "USDT"}
        terms = {"marginAsset": "USDT", "contractType": "PERPETUAL", "status": "TRADING"}
        return names | terms | {"filters": []}

    def rest(self, kind, path, query, headers):
        if kind == "markets":
            return 200, {"symbols": list(map(self._market, self.symbols))}
        if kind == "trades" and "startTime" not in query:
            return 200, list(map(self._row, self.recent(query["symbol"])))
        limit = {"limit": self.recent_trades} if kind == "trades" else {}
        return super().rest(kind, path, {"endTime": 2**42} | query | limit, headers)


class Bybit(Exchange):
    """Its trade ids are not numbers, and differ between the stream and REST."""

    name, capture, marker = "ccxt:bybit", Okx.capture, Okx.marker
    pair = ("BTCUSDT", "ETHUSDT")

    def reply(self, message, symbols):
        symbols |= {topic.removeprefix("publicTrade.") for topic in message["args"]}
        yield {"success": True, "ret_msg": "subscribe", "op": "subscribe"}

    def frames(self, trades):
        for t in trades:
            number = md5(json.dumps(t).encode()).hexdigest()
            row = {"T": t.time // MILLISECOND, "s": t.symbol, "S": "Buy", "i": number}
            data = [row | {"v": str(t.size), "p": str(t.price)}]
            yield {"topic": f"publicTrade.{t.symbol}", "type": "snapshot", "data": data}

    def _market(self, symbol):
        names = {"symbol": symbol, "baseCoin": symbol[:3], "quoteCoin": "USDT"}
        return names | {"status": "Trading", "lotSizeFilter": {}, "priceFilter": {}}

    def _row(self, t):
        row = {"execId": f"x{t.id}", "symbol": t.symbol, "price": t.price, "size": t.size}
        return {key: str(value) for key, value in (row | {"time": t.time // MILLISECOND}).items()}

    def rest(self, kind, path, query, headers):
        if kind == "markets":
            rows = map(self._market, self.symbols if query["category"] == "spot" else [])
        elif kind == "trades":
            rows = map(self._row, self.recent(query["symbol"])[::-1])
        else:
            size = int(query["interval"]) * MINUTE
            rows = self.candles_from(query["symbol"], size, int(query["start"]), 1000)[::-1]
        return 200, {"retCode": 0, "retMsg": "OK", "result": {"list": list(rows)}}


EXCHANGES = (Okx, BinanceFutures, Bybit)

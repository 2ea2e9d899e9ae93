"""The four venues on loopback, websocket and REST. Frames take their shape from the captures."""

import asyncio
import json
import time
from collections import Counter
from contextlib import suppress
from datetime import datetime
from email.utils import formatdate
from urllib.parse import parse_qsl, urlsplit

import numpy as np
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from craft_stream.market.ticks import Trade
from craft_stream.market.times import (
    MILLISECOND,
    MINUTE,
    SECOND,
    format_time,
    from_datetime,
)
from craft_stream.settings import parse_duration

START = from_datetime(datetime(2026, 2, 3, 14, 30))


def make_tape(symbols, minutes, *, start=START, every=4 * SECOND, seed=0):
    """A random walk a symbol, on whole milliseconds, with ids that rise by one."""
    rng, tape = np.random.default_rng(seed), []
    for symbol in symbols:
        count = minutes * MINUTE // every
        times = start + np.sort(rng.integers(0, minutes * 60_000, count)) * MILLISECOND
        prices = np.round(100 * np.exp(np.cumsum(rng.normal(0, 3e-4, count))), 3)
        rows = zip(times.tolist(), prices.tolist(), rng.integers(1, 9, count).tolist(), strict=True)
        tape += [Trade(symbol, t, p, float(s), 1000 + i) for i, (t, p, s) in enumerate(rows)]
    return sorted(tape, key=lambda trade: trade.time)


def at(minutes):
    return START + round(minutes * 60) * SECOND


def mock(kind, shared, minutes=75, now=60.5, **tape):
    """A venue that trades its usual pair, with an hour behind it."""
    return kind(shared, make_tape(kind.pair, minutes, **tape), at(now))


def _time(text):
    return from_datetime(datetime.fromisoformat(text))


class MockVenue:
    """Its clock stands still at ``now`` until ``play`` moves it."""

    capture = marker = path = ""
    fills_quiet_candles = True
    tls = None

    def __init__(self, shared, tape, now):
        self.tape, self.now = tape, now
        self.symbols = {trade.symbol for trade in tape}
        self.lines = (shared / "feeds" / self.capture).read_text().splitlines()
        self.template = json.loads(next(line for line in self.lines if self.marker in line))
        self.clients = {}
        self.connections = 0
        self.requests = []
        self.refusals = []
        """(status, headers) for the next REST requests."""
        self.broken = Counter()
        """A status for every request of a kind: "socket", "candles" or "trades"."""
        self.hangs_up = 0
        self.missing_candles = range(0)
        self._candles = {}

    async def __aenter__(self):
        self._server = await serve(
            self._serve, "127.0.0.1", 0, process_request=self._answer, ssl=self.tls
        )
        port = self._server.sockets[0].getsockname()[1]
        secure = "s" if self.tls else ""
        self.urls = {
            "feed_url": f"ws{secure}://127.0.0.1:{port}{self.path}",
            "rest_url": f"http{secure}://127.0.0.1:{port}",
        }
        return self

    async def __aexit__(self, *_):
        self.drop()
        self._server.close()
        await self._server.wait_closed()

    def skip(self, until):
        """Time passes and the stream sends nothing. Gives the trades that it owes."""
        trades = [trade for trade in self.tape if self.now <= trade.time < until]
        self.now = until
        return trades

    async def play(self, until):
        await self.send(self.skip(until))

    async def send(self, trades):
        for socket, symbols in list(self.clients.items()):
            for frame in self.frames([trade for trade in trades if trade.symbol in symbols]):
                with suppress(ConnectionClosed):
                    await socket.send(json.dumps(frame))

    async def send_raw(self, frame):
        for socket in list(self.clients):
            with suppress(ConnectionClosed):
                await socket.send(frame)

    async def wait_until_received(self):
        for socket in list(self.clients):
            await (await socket.ping())

    def drop(self):
        """Cuts the connections with no close frame, which a client sees as code 1006."""
        for socket in self.clients:
            socket.transport.close()
        self.clients.clear()

    def forget_subscription(self, *symbols):
        """The socket stays open, and answers pings."""
        for subscribed in self.clients.values():
            subscribed -= set(symbols)

    def delist(self, symbol, since):
        self.tape = [t for t in self.tape if t.symbol != symbol or t.time < since]
        self.symbols.remove(symbol)

    def subscribed(self):
        return set().union(*self.clients.values())

    def past(self, symbol):
        return [t for t in self.tape if t.symbol == symbol and t.time < self.now]

    def candles(self, symbol, size):
        """(start, open, high, low, close, volume, count), the unfinished one included."""
        if (key := (symbol, size, self.now)) not in self._candles:
            self._candles[key] = self._make_candles(symbol, size)
        return [row for row in self._candles[key] if row[0] not in self.missing_candles]

    def _make_candles(self, symbol, size):
        groups, rows = {}, []
        for trade in self.past(symbol):
            groups.setdefault(trade.time // size * size, []).append(trade)
        for start in range(min(groups, default=self.now + 1), self.now + 1, size):
            if trades := groups.get(start):
                p, volume = [t.price for t in trades], sum(t.size for t in trades)
                rows.append((start, p[0], max(p), min(p), p[-1], volume, len(p)))
            elif self.fills_quiet_candles:
                rows.append((start, *[rows[-1][4]] * 4, 0.0, 0))
        return rows

    async def _serve(self, socket):
        self.connections += 1
        if self.hangs_up:
            self.hangs_up -= 1
            return
        symbols = self.clients[socket] = set()
        try:
            for frame in self.greeting():
                await socket.send(json.dumps(frame))
            async for message in socket:
                for frame in self.reply(json.loads(message), symbols):
                    await socket.send(json.dumps(frame))
        except ConnectionClosed:
            pass
        finally:
            self.clients.pop(socket, None)

    def greeting(self):
        return []

    def kind_of(self, path):
        return "trades" if path.lower().endswith("trades") else "candles"

    def _answer(self, connection, request):
        url = urlsplit(request.path)
        kind = self.kind_of(url.path)
        if "Upgrade" in request.headers:
            status = self.broken["socket"]
            return connection.respond(status, "") if status else None
        query, headers = dict(parse_qsl(url.query)), {}
        self.requests.append((kind, query, asyncio.get_running_loop().time()))
        if self.refusals or self.broken[kind]:
            status, headers = self.refusals.pop(0) if self.refusals else (self.broken[kind], {})
            body = {}
        else:
            status, body = self.rest(kind, url.path, query, request.headers)
        response = connection.respond(status, json.dumps(body))
        del response.headers["Date"]
        response.headers.update(headers | {"Date": formatdate(self.now / SECOND, usegmt=True)})
        return response


class Binance(MockVenue):
    name, capture, marker, path = "binance", "binance_aggtrade_2021.jsonl", "@aggTrade", "/stream"
    pair = ("BTCUSDT", "ETHUSDT")

    def reply(self, message, symbols):
        if any("$" in name for name in message["params"]):
            yield {"code": 2, "msg": "Invalid request: invalid stream"}
            return
        symbols |= {name.removesuffix("@aggTrade").upper() for name in message["params"]}
        yield {"result": None, "id": message["id"]}

    def _row(self, t):
        return {"a": t.id, "p": str(t.price), "q": str(t.size), "T": t.time // MILLISECOND}

    def frames(self, trades):
        for t in trades:
            data = self.template["data"] | self._row(t) | {"s": t.symbol}
            yield {"stream": f"{t.symbol.lower()}@aggTrade", "data": data}

    def rest(self, kind, path, query, headers):
        symbol, limit = query["symbol"], min(int(query.get("limit", 500)), 1000)
        if symbol not in self.symbols:
            return 400, {"code": -1121, "msg": "Invalid symbol."}
        start, first = int(query.get("startTime", 0)) * MILLISECOND, int(query.get("fromId", 0))
        if kind == "trades":
            rows = [self._row(t) for t in self.past(symbol) if t.time >= start and t.id >= first]
            return 200, rows[:limit]
        size, end = parse_duration(query["interval"]), int(query["endTime"]) * MILLISECOND
        rows = [
            [t // MILLISECOND, *map(str, values), (t + size) // MILLISECOND - 1, "0", count]
            for t, *values, count in self.candles(symbol, size)
            if start <= t <= end
        ]
        return 200, rows[:limit]


class Coinbase(MockVenue):
    name, capture, marker = "coinbase", "coinbase_matches_2026.jsonl", '"type":"match"'
    pair = ("BTC-USD", "ETH-USD")
    fills_quiet_candles = False
    lag = 2 * MINUTE
    refusal = "is not a valid product"

    def reply(self, message, symbols):
        products = message["product_ids"]
        if unknown := sorted(set(products) - self.symbols):
            reason = f"{unknown[0]} {self.refusal}"
            yield {"type": "error", "message": "Failed to subscribe", "reason": reason}
            return
        symbols |= set(products)
        yield json.loads(self.lines[0])
        for frame in self.frames(t for product in products for t in self.past(product)[-1:]):
            yield frame | {"type": "last_match"}

    async def heartbeat(self):
        template = json.loads(next(line for line in self.lines if "last_trade_id" in line))
        for symbol in sorted(self.subscribed()):
            beat = {"product_id": symbol, "last_trade_id": self.past(symbol)[-1].id}
            await self.send_raw(json.dumps(template | beat | {"time": format_time(self.now)}))

    def _row(self, t):
        row = {"trade_id": t.id, "price": str(t.price), "size": str(t.size)}
        return row | {"time": format_time(t.time)}

    def frames(self, trades):
        return (self.template | self._row(t) | {"product_id": t.symbol} for t in trades)

    def rest(self, kind, path, query, headers):
        symbol = path.split("/")[2]
        if symbol not in self.symbols:
            return 404, {"message": "NotFound"}
        if kind == "trades":
            older = [t for t in self.past(symbol) if t.id < int(query.get("after", 2**62))]
            return 200, [self._row(t) for t in older[::-1][:100]]
        size = int(query["granularity"]) * SECOND
        start, end = _time(query["start"]), _time(query["end"])
        if end - start > 300 * size:
            return 400, {"message": "granularity too small for the requested time range"}
        return 200, [
            [t // SECOND, low, high, first, close, volume]
            for t, first, high, low, close, volume, _ in self.candles(symbol, size)[::-1]
            if start - size <= t <= min(end, self.now - self.lag)
        ]


class Kraken(MockVenue):
    name, capture, marker, path = "kraken", "kraken_v2_trade_2026.jsonl", '"trade_id"', "/v2"
    pair = ("BTC/USD", "ETH/USD")
    depth = 720
    system = "online"

    def greeting(self):
        return [json.loads(self.lines[0].replace("online", self.system))]

    def reply(self, message, symbols):
        assert message["params"]["snapshot"] is False
        for symbol in message["params"]["symbol"]:
            if symbol in self.symbols:
                symbols.add(symbol)
                yield json.loads(self.lines[3])
            else:
                error = f"Currency pair not supported {symbol}"
                yield {"error": error, "method": "subscribe", "success": False, "symbol": symbol}

    def frames(self, trades):
        rows = [
            self.template["data"][0]
            | {"symbol": t.symbol, "price": t.price, "qty": t.size, "trade_id": t.id}
            | {"timestamp": format_time(t.time)}
            for t in trades
        ]
        return (self.template | {"data": rows[i : i + 3]} for i in range(0, len(rows), 3))

    def rest(self, kind, path, query, headers):
        names = {s.replace("/", "").replace("BTC", "XBT"): s for s in self.symbols}
        if not (symbol := names.get(query["pair"])):
            return 200, {"error": ["EQuery:Unknown asset pair"]}
        if kind == "trades":
            trades = [t for t in self.past(symbol) if t.time > int(query["since"])][:1000]
            rows = [
                [str(t.price), str(t.size), t.time / SECOND, "b", "l", "", t.id] for t in trades
            ]
            last = str(trades[-1].time) if trades else query["since"]
        else:
            candles = self.candles(symbol, int(query["interval"]) * MINUTE)[-self.depth - 1 :]
            rows = [
                [t // SECOND, *map(str, prices), "0.0", str(volume), count]
                for t, *prices, volume, count in candles
                if t > int(query["since"]) * SECOND
            ]
            last = candles[-2][0] // SECOND
        return 200, {"error": [], "result": {f"X{query['pair']}": rows, "last": last}}


class Alpaca(MockVenue):
    name, capture, marker, path = "alpaca", "alpaca_ws_documented.jsonl", '"T":"t"', "/v2/iex"
    pair = ("AAPL", "BRK.B")
    fills_quiet_candles = False
    keys = ("the-key", "the-secret")
    symbol_limit = 30
    splits = ()
    """Each is (symbol, ex-date, new shares per old one). The tape is as traded."""

    def kind_of(self, path):
        return "actions" if path == "/v1/corporate-actions" else super().kind_of(path)

    def _actions(self, query):
        rows = [
            {
                "symbol": symbol,
                "new_rate": ratio,
                "old_rate": 1,
                "ex_date": day,
                "process_date": day,
            }
            for symbol, day, ratio in self.splits
            if symbol in query["symbols"].split(",") and query["start"] <= day <= query["end"]
        ]
        first = int(query.get("page_token", 0))
        page = {"forward_splits": rows[first : first + 1]} if rows else {}
        token = str(first + 1) if rows[first + 1 :] else None
        return 200, {"corporate_actions": page, "next_page_token": token}

    def _adjusted(self, symbol, row):
        for own, day, ratio in self.splits:
            if own == symbol and _time(row["t"]) < _time(f"{day}T05:00Z") <= self.now:
                row = row | {field: row[field] / ratio for field in "ohlc"}
        return row

    def _documented(self, text):
        return json.loads(next(line for line in self.lines if text in line))

    def greeting(self):
        return [self._documented('"connected"' if len(self.clients) == 1 else "406")]

    def reply(self, message, symbols):
        if message["action"] == "auth":
            self._logged_in = (message["key"], message["secret"]) == self.keys
            yield self._documented('"authenticated"' if self._logged_in else "402")
        elif not self._logged_in:
            yield self._documented("401")
        elif any("$" in symbol for symbol in message["trades"]):
            yield self._documented("400")
        elif len(symbols | set(message["trades"])) > self.symbol_limit:
            yield self._documented("405")
        else:
            symbols |= set(message["trades"])
            yield [{"T": "subscription", "trades": sorted(symbols)}]

    def _row(self, t):
        return {
            "i": t.id,
            "x": "V",
            "p": t.price,
            "s": t.size,
            "t": format_time(t.time),
            "c": ["@"],
        }

    def frames(self, trades):
        rows = [self.template[0] | self._row(t) | {"S": t.symbol} for t in trades]
        return (rows[i : i + 5] for i in range(0, len(rows), 5))

    def rest(self, kind, path, query, headers):
        if (headers.get("APCA-API-KEY-ID"), headers.get("APCA-API-SECRET-KEY")) != self.keys:
            return 403, {"message": "forbidden."}
        if kind == "actions":
            return self._actions(query)
        tape = query.get("feed", "sip")
        if tape not in ("iex", "sip", "otc", "boats"):
            return 400, {"message": f"invalid feed: {tape}"}
        if tape != "iex" and _time(query["end"]) > time.time_ns() - 15 * MINUTE:
            return 403, {"message": "subscription does not permit querying recent SIP data"}
        symbol, start, end = query["symbols"], _time(query["start"]), _time(query["end"])
        if kind == "trades":
            rows = [self._row(t) for t in self.past(symbol) if start <= t.time <= end]
        else:
            frame = query["timeframe"]
            size = parse_duration(frame.replace("Min", "m").replace("our", "").replace("ay", ""))
            rows = [
                dict(zip("tohlcvn", (format_time(t), *values), strict=True))
                for t, *values in self.candles(symbol, size)
                if start <= t <= end
            ]
            if query.get("adjustment", "raw") != "raw":
                rows = [self._adjusted(symbol, row) for row in rows]
        first = int(query.get("page_token", 0))
        page = {symbol: rows[first : first + 100]} if rows else {}
        token = str(first + 100) if first + 100 < len(rows) else None
        return 200, {path.rpartition("/")[2]: page, "next_page_token": token}


VENUES = (Binance, Coinbase, Kraken, Alpaca)

"""The parsers, against real captures and replies."""

import asyncio
import json

import numpy as np
import pytest

from craft_stream.files.history import read_history
from craft_stream.market.builder import BarBuilder
from craft_stream.market.candles import bars_from_candles
from craft_stream.market.feed import Candle, load_feed
from craft_stream.market.frames import FrameReader
from craft_stream.market.settings import BarSettings
from craft_stream.market.ticks import NO_ID, Ticks, Trade
from craft_stream.market.times import DAY, HOUR, MILLISECOND, MINUTE, SECOND, format_time
from craft_stream.market.watermark import NEVER
from tests.support.venues import Binance, at, mock


def lines(shared, name):
    return (shared / "feeds" / name).read_text().splitlines()


def read(name, frames):
    reader = FrameReader(name)
    frames = [frame if isinstance(frame, str) else json.dumps(frame) for frame in frames]
    return [trade for batch in reader.read(frames) for trade in batch], reader.counters


def replies(*bodies):
    queue = list(bodies)

    async def get(path, query):
        return queue.pop(0) if queue else []

    return get


def bars_of(trades, **settings):
    builder = BarBuilder(1, MINUTE, BarSettings.parse(settings))
    return builder.add(Ticks.from_trades(trades, {trades[0].symbol: 0})) + builder.finish()


@pytest.mark.parametrize(
    ("name", "capture", "count", "first"),
    [
        (
            "binance",
            "binance_trade_2026",
            225,
            ("BTCUSDT", "2026-07-07T22:59:17.897000Z", 63551.02),
        ),
        (
            "binance",
            "binance_aggtrade_2021",
            1100,
            ("BTCUSDT", "2021-04-04T20:03:11.314000Z", 58001.03),
        ),
        (
            "coinbase",
            "coinbase_matches_2026",
            259,
            ("BTC-USD", "2026-07-07T22:58:17.164892Z", 63514.6),
        ),
        ("kraken", "kraken_v2_trade_2026", 13, ("ETH/USD", "2026-07-07T23:00:04.585581Z", 1774.14)),
    ],
)
def test_a_capture_gives_its_trades_once_even_when_sent_twice(shared, name, capture, count, first):
    trades, counters = read(name, 2 * lines(shared, f"{capture}.jsonl"))
    assert len(trades) == count
    assert (trades[0].symbol, format_time(trades[0].time), trades[0].price) == first
    assert counters == {"bad_frame": 0, "duplicate": count, "missed_trades": 0}


def test_an_outage_in_a_file_of_frames_is_a_gap_and_makes_no_flat_bars(shared, tmp_path):
    venue = mock(Binance, shared, 12)
    kept = [trade for trade in venue.tape if not at(3.5) < trade.time < at(8.2)]
    (path := tmp_path / "frames.jsonl").write_text("\n".join(map(json.dumps, venue.frames(kept))))
    history = read_history(path, bar="1m")
    assert [bar.time for bar in history] == [at(m) for m in (1, 2, 3, 4, 9, 10, 11, 12)]
    assert [bar.time for bar in history if bar.after_gap] == [at(9)]
    assert history.counters["missed_trades"] == len(venue.tape) - len(kept)


def test_a_frame_of_several_trades_loses_none_even_to_a_bad_neighbour(shared):
    frames = map(json.loads, lines(shared, "kraken_v2_trade_2026.jsonl"))
    rows = [row for frame in frames if frame.get("channel") == "trade" for row in frame["data"]]
    frame = {"channel": "trade", "type": "update", "data": [{"price": None}, *rows]}
    trades, counters = read("kraken", [frame])
    assert [trade.id for trade in trades] == [row["trade_id"] for row in rows]
    assert counters["bad_frame"] == 1
    assert read("kraken", [frame | {"type": "snapshot", "data": rows}])[0] == []


def test_unforeseen_values_drop_no_trade(shared):
    for name, capture, old, new in [
        ("kraken", "kraken_v2_trade_2026", '"ord_type":"', '"novel":1,"ord_type":"iceberg-'),
        ("coinbase", "coinbase_matches_2026", '"side":"', '"side":"auction-'),
        ("alpaca", "alpaca_ws_documented", '"c":["@"', '"c":["@","?"'),
    ]:
        frames = lines(shared, f"{capture}.jsonl")
        changed = [frame.replace(old, new) for frame in frames]
        assert changed != frames and read(name, frames)[0]
        assert read(name, [*changed, {"type": "new", "channel": "new", "T": "new"}]) == read(
            name, frames
        )


def test_microsecond_stamps_are_not_read_as_milliseconds(shared):
    frame = json.loads(lines(shared, "binance_trade_2026.jsonl")[0])["data"]
    [plain], [fine] = (
        read("binance", [frame])[0],
        read("binance", [frame | {"T": frame["T"] * 1000 + 7}])[0],
    )
    assert fine.time == plain.time + 7000


def test_bars_from_krakens_trades_equal_krakens_candles(shared):
    kraken = load_feed("kraken")
    rows = [json.loads(line) for line in lines(shared, "kraken_rest_trade_rows.jsonl")]
    ohlc = json.loads(lines(shared, "kraken_rest_ohlc.json")[0])
    get = replies({"result": {"XBTUSDT": rows, "last": "0"}}, ohlc)
    [trades] = asyncio.run(_collect(kraken.trades(get, "BTC/USDT", 0, 2**62, NO_ID)))
    candles = asyncio.run(kraken.candles(get, "BTC/USDT", MINUTE, 0, 2**62))
    assert len(candles) == 720
    published = {(row[0] + 60) * SECOND: row for row in ohlc["result"]["XBTUSDT"]}
    span = {"after": NEVER, "until": max(published), "omits_quiet": False}
    warm_up = bars_from_candles([candles], MINUTE, MINUTE, BarSettings(), "simple", **span)
    whole_minutes = bars_of(trades)[1:-1]
    assert len(whole_minutes) > 100 and len(warm_up) > 700
    for bar in whole_minutes + warm_up:
        _, _, high, low, close, _, volume, count = map(float, published[bar.time])
        expected = [high, low, close] if count else [np.nan] * 3
        np.testing.assert_equal(np.concatenate([bar.high, bar.low, bar.close]), expected)
        assert bar.volume[0] == pytest.approx(volume, abs=1e-9)


async def _collect(pages):
    return [page async for page in pages]


def test_real_candle_replies_are_read_by_their_own_column_order(shared):
    def candles(name, size, end, *bodies):
        get, symbol = replies(*map(json.loads, bodies)), "META"
        return sorted(asyncio.run(load_feed(name).candles(get, symbol, size, end - size, end)))

    start = 1634943780000 * MILLISECOND
    binance = candles("binance", MINUTE, start + MINUTE, *lines(shared, "binance_rest_klines.json"))
    assert binance[0] == Candle(start, 60729.84, 60670.9, 60719.27, 21.63272)
    coinbase = candles("coinbase", HOUR, start, *lines(shared, "coinbase_rest_candles.json"))
    assert coinbase[-1] == Candle(1584316800 * SECOND, 5346.05, 5236.01, 5245.17, 3728.67857634)
    pages = lines(shared, "alpaca_rest_sdk_fixtures.jsonl")[1:4]
    daily = candles("alpaca", DAY, start, *pages)
    span = {"after": NEVER, "until": daily[-1].start + 15 * HOUR, "omits_quiet": True}
    bars = bars_from_candles([daily], DAY, DAY, BarSettings(calendar="XNYS"), "simple", **span)
    assert [(format_time(bar.time), bar.close[0]) for bar in bars] == [
        ("2022-06-08T20:00:00Z", 196.64),
        ("2022-06-09T20:00:00Z", 184),
        ("2022-06-10T20:00:00Z", 175.57),
    ]


def test_alpacas_conditions_corrections_and_cancels():
    def item(kind, second, **fields):
        base = {"T": kind, "S": "AAPL", "x": "V", "z": "C", "t": f"2026-02-03T15:00:{second:02}.5Z"}
        return base | fields

    frames = [
        [item("t", 1, i=1, p=100, s=1, c=["@"]), item("t", 2, i=2, p=100.1, s=10, c=["@", "T"])],
        [item("t", 3, i=3, p=100.4, s=100, c=["@"]), item("t", 3, i=3, x="D", p=99.9, s=1000)],
        [item("t", 4, i=4, p=90, s=10_000, c=["@", "I"]), item("t", 5, i=5, p=90, s=7, c=["M"])],
        [item("t", 6, i=6, p=90, s=100_000, c=["B"], z="A")],
        [item("x", 7, i=3, p=100.4, s=100, a="C")],
        [item("c", 8, oi=2, op=100.1, os=10, oc=["@"], ci=9, cp=100.2, cs=20, cc=["@"])],
    ]
    [bar] = bars_of(read("alpaca", frames)[0])
    assert (bar.high, bar.low, bar.close, bar.volume) == (100.2, 99.9, 99.9, 111_021)


def test_alpacas_nanoseconds_are_kept():
    row = {"T": "t", "S": "A", "i": 1, "p": 1, "s": 1, "t": "1970-01-01T00:00:01.00000012Z"}
    [trade] = read("alpaca", [[row]])[0]
    assert trade._replace(id=1) == Trade("A", SECOND + 120, 1.0, 1.0, 1)


@pytest.mark.parametrize(
    ("name", "spellings", "expected"),
    [
        ("binance", "btcusdt BTC/USDT btc-usdt XBT_USDT", "BTCUSDT"),
        ("binance", "ethfdusd ETH/FDUSD", "ETHFDUSD"),
        ("coinbase", "BTCUSD btc/usd BTC-USD XBTUSD", "BTC-USD"),
        ("kraken", "XBT/USD btcusd XXBTZUSD BTC-USD", "BTC/USD"),
        ("kraken", "XDG/EUR dogeeur", "DOGE/EUR"),
        ("kraken", "USDTUSD usdt-usd", "USDT/USD"),
        ("alpaca", "brk.b BRK-B BRK/B", "BRK.B"),
    ],
)
def test_the_usual_spellings_of_a_symbol(name, spellings, expected):
    assert set(map(load_feed(name).spell, spellings.split())) == {expected}

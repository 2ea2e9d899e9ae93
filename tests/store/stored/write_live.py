"""A live panel that uses all that can be stored.

    python -m tests.store.stored.write_live

It has an open universe with a newcomer, a triangle, events, a split, and a portfolio with a limit.
"""

import asyncio
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from craft_stream.market.times import format_time
from tests.store.stored.write import FOLDER, save
from tests.support.live import plans, running
from tests.support.markets import steady_prices
from tests.support.redis_servers import RedisServer
from tests.support.venues import at

SYMBOLS = ("A", "B", "CROSS", "C", "NEW")
STORED_BARS, BARS = 75, 95


def write_ticks(client, count):
    prices = steady_prices(BARS + 1, 5, volatility=1e-3)
    prices[:, 2] = prices[:, 0] * prices[:, 1] * np.random.default_rng(1).normal(1, 1e-5, BARS + 1)
    prices[50:, 0] /= 2
    client.delete("ticks")
    for minute, row in enumerate(prices[: count + 1]):
        for place, symbol in enumerate(SYMBOLS if minute >= 65 else SYMBOLS[:4]):
            fields = {"symbol": symbol, "price": float(row[place]), "time": at(minute + 0.5)}
            client.xadd("ticks", fields, id=f"{minute + 1}-{place}")


async def follow(server, folder, count):
    """Gives the forecasts, once ``count`` bars are committed."""
    minutes = range(5, 200, 10)
    events = "".join(f"{format_time(at(minute + 0.2))},news,C NEW\n" for minute in minutes)
    (folder / "events.csv").write_text(f"time,name,symbols\n{events}")
    (folder / "actions.csv").write_text(f"time,symbol,split\n{format_time(at(50))},A,2\n")
    write_ticks(server.client, count)
    given = {name: folder / f"{name}.csv" for name in ("events", "actions")}
    given["portfolios"] = {"book": {"quantities": {"A": 10, "B": -5}, "limits": [{"var": 1}]}}
    given |= {"feed": "redis", "symbols": SYMBOLS, "universe": "open", "bad_print": 0}
    before_the_split = SimpleNamespace(now=lambda: at(0), monotonic=time.monotonic)
    panel_plans = plans(redis=server.url, keep_forecasts=2, **given)
    async with running(server, panel_plans, worker_clock=before_the_split) as run:
        await run.bars(at(count))
        return await run.forecasts()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, RedisServer(Path(name) / "server") as server:
        with patch("craft_stream.store.journal.SNAPSHOT_EVERY", 70):
            asyncio.run(follow(server, Path(name), STORED_BARS))
        save(server.client, "default", FOLDER / "live")

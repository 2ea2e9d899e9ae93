"""A feed of your own. From the folder above this one:

    craft-stream run --feed examples.own_feed:DeskFeed --symbols GOLD,OIL --bar 1s

Its server takes {"subscribe": [...]} and sends lists such as
[{"ticker": "GOLD", "ms": 1770129000123, "px": 2401.5, "qty": 3}].
Connecting, retries, bars and state are craft-stream's job.
"""

import json
from collections.abc import Iterator, Sequence

from craft_stream import Feed, Trade


class DeskFeed(Feed):
    url = "ws://127.0.0.1:9000/trades"

    def spell(self, symbol: str) -> str:
        return symbol.upper()

    def subscribe(self, symbols: Sequence[str]) -> list[dict[str, Sequence[str]]]:
        return [{"subscribe": symbols}]

    def parse(self, frame: bytes) -> Iterator[Trade]:
        for row in json.loads(frame):
            yield Trade(row["ticker"], time=row["ms"] * 1_000_000, price=row["px"], size=row["qty"])

"""The recent past of a panel, for the dashboard alone: prices, regimes, and VaR against P&L."""

from typing import Any

import orjson
from pydantic import BaseModel, Field

from craft_stream.gateway.hub import Hub
from craft_stream.gateway.panel_health import PanelHealth
from craft_stream.market.times import format_time
from craft_stream.protocol.encoding import encode
from craft_stream.protocol.positions import EQUAL
from craft_stream.store.reader import StoredForecast

Message = dict[str, Any]

SPAN = 250
"""The most rows that the page shows."""
_MOST_BYTES = 16 * 2**20


class RecentPastQuery(BaseModel):
    """The forecasts in (after, until]. With ``after=0``, bars from before them fill the span."""

    panel: str
    after: int = Field(0, ge=0)
    until: int = Field(ge=0)


async def read_recent_past(hub: Hub, query: RecentPastQuery) -> bytes:
    health = await hub.known_health(query.panel)
    stored: list[StoredForecast] = []
    first = max(query.after, query.until - SPAN)
    if newest := await hub.newest(query.panel):
        # An outcome is set against the forecast made a horizon before it.
        first_horizon = min(health.horizons, default=1)
        most_forecasts = max(2, _MOST_BYTES // len(newest.payload))
        start = max(first - first_horizon, query.until - most_forecasts, 0)
        if start < query.until:
            stored = await hub.reader.forecasts(query.panel, start, query.until - start)
    rows = await hub.threads.on_request(_rows, stored, first, query.until)
    is_short = query.after == 0 and len(rows) < SPAN
    bars = await _bars_before(hub, health, rows) if is_short else []
    return await hub.threads.on_request(encode, {"epoch": health.epoch, "rows": bars + rows})


async def _bars_before(hub: Hub, health: PanelHealth, rows: list[Message]) -> list[Message]:
    if health.status is None:
        return []
    timed = health.status.definition.timed
    bars = await hub.reader.recent_bars(health.panel, 2 * SPAN)
    times = [format_time(bar.time, timed) for bar in bars]
    end = len(bars)
    if rows:
        end = times.index(rows[0]["time"]) if rows[0]["time"] in times else 0
    wanted = range(max(0, end - (SPAN - len(rows))), end)
    return [{"time": times[i], "last": bars[i].close} for i in wanted]


def _rows(stored: list[StoredForecast], after: int, until: int) -> list[Message]:
    messages = {seq: _essentials(payload) for seq, payload in stored if seq <= until}
    return [
        {
            "seq": seq,
            "time": message["time"],
            "last": message["last"],
            "labels": message["labels"],
            "limit_events": message["limit_events"],
            "outcomes": {name: _outcome(name, seq, messages) for name in message["portfolios"]},
        }
        for seq, message in messages.items()
        if seq > after
    ]


def _essentials(payload: bytes) -> Message:
    message = orjson.loads(payload)
    return {key: message[key] for key in ("time", "symbols", "horizons", "last", "portfolios")} | {
        "labels": message["diagnostics"]["labels"],
        "limit_events": message.get("limit_events", []),
        "gaps": message["quality"]["gaps"],
        "differences": message["returns"]["kind"] == "difference",
    }


def _outcome(name: str, seq: int, messages: dict[int, Message]) -> Message | None:
    """The P&L realised at ``seq``, beside the VaR that was stated for it."""
    now = messages[seq]
    if name != EQUAL:
        last = now["portfolios"][name].get("track_record", {}).get("last")
        return last and {"pnl": last["pnl"], "var": {"0.99": last["var"]}}
    then = messages.get(seq - now["horizons"][0])
    # A move across an outage is not the move that was forecast.
    if then is None or any(then[key] != now[key] for key in ("gaps", "horizons", "symbols")):
        return None
    moves = [
        after - before if now["differences"] else after / before - 1
        for before, after in zip(then["last"], now["last"], strict=True)
    ]
    var = {level: values[0] for level, values in then["portfolios"][EQUAL]["var"].items()}
    return {"pnl": sum(moves) / len(moves), "var": var}

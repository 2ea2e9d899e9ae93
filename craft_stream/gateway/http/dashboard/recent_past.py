"""The recent past of a panel, for the dashboard alone: prices, regimes, and VaR against P&L."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from craft_stream.gateway.hub import Hub
from craft_stream.gateway.outline import outline
from craft_stream.gateway.panel_health import PanelHealth
from craft_stream.market.actions import Action
from craft_stream.market.bars import Bar
from craft_stream.market.times import format_time
from craft_stream.protocol.encoding import encode
from craft_stream.protocol.positions import EQUAL
from craft_stream.store.reader import StoredForecast

Message = dict[str, Any]

SPAN = 250
"""The most rows that the page shows."""
_MOST_BYTES = 64 * 2**20
"""Of forecasts read for one reply. A wide panel's older rows have only prices, from its bars."""
_BATCH_BYTES = 4 * 2**20
_MOST_BAR_PRICES = 200_000
_SPARE_BARS = 32
"""That may have been committed since the panel's health was read."""


class RecentPastQuery(BaseModel):
    """The forecasts in (after, until]. With ``after=0``, bars from before them fill the span."""

    panel: str
    after: int = Field(0, ge=0)
    until: int = Field(ge=0)


async def read_recent_past(hub: Hub, query: RecentPastQuery) -> bytes:
    """Each row's ``last`` has a price, or null, for each of the reply's ``symbols``."""
    health = await hub.known_health(query.panel)
    first = max(query.after, query.until - SPAN)
    # An outcome is set against the forecast made a horizon before it.
    reach = min(health.horizons, default=1)
    messages = await _read_forecasts(hub, query.panel, max(first - reach, 0), query.until)
    oldest = first if query.after else query.until - SPAN
    n_bars = max(health.seq - oldest, 0) + reach + _SPARE_BARS
    most_bars = _MOST_BAR_PRICES // max(len(health.symbols), 100)
    bars = await hub.reader.recent_bars(query.panel, min(n_bars, most_bars))
    return await hub.threads.on_request(_reply, health, messages, bars, first, query.after == 0)


async def _read_forecasts(hub: Hub, panel: str, after: int, until: int) -> dict[int, Message]:
    if (newest := await hub.newest(panel)) is None:
        return {}
    size = len(newest.payload)
    after = max(after, until - max(2, _MOST_BYTES // size))
    messages: dict[int, Message] = {}
    while after < until:
        count = min(max(1, _BATCH_BYTES // size), until - after)
        if not (stored := await hub.reader.forecasts(panel, after, count)):
            break
        messages |= await hub.threads.on_request(_essentials, stored, until)
        after = stored[-1][0]
    return messages


def _essentials(stored: list[StoredForecast], until: int) -> dict[int, Message]:
    return {
        seq: {
            "time": message["time"],
            "prices": dict(zip(message["symbols"], message["last"], strict=True)),
            "left_out": message["quality"].get("left_out", []),
            "horizons": message["horizons"],
            "gaps": message["quality"]["gaps"],
            "labels": message["diagnostics"]["labels"],
            "limit_events": message.get("limit_events", []),
            "equal_var": {
                level: by[0] for level, by in message["portfolios"][EQUAL]["var"].items()
            },
            "outcomes": {name: _own_outcome(risk) for name, risk in message["portfolios"].items()},
        }
        for seq, message in ((seq, outline(payload)) for seq, payload in stored if seq <= until)
    }


def _own_outcome(risk: Message) -> Message | None:
    last = risk.get("track_record", {}).get("last")
    return last and {"pnl": last["pnl"], "var": {"0.99": last["var"]}}


def _reply(
    health: PanelHealth, messages: dict[int, Message], bars: list[Bar], after: int, fills: bool
) -> bytes:
    timed = health.status.definition.timed if health.status else True
    times = [format_time(bar.time, timed) for bar in bars]
    actions = dict(zip(times, _actions_on_time(bars), strict=True))
    differences = health.model is not None and health.model.differences
    rows: list[Message] = [
        {"seq": seq}
        | {key: message[key] for key in ("time", "prices", "labels", "limit_events")}
        | {"outcomes": message["outcomes"] | {EQUAL: _equal(seq, messages, actions, differences)}}
        for seq, message in messages.items()
        if seq > after
    ]
    if fills:
        end = len(bars)
        if rows:
            end = times.index(rows[0]["time"]) if rows[0]["time"] in times else 0
        prices = _prices_of(bars, health.symbols)
        wanted = range(max(0, end - (SPAN - len(rows))), end)
        rows = [{"time": times[i], "prices": prices[i]} for i in wanted] + rows
    symbols = list(dict.fromkeys(symbol for row in rows for symbol in row["prices"]))
    for row in rows:
        row["last"] = list(map(row.pop("prices").get, symbols))
        if splits := [(a.symbol, a.split) for a in actions.get(row["time"], ()) if a.split != 1]:
            row["splits"] = splits
    return encode({"epoch": health.epoch, "symbols": symbols, "rows": rows})


def _actions_on_time(bars: Sequence[Bar]) -> Iterator[list[Action]]:
    """Each bar's own. One that was declared late moved no price at that bar."""
    previous = None
    for bar in bars:
        yield [one for one in bar.inputs.actions if previous is None or one.time >= previous]
        previous = bar.time


def _prices_of(bars: Sequence[Bar], symbols: tuple[str, ...]) -> list[dict[str, float]]:
    """By symbol. ``symbols`` are the panel's, which hold throughout unless a bar changed them."""
    changes = (bar.inputs.change for bar in bars)
    symbols = next((change.before for change in changes if change), symbols)
    prices = []
    for bar in bars:
        symbols = bar.inputs.change.after if bar.inputs.change else symbols
        is_known = len(symbols) == len(bar.close)
        prices.append(dict(zip(symbols, bar.close.tolist(), strict=True)) if is_known else {})
    return prices


def _equal(
    seq: int, messages: dict[int, Message], actions: dict[str, list[Action]], differences: bool
) -> Message | None:
    """The P&L of equal weights realised at ``seq``, beside the VaR that was stated for it."""
    now = messages[seq]
    then = messages.get(start := seq - now["horizons"][0])
    # A move across an outage is not the move that was forecast.
    if then is None or any(then[key] != now[key] for key in ("gaps", "horizons")):
        return None
    before = dict(then["prices"])
    # A symbol is left out only after a long silence, so it has not moved. One removed may have.
    if not before.keys() <= now["prices"].keys() | set(now["left_out"]):
        return None
    for later in filter(None, map(messages.get, range(start + 1, seq + 1))):
        if later["time"] not in actions:
            return None  # without its bar, a split would pass for a loss
        for action in actions[later["time"]]:
            if action.symbol in before:
                before[action.symbol] = action.adjusted(before[action.symbol])
    starts = np.array(list(before.values()))
    ends = np.array([now["prices"].get(symbol, price) for symbol, price in before.items()])
    moves = ends - starts if differences else ends / starts - 1
    return {"pnl": float(moves.mean()), "var": then["equal_var"]}

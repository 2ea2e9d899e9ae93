"""Cutting a forecast message down to what a client chose, and into parts that it can take."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

import orjson

from craft_stream.errors import InputError
from craft_stream.gateway.refusal import Refusal
from craft_stream.protocol.encoding import encode
from craft_stream.protocol.positions import check_known
from craft_stream.protocol.requests import EVERYTHING, Section, Selection

Message = dict[str, Any]

_BY_HORIZON_AND_SYMBOL = ("returns", "prices")
_WHOLE_PANEL = ("portfolios", "diagnostics", "track_record")
_RISK_BY_HORIZON = ("horizons", "quantiles", "mean", "var", "es", "contributions", "drawdown")


def positions(kind: str, asked: Sequence[Any], known: Sequence[Any]) -> list[int]:
    """Where ``asked`` stand in ``known``; all of it if nothing is asked."""
    check_known(kind, asked, known)
    if len(set(asked)) < len(asked):
        raise InputError(f"a {kind} is named twice")
    index = {item: position for position, item in enumerate(known)}
    return [index[item] for item in asked or known]


def _pick(items: Sequence[Any], chosen: Sequence[int]) -> list[Any]:
    return [items[position] for position in chosen]


def _cut(message: Message, rows: Sequence[int], columns: Sequence[int]) -> Message:
    cut = message | {
        "horizons": _pick(message["horizons"], rows),
        "symbols": _pick(message["symbols"], columns),
        "last": _pick(message["last"], columns),
    }
    for section in message.keys() & _BY_HORIZON_AND_SYMBOL:
        cut[section] = {
            name: table if name == "kind" else [_pick(table[row], columns) for row in rows]
            for name, table in message[section].items()
        }
    return cut


def _at_horizons(risk: Message, panel_horizons: Sequence[int], asked: Sequence[int]) -> Message:
    own = list(risk.get("horizons", panel_horizons))
    rows = [own.index(horizon) for horizon in asked if horizon in own]

    def cut(value: Any) -> Any:
        if isinstance(value, dict):
            return {level: _pick(values, rows) for level, values in value.items()}
        return _pick(value, rows)

    return {name: cut(value) if name in _RISK_BY_HORIZON else value for name, value in risk.items()}


def narrow(message: Message, selection: Selection) -> Message:
    """A chosen symbol that the forecast lacks is named in ``quality.left_out``.

    Portfolios still cover all their symbols, so that contributions still sum to ES.
    """
    dropped = set(get_args(Section)) - set(selection.sections) if selection.sections else ()
    message = {key: value for key, value in message.items() if key not in dropped}
    rows = positions("horizon", selection.horizons, message["horizons"])
    index = {symbol: column for column, symbol in enumerate(message["symbols"])}
    columns = [index[symbol] for symbol in selection.symbols or index if symbol in index]
    if absent := [symbol for symbol in selection.symbols if symbol not in index]:
        left_out = dict.fromkeys([*message["quality"].get("left_out", ()), *absent])
        message["quality"] = message["quality"] | {"left_out": list(left_out)}
    if selection.horizons and "portfolios" in message:
        message["portfolios"] = {
            name: _at_horizons(risk, message["horizons"], selection.horizons)
            for name, risk in message["portfolios"].items()
        }
    return _cut(message, rows, columns) if selection.horizons or selection.symbols else message


def render_whole(payload: bytes, selection: Selection) -> bytes:
    """The selection as one message of any size."""
    return payload if selection == EVERYTHING else encode(narrow(orjson.loads(payload), selection))


def _pieces(message: Message, size: int, max_bytes: int) -> Iterator[Message]:
    """Each is a forecast of some of the symbols. What concerns them all goes in each if it fits."""
    rows = range(len(message["horizons"]))
    count = len(message["symbols"])
    shared = {key: message[key] for key in _WHOLE_PANEL if key in message}
    shared_size = len(encode(shared))
    is_repeated = shared_size < max_bytes // 3
    if not is_repeated:
        message = {key: value for key, value in message.items() if key not in shared}
    # Symbols per piece: about half a message, which leaves room for the shared sections.
    width = max(1, count * (max_bytes // 2) // (size - shared_size))
    for first in range(0, count, width):
        yield _cut(message, rows, range(first, min(first + width, count)))
    if not is_repeated:
        bare = _cut(message, rows, ())
        for name, risk in shared.pop("portfolios", {}).items():
            yield bare | {"portfolios": {name: risk}}
        yield from (bare | {key: value} for key, value in shared.items())


def _numbered(piece: Message, part: int, parts: int, max_bytes: int) -> bytes:
    freshness = piece.pop("freshness")  # kept last, where it is quickest to edit
    encoded = encode(piece | {"part": part, "parts": parts, "freshness": freshness})
    if len(encoded) > max_bytes:
        advice = "choose fewer horizons or sections, or raise max_bytes"
        raise Refusal("too_large", f"this forecast cannot be sent: {advice}")
    return encoded


def render(message: Message, selection: Selection, max_bytes: int) -> list[bytes]:
    """One message, or several parts if it would be too large. ``message`` is left as it is."""
    message = narrow(message, selection)
    if len(encoded := encode(message)) <= max_bytes:
        return [encoded]
    pieces = list(_pieces(message, len(encoded), max_bytes))
    return [_numbered(piece, part, len(pieces), max_bytes) for part, piece in enumerate(pieces, 1)]

"""A bar's inputs as JSON, for the journal and for recordings. The names here are stored."""

from typing import Any

from craft_stream.market.actions import Action
from craft_stream.market.bars import Inputs, SymbolChange
from craft_stream.market.events import Event


def inputs_to_json(inputs: Inputs) -> dict[str, Any]:
    change = inputs.change
    stored = {
        "events": [[e.start, e.end, e.name, e.symbols, e.importance] for e in inputs.events],
        "actions": [[a.time, a.symbol, a.split, a.dividend] for a in inputs.actions],
        "next_ends": inputs.next_ends,
        "change": change and {"before": change.before, "after": change.after, "past": change.past},
    }
    return {name: value for name, value in stored.items() if value}


def inputs_from_json(stored: dict[str, Any]) -> Inputs:
    """Raises ``ValueError``, ``KeyError``, ``TypeError`` or ``AttributeError`` if it is damaged."""
    change = None
    if found := stored.get("change"):
        past = {
            symbol: [(int(time), float(price)) for time, price in prices]
            for symbol, prices in found["past"].items()
        }
        change = SymbolChange(tuple(found["before"]), tuple(found["after"]), past)
    return Inputs(
        events=tuple(
            Event(int(start), int(end), str(name), tuple(map(str, symbols)), str(importance))
            for start, end, name, symbols, importance in stored.get("events", ())
        ),
        actions=tuple(
            Action(int(time), str(symbol), float(split), float(dividend))
            for time, symbol, split, dividend in stored.get("actions", ())
        ),
        next_ends=tuple(map(int, stored.get("next_ends", ()))),
        change=change,
    )

"""The changes in the state of a portfolio's limits from one forecast to the next."""

from collections import Counter
from collections.abc import Iterator, Sequence

from craft_stream.portfolios.measuring import Entry


def _identified(limits: Sequence[Entry]) -> dict[tuple[object, ...], Entry]:
    """Not by amount, so that a limit that is raised is still the same limit."""
    seen: Counter[tuple[object, ...]] = Counter()
    identified: dict[tuple[object, ...], Entry] = {}
    for limit in limits:
        kind = limit["measure"], limit["level"], limit["horizon"]
        seen[kind] += 1
        identified[*kind, seen[kind]] = limit
    return identified


def limit_changes(before: Sequence[Entry], now: Sequence[Entry], reason: str) -> Iterator[Entry]:
    """A new limit is news unless it is kept. So is the end of one that was not being kept."""
    earlier = _identified(before)
    for key, limit in _identified(now).items():
        previous = earlier.pop(key)["state"] if key in earlier else None
        if limit["state"] != (previous or "within"):
            yield limit | {"previous": previous, "reason": reason}
    for limit in earlier.values():
        if limit["state"] != "within":
            ended = {"value": None, "use": None, "state": "removed", "reason": ""}
            yield limit | ended | {"previous": limit["state"]}

"""Which of a forecast's symbols a terminal shows, in what order, and what it says of the rest."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from rich.text import Text

from craft_stream.text import plain

Message = Mapping[str, Any]
Order = Literal["panel", "symbol", "risk", "last"]

_ORDER_TITLES: dict[Order, str] = {
    "panel": "in the panel's order",
    "symbol": "by name",
    "risk": "riskiest first",
    "last": "dearest first",
}
_MOST_NAMED = 6


class Listing(NamedTuple):
    find: str = ""
    """Words, of which a symbol must have one in its name or as a flag."""
    sort: Order | None = None
    """Default: the panel's order, or the riskiest first if they do not all fit."""
    rows: int | None = 20
    first: int = 0


class Page(NamedTuple):
    columns: list[int]
    """The symbols shown, by their places in the message."""
    first: int
    order: Order
    caption: str
    """Empty if every symbol is shown."""


def some(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def flags_of(message: Message) -> dict[str, list[str]]:
    """By symbol, for those that have any."""
    quality = message["quality"]
    named = {
        "split?": dict.fromkeys(one["symbol"] for one in quality.get("suspected_splits", ())),
        "stale": quality["stale"],
        "flat": [symbol for symbol in quality["flat"] if symbol not in quality["stale"]],
        "young": quality.get("young", ()),
    }
    flags: dict[str, list[str]] = {}
    for flag, symbols in named.items():
        for symbol in symbols:
            flags.setdefault(symbol, []).append(flag)
    return flags


def _matching(symbols: Sequence[str], flags: Mapping[str, list[str]], find: str) -> list[int]:
    words = find.lower().replace(",", " ").split()

    def matches(symbol: str) -> bool:
        own = [flag.rstrip("?") for flag in flags.get(symbol, ())]
        return not words or any(word in symbol.lower() or word in own for word in words)

    return [column for column, symbol in enumerate(symbols) if matches(symbol)]


def page_of(message: Message, listing: Listing, low_quantiles: Sequence[float]) -> Page:
    symbols = message["symbols"]
    found = _matching(symbols, flags_of(message), listing.find)
    n_rows = listing.rows or len(found)
    order = listing.sort or ("panel" if len(found) <= n_rows else "risk")
    keys: dict[Order, Sequence[Any]] = {
        "panel": range(len(symbols)),
        "symbol": [symbol.casefold() for symbol in symbols],
        "risk": low_quantiles,
        "last": [-price for price in message["last"]],
    }
    first = max(min(listing.first, len(found) - n_rows), 0)
    columns = sorted(found, key=keys[order].__getitem__)[first : first + n_rows]
    caption = ""
    if symbols and not found:
        caption = f"No symbol that is forecast matches {listing.find!r}."
    elif len(columns) < len(symbols):
        matching = f" that match {listing.find!r}" if len(found) < len(symbols) else ""
        span = f"{first + 1:,} to {first + len(columns):,} of {len(found):,}"
        caption = f"Symbols {span}{matching}, {_ORDER_TITLES[order]}."
    return Page(columns, first, order, caption)


def _split_text(suspect: Message) -> str:
    ratio = suspect["split"]
    terms = f"{ratio:g}-for-1" if ratio > 1 else f"1-for-{1 / ratio:g}"
    return f"{suspect['symbol']} {terms} at {suspect['time']}"


def symbol_notes(message: Message, find: str = "") -> Iterator[Text]:
    """A line for each kind of doubt that there is, whether or not its symbols are shown."""
    quality = message["quality"]
    left_out = quality.get("left_out", [])
    wanted = [left_out[place] for place in _matching(left_out, {}, find)]
    if splits := quality.get("suspected_splits"):
        newest = some([_split_text(suspect) for suspect in reversed(splits)], 2)
        yield plain(f"Suspected splits: {newest}. Declare real ones with --actions.", "bold red")
    for title, names in (
        ("Stale", quality["stale"]),
        ("Young (under 100 prices)", quality.get("young")),
        ("Left out (too new, or ended)", list(dict.fromkeys(wanted + left_out))),
    ):
        if names:
            yield plain(f"{title}: {some(names)}", "yellow")
    if events := message.get("events"):
        soonest = sorted(events, key=lambda event: event["horizon"])
        described = [f"{e['name']} ({some(e['symbols'], 2)}) at {e['time']}" for e in soonest]
        yield plain(f"Events: {some(described, 2)}")

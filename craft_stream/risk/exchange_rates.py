"""Finding the panel's own exchange rates that lead from one currency to another."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from craft_stream.market.instruments import Instruments, describe


class Leg(NamedTuple):
    """One exchange on the way: money is multiplied by this column's price to this power."""

    column: int
    power: int


Route = tuple[Leg, ...]


def routes_to(target: str, symbols: Sequence[str], instruments: Instruments) -> dict[str, Route]:
    """The shortest route from each currency that has one. Earlier symbols win a tie."""
    arriving: dict[str, list[tuple[str, Leg]]] = {}
    for column, symbol in enumerate(symbols):
        pair = describe(symbol, instruments)
        if pair.base and pair.currency:
            arriving.setdefault(pair.currency, []).append((pair.base, Leg(column, 1)))
            arriving.setdefault(pair.base, []).append((pair.currency, Leg(column, -1)))
    routes: dict[str, Route] = {target: ()}
    reached = deque([target])
    while reached:
        currency = reached.popleft()
        for origin, leg in arriving.get(currency, ()):
            if origin not in routes:
                routes[origin] = (leg, *routes[currency])
                reached.append(origin)
    return routes

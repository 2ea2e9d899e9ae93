"""Which symbols an open universe forecasts at each bar, by the engine's own rules."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Bools
from craft_stream.market.bars import Bar
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings, Returns
from craft_stream.model.universe import PRICES_TO_JOIN


class Membership(NamedTuple):
    """Both are [row, symbol]."""

    members: Bools
    young: Bools


def fixed_membership(n_bars: int, n_symbols: int) -> Membership:
    return Membership(np.ones((n_bars, n_symbols), bool), np.zeros((n_bars, n_symbols), bool))


def open_membership(bars: Sequence[Bar], symbols: tuple[str, ...], returns: Returns) -> Membership:
    """The rivals run beside the engine, so they cannot wait to be told by its forecasts.

    Only at the start does the model have a say. From then on the prices alone decide.
    """
    smallest = {"universe": "open", "returns": returns, "window": 1, "history": 20}
    engine = Engine(symbols, ModelSettings.parse(smallest), timed=False)
    last, universe = engine.last, engine.universe
    members, young = np.zeros((2, len(bars), len(symbols)), bool)
    columns = {symbol: column for column, symbol in enumerate(symbols)}
    for row, bar in enumerate(bars):
        if engine.model is None or engine.model.preset.unbroken < PRICES_TO_JOIN:
            engine.update(bar)
        else:
            last.update(bar)
            universe.update(last, is_open=True)
            universe.take(universe.to_model(last, is_starting=False), symbols)
        members[row] = universe.to_publish(last)
        young[row, [columns[name] for name in universe.quality(last, members[row])["young"]]] = True
    return Membership(members, young)

"""Returns into prices."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.layout.returns import growth
from craft_stream.files.rows.records import Records
from craft_stream.market.bars import LARGEST_PRICE, SMALLEST_PRICE


def compounded(chunks: Iterable[Records], symbols: Sequence[str], values: str) -> Iterator[Records]:
    """Each close becomes the growth of 1: price[t] = (1 + r[1]) ... (1 + r[t]).

    A bar with no return has no price, and the product goes on from the last one.
    """
    level = np.ones(len(symbols))
    for chunk in filter(len, chunks):
        factors = growth(chunk["close"], values)
        missing = np.isnan(factors)
        with np.errstate(all="ignore"):
            prices = level * np.cumprod(np.where(missing, 1, factors), axis=0)
        in_range = ((prices >= SMALLEST_PRICE) & (prices <= LARGEST_PRICE)).all(axis=0)
        if not in_range.all():
            raise InputError(
                f"with --values {values}, {symbols[int(in_range.argmin())]} compounds to a price "
                f"beyond {SMALLEST_PRICE:g} or {LARGEST_PRICE:g}; check what its numbers are"
            )
        level = prices[-1]
        chunk["close"] = np.where(missing, np.nan, prices)
        yield chunk

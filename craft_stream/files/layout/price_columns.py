"""Which columns hold one symbol's price, range and volume."""

from collections import defaultdict

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.cells.vocabulary import (
    is_unnamed,
    meaning,
    return_kind,
    role_of,
    split_name,
)
from craft_stream.files.formats.raw_table import quoted
from craft_stream.files.formats.sample import Sample
from craft_stream.files.layout.header import PRICE_ROLES, SINGLE_PRICE_ROLES

Series = dict[str, int]
"""One symbol's columns, by role."""

_COUNTERS = {"id", "year", "quarter", "weekday", "dayofweek", "hour", "minute"}


def is_bookkeeping(sample: Sample, name: str, column: int) -> bool:
    """Row numbers and spare times. DT, TS and Index also name prices, but those have fractions."""
    if is_unnamed(name) or role_of(name) == "step":
        return sample.is_whole(column)
    if role_of(name) not in ("time", "end"):
        return False
    is_ticker = name.isupper() and len(name) <= 3 and not sample.numbers(column)[0] > 1e8
    return not is_ticker or sample.is_whole(column)


def are_tickers(names: list[str], columns: list[int]) -> bool:
    """Whether a column that is named like a price, such as PX or MID, is one symbol of many."""
    known = [names[column] for column in columns if role_of(names[column])]
    prices = [name for name in known if role_of(name) in PRICE_ROLES]
    if any(name.lower() == "prc" for name in prices):
        return False
    least_others = len(known) * (1 if all(map(str.isupper, prices)) else 3)
    return all(len(name) <= 4 for name in prices) and len(columns) - len(known) >= least_others


def not_prices(sample: Sample, names: list[str], columns: list[int]) -> dict[int, int | None]:
    """A wide table's volumes, ids and parts of dates, each with the price it is the volume of."""
    by_name = {names[column].casefold(): column for column in columns}
    found: dict[int, int | None] = {}
    for column in columns:
        name = names[column]
        symbol, field = split_name(name) or ("", "")
        if name.casefold() in _COUNTERS and sample.is_whole(column):
            found[column] = None
        elif _says_volume(field) and symbol.casefold() in by_name:
            found[column] = by_name[symbol.casefold()]
        elif _says_volume(name):
            found[column] = columns[0] if columns[1:] == [column] else None
    return found if len(found) < len(columns) else {}


def _says_volume(name: str) -> bool:
    """Vol alone may be a ticker, or a volatility."""
    return role_of(name) == "volume" and len(name) > 4


def find_series(sample: Sample, names: list[str], columns: list[int]) -> Series:
    """The columns of one symbol by role, or nothing if none is named as a price."""
    candidates = defaultdict(list)
    for column in columns:
        candidates[role_of(names[column])].append(column)

    def rank(column: int) -> tuple[bool, int]:
        return not np.nan_to_num(sample.numbers(column)).any(), meaning(names[column])[1]

    found = {role: min(own, key=rank) for role, own in candidates.items() if role}
    for role in PRICE_ROLES:
        spellings = [names[column].lower() for column in candidates[role]]
        if len(set(spellings)) < len(spellings):
            raise InputError(
                f"{sample.table.name}: several columns are named {quoted(names[found[role]])}; "
                "give each its symbol with --columns"
            )
    filled = {role: np.isfinite(sample.numbers(found[role])).mean() for role in found}
    has_quotes = {"bid", "ask"} <= found.keys()
    # In an order book's rows the price is an order's, or is there only when something traded.
    quotes_first = has_quotes and ("action" in names or filled.get("price", 0) < 0.5)
    single_roles = ("adjusted", "close") if quotes_first else SINGLE_PRICE_ROLES
    singles = [role for role in single_roles if role in found]
    singles = [role for role in singles if filled[role]] or ([] if has_quotes else singles)
    if singles:
        series = {"price" if singles[0] == "price" else "close": found[singles[0]]}
        if singles[0] == "adjusted" and "close" in found:
            series["unadjusted"] = found["close"]
    elif has_quotes:
        return {"bid": found["bid"], "ask": found["ask"]}
    elif (side := found.keys() & {"bid", "ask"}) and not candidates[None]:
        series = {"price": found[side.pop()]}
    else:
        return {}
    volume = found.get("size" if "price" in series else "volume", found.get("volume"))
    extras = {"high": found.get("high"), "low": found.get("low")}
    extras["volume"] = found.get("size") if volume is None else volume
    if "price" in series and "id" in found and _are_trade_ids(sample, found["id"]):
        extras["id"] = found["id"]
    return series | {role: column for role, column in extras.items() if column is not None}


def find_returns(names: list[str], columns: list[int], values: str | None) -> Series:
    """The column that is named as a return, with the volume; nothing if there is none."""
    named = [column for column in columns if return_kind(names[column])]
    if not named:
        return {}
    wanted = "log" if values == "log" else "simple"
    series = {"close": min(named, key=lambda column: return_kind(names[column]) != wanted)}
    volumes = [column for column in columns if role_of(names[column]) == "volume"]
    return series | {"volume": volumes[0]} if volumes else series


def _are_trade_ids(sample: Sample, column: int) -> bool:
    texts = sample.texts(column)
    digits = sum(text.isdigit() and len(text) < 19 for text in texts)
    return digits >= 0.99 * len(texts) - 1 and len(set(texts)) > len(texts) / 3

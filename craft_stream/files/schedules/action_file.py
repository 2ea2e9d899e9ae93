"""Reading splits and dividends."""

import math
import re
from collections.abc import Sequence
from typing import Any

from craft_stream.files.cells.numbers import decimal_votes, plain_number
from craft_stream.files.formats.raw_table import quoted
from craft_stream.files.schedules.named_rows import Columns, NamedRow, read_named_rows
from craft_stream.files.settings import ReadSettings
from craft_stream.market.actions import Action
from craft_stream.market.bars import LARGEST_PRICE

_COLUMNS = Columns(
    "actions",
    {
        **dict.fromkeys(("exdate", "exdividenddate"), "time"),
        **dict.fromkeys(("symbol", "ticker"), "symbol"),
        **dict.fromkeys(("split", "splits", "splitratio", "stocksplits"), "split"),
        **dict.fromkeys(("dividend", "dividends"), "dividend"),
    },
    ({"symbol"}, {"split", "dividend"}),
    "time,symbol,split,dividend",
)
_LARGEST_RATIO = 1e6


def read_actions(source: Any, settings: ReadSettings, warnings: list[str]) -> list[Action]:
    """One action per symbol and time. A date is given as its midnight in UTC."""
    rows = read_named_rows(source, _COLUMNS, settings)
    decimal_comma = _has_decimal_commas(rows, settings.decimal)
    merged: dict[tuple[int, str], Action] = {}
    seen: set[Action] = set()
    repeats = []
    for row in rows:
        action = _action(row, decimal_comma)
        key = action.time, action.symbol.casefold()
        if (spelt_alike := action._replace(symbol=key[1])) in seen:
            repeats.append(row.place)
            continue
        seen.add(spelt_alike)
        merged[key] = _joined(merged[key], action, row) if key in merged else action
    if repeats:
        more = f", and so are {len(repeats) - 1:,} more" if repeats[1:] else ""
        warnings.append(f"{repeats[0]}: repeats a row above, and is left out{more}")
    return list(merged.values())


def _joined(first: Action, second: Action, row: NamedRow) -> Action:
    """A split may come with a dividend, and a regular dividend with a special one."""
    if first.split != 1 and second.split != 1:
        raise row.refusal(f"{second.symbol} already has a split on this date")
    return first._replace(
        split=first.split * second.split, dividend=first.dividend + second.dividend
    )


def _action(row: NamedRow, decimal_comma: bool) -> Action:
    if not (symbol := row.text("symbol")):
        raise row.refusal("the symbol is missing")
    split = _number(row, "split", decimal_comma)
    dividend = _number(row, "dividend", decimal_comma)
    if split is None and dividend is None:
        raise row.refusal("it has neither a split nor a dividend")
    if split is not None and not 1 / _LARGEST_RATIO <= split <= _LARGEST_RATIO:
        raise row.refusal(
            f"a split of {split:g} is not possible; give the new shares per old one, such as 4 or "
            "0.1, or leave it empty"
        )
    if dividend is not None and not 0 <= dividend <= LARGEST_PRICE:
        raise row.refusal(f"a dividend of {dividend:g} is not possible")
    return Action(row.time, symbol, split or 1.0, dividend or 0.0)


def _number(row: NamedRow, role: str, decimal_comma: bool) -> float | None:
    cell = row.cells.get(role, "")
    if isinstance(cell, str):
        # A yield is no sum of cash, and a letter may be a scale or another currency's unit.
        plain = plain_number(cell, decimal_comma)
        if plain is None or (plain != "nan" and re.search(r"[%¢]|[kmb]\s*$", cell.lower())):
            unit = "new shares per old one" if role == "split" else "cash per share"
            raise row.refusal(f"the {role} {quoted(cell)} is not a number of {unit}")
        cell = plain
    return None if math.isnan(number := float(cell)) else number


def _has_decimal_commas(rows: Sequence[NamedRow], stated: str | None) -> bool:
    cells = [(row, row.cells.get(role)) for row in rows for role in ("split", "dividend")]
    points, commas, either = decimal_votes(cell for _, cell in cells)
    if points or commas:
        return commas > points
    if either and "," in either and not stated:
        raise next(row for row, cell in cells if cell == either).refusal(
            f"the comma in {quoted(either)} may be a decimal mark or separate thousands; give "
            "--decimal comma or --decimal point"
        )
    return stated == "comma" and "," in (either or "")

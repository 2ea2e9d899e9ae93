"""Reading one portfolio from a TOML file, or its positions from a CSV file."""

import csv
import io
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from craft_stream.cli.config import read_text, read_toml
from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import decimal_votes, plain_number
from craft_stream.market.instruments import OTHERS, describe
from craft_stream.protocol.positions import Portfolio, PortfolioSettings
from craft_stream.protocol.requests import explain

Table = dict[str, Any]
Row = tuple[str, dict[str, str]]
"""Where it is, and its cells by column."""

_COLUMNS = {
    **dict.fromkeys(("symbol", "ticker", "instrument"), "symbol"),
    **dict.fromkeys(("quantity", "quantities", "qty", "position", "shares"), "quantities"),
    **dict.fromkeys(("weight", "weights"), "weights"),
    **dict.fromkeys(("currency", "ccy"), "currency"),
    **dict.fromkeys(("side", "direction", "long/short", "buy/sell"), "side"),
    **dict.fromkeys(("portfolio", "book"), "portfolio"),
    "multiplier": "multiplier",
}
_KINDS = ("quantities", "weights")
_SIDES = {"long": 1, "buy": 1, "l": 1, "b": 1, "short": -1, "sell": -1, "s": -1}


@dataclass(frozen=True)
class PositionsFile:
    table: Table
    is_whole: bool
    """It gives a whole portfolio, and not just positions."""
    warnings: list[str] = field(default_factory=list)

    def over(self, stored: Table) -> Table:
        """The portfolio that is to replace ``stored``."""
        if self.is_whole:
            return self.table
        if stored.get("limits") and not any(k in stored and k in self.table for k in _KINDS):
            raise InputError(
                "the file changes between weights and quantities, so the stored limits would be "
                "in other units; give the whole portfolio as TOML"
            )
        instruments = dict(stored.get("instruments", {}))
        for symbol, entry in self.table["instruments"].items():
            instruments[symbol] = instruments.get(symbol, {}) | entry
        kept = {key: value for key, value in stored.items() if key not in _KINDS}
        return kept | self.table | {"instruments": instruments}


def read_positions(path: Path, name: str) -> PositionsFile:
    return _from_toml(path, name) if path.suffix.lower() == ".toml" else _from_csv(path, name)


def _from_toml(path: Path, name: str) -> PositionsFile:
    """A config file with a ``[portfolios.NAME]`` table, or a file that is just such a table."""
    table = read_toml(path)
    try:
        if "portfolios" not in table:
            portfolio = Portfolio.model_validate(table)
        else:
            own = {key: table[key] for key in PortfolioSettings.model_fields if key in table}
            config = PortfolioSettings.model_validate(own)
            if name not in config.portfolios:
                raise InputError(f"{path} has no [portfolios.{name}]")
            portfolio = config.portfolios[name]
            used = {
                symbol: entry
                for symbol, entry in config.instruments.items()
                if symbol in (OTHERS, *portfolio.positions)
                or describe(symbol, {symbol: entry}).base
            }
            portfolio = portfolio.model_copy(update={"instruments": used | portfolio.instruments})
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
    return PositionsFile(portfolio.model_dump(exclude_defaults=True), is_whole=True)


def _from_csv(path: Path, name: str) -> PositionsFile:
    rows, kind, delimiter, ignored = _read_rows(path)
    if "portfolio" in rows[0][1]:
        rows = [row for row in rows if row[1]["portfolio"] == name]
        if not rows:
            raise InputError(f"{path}: no row is for the portfolio {name!r}")
    decimal_comma = delimiter != "," and _has_decimal_commas(path, rows, kind)
    amounts: dict[str, float] = {}
    instruments: dict[str, Table] = {}
    repeated: dict[str, None] = {}
    for place, cells in rows:
        if not (symbol := cells["symbol"]):
            raise InputError(f"{place}: the symbol is missing")
        amount = _signed(place, _number(place, cells[kind], decimal_comma, kind), cells.get("side"))
        entry: Table = {"currency": cells["currency"]} if cells.get("currency") else {}
        if cells.get("multiplier"):
            entry["multiplier"] = _number(place, cells["multiplier"], decimal_comma, "multiplier")
        if symbol in amounts:
            repeated[symbol] = None
            if entry != instruments.get(symbol, {}):
                raise InputError(f"{place}: {symbol!r} has another currency or multiplier above")
        amounts[symbol] = amounts.get(symbol, 0.0) + amount
        if entry:
            instruments[symbol] = entry
    warnings = [f"{path}: these columns are not used: {', '.join(ignored)}"] if ignored else []
    if repeated:
        warnings.append(f"{path}: the rows of {', '.join(repeated)} were added up")
    return PositionsFile({kind: amounts, "instruments": instruments}, False, warnings)


def _read_rows(path: Path) -> tuple[list[Row], str, str, list[str]]:
    """The rows, whether they hold weights or quantities, the delimiter, and the unknown columns."""
    text = re.sub(r"\Asep=.(?=\r?\n)", "", read_text(path))  # a spreadsheet's hint
    delimiter = max(",;\t|", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    lines = [(number, cells) for number, cells in lines if any(cells)]
    header = lines[0][1] if lines else []
    columns = [_COLUMNS.get(title.lower()) for title in header]
    known = [column for column in columns if column]
    kinds = [kind for kind in _KINDS if kind in known]
    if "symbol" not in known or len(kinds) != 1 or len(set(known)) < len(known):
        raise InputError(
            f"{path}: the first line must name the columns: one symbol, and one quantity or weight"
        )
    if len(lines) == 1:  # more likely a failed export than a desk that has closed everything
        raise InputError(f"{path} has no positions; to hold nothing, give a symbol the amount 0")
    rows = []
    for number, cells in lines[1:]:
        place = f"{path}, line {number}"
        if len(cells) != len(header):
            raise InputError(f"{place}: {len(cells)} cells, but {len(header)} columns are named")
        rows.append(
            (place, {name: cell for name, cell in zip(columns, cells, strict=True) if name})
        )
    ignored = [title for title in header if title and title.lower() not in _COLUMNS]
    return rows, kinds[0], delimiter, ignored


def _has_decimal_commas(path: Path, rows: list[Row], kind: str) -> bool:
    cells = (own.get(column) for _, own in rows for column in (kind, "multiplier"))
    points, commas, either = decimal_votes(cells)
    if either and not (points or commas):
        raise InputError(
            f"{path}: {either!r} may or may not be in thousands; write the numbers without "
            "thousands separators, or separate the columns with commas"
        )
    return commas > points


def _number(place: str, cell: str, decimal_comma: bool, column: str) -> float:
    number = float(plain_number(cell, decimal_comma) or "nan")
    is_percent = "%" in cell
    # A sum of money is no quantity, and "1m" may be a thousand or a million.
    is_plain = not re.search(r"[^\d\s.,'’+\-−()%eE]", cell)
    if not (math.isfinite(number) and is_plain) or (is_percent and column != "weights"):
        raise InputError(f"{place}: {cell!r} is not a plain number")
    return number / 100 if is_percent else number


def _signed(place: str, amount: float, side: str | None) -> float:
    if side is None:
        return amount
    if (sign := _SIDES.get(side.lower())) is None:
        raise InputError(f"{place}: the side {side!r} is neither long nor short")
    if amount < 0 < sign:
        raise InputError(f"{place}: a negative amount cannot be {side!r}")
    return math.copysign(amount, sign)

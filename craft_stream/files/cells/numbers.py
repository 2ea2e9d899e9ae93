"""Numbers as people write them, and what kind of thing a cell holds."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum, auto
from typing import Any

import numpy as np

from craft_stream.arrays import Bools, Floats
from craft_stream.files.cells.stamps import is_stamp

MISSING = frozenset(
    {
        *("", ".", "..", "...", "-", "--", "---", "–", "—", "?", "\\n", "na", "n/a", "n.a."),
        *("n.a", "nan", "-nan", "nat", "<na>", "null", "(null)", "none", "nil", "nd", "n/d"),
        *("n.d.", "nc", "k.a.", "missing", "undefined", "no data", "#nv", "#na", "#n/a"),
    }
)
_SPREADSHEET_ERROR = re.compile(r"#n/a\b.*|#[a-z/0]+[!?]")
_CURRENCY = (
    r"(?:[a-z]{0,3}[$€£¥₹₩₽₿₺₪฿¢]|us(?:dt|dc|d)|eur|gb[px]|jpy|chf|cad|aud|nzd|cny|hkd|sgd|inr|"
    r"krw|sek|nok|dkk|pln|czk|huf|brl|mxn|zar|try|rub|btc|eth|kr\.?|fr\.|rs\.?|zł|kč|円|元)"
)
_DRESSED = re.compile(
    rf"(?P<sign>[-+(]?) ?(?:{_CURRENCY} ?)?(?P<inner>[-+]?)(?P<digits>[.,]?\d[\d.,' ]*?)"
    rf"(?:e(?P<exponent>[-+]?\d{{1,3}}))? ?(?P<scale>[kmb]|mio\.?|mrd\.?)? ?(?:%|{_CURRENCY})?"
    r"(?P<after>[-)]?)"
)
_POWERS = {"k": 3, "m": 6, "b": 9, "mio": 6, "mrd": 9}
_LOOKALIKES = str.maketrans("−–’", "--'")


def _digits_pattern(mark: str, group: str) -> re.Pattern[str]:
    # The groups of two are India's.
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(rf"(?P<whole>\d*|{grouped})(?:[{mark}](?P<fraction>\d*))?")


_DIGITS = {False: _digits_pattern(".", ","), True: _digits_pattern(",", ".")}


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    TIME = auto()
    TEXT = auto()


def plain_number(text: str, decimal_comma: bool) -> str | None:
    """The text as Python writes numbers: "nan" if it says missing, None if it is no number."""
    if len(text) > 400:
        return None
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    text = text.strip().lower().lstrip("='").strip('"')
    if text in MISSING or _SPREADSHEET_ERROR.fullmatch(text):
        return "nan"
    if text.lstrip("+-") in ("inf", "infinity"):
        return text[-9:]
    dressed = _DRESSED.fullmatch(text)
    digits = dressed and _DIGITS[decimal_comma].fullmatch(dressed["digits"].rstrip())
    if not dressed or not digits:
        return None
    signs = dressed["sign"] + dressed["inner"] + dressed["after"]
    if signs not in ("", "+", "-", "()"):
        return None
    power = int(dressed["exponent"] or 0) + _POWERS.get((dressed["scale"] or "").rstrip("."), 0)
    number = ("-" if signs in ("-", "()") else "") + re.sub(r"\D", "", digits["whole"])
    number += f".{digits['fraction']}" if digits["fraction"] else ""
    return f"{number}e{power}" if power else number


def kind_of(cell: Any) -> Kind:
    try:
        return Kind.MISSING if math.isnan(float(cell)) else Kind.NUMBER
    except (ValueError, OverflowError):
        text = str(cell)
    if number := plain_number(text, False) or plain_number(text, True):
        return Kind.MISSING if number == "nan" else Kind.NUMBER
    return Kind.TIME if is_stamp(text) else Kind.TEXT


def read_numbers(cells: Any, decimal_comma: bool) -> tuple[Floats, Bools]:
    """The values, NaN where missing, and which cells could not be read."""
    bad = np.zeros(len(cells), bool)
    if isinstance(cells, np.ndarray):
        return cells.astype(np.float64, copy=False), bad
    if not decimal_comma:
        with suppress(ValueError, OverflowError):
            return np.array([math.nan if cell == "" else float(cell) for cell in cells]), bad
    values = []
    for position, cell in enumerate(cells):
        try:
            if decimal_comma and isinstance(cell, str):
                values.append(float("" if "." in cell else cell.replace(",", ".")))
            else:
                values.append(float(cell))
        except (ValueError, OverflowError):
            number = plain_number(str(cell), decimal_comma)
            try:
                values.append(float(number or ""))
            except ValueError:
                values.append(math.nan)
                bad[position] = True
    return np.array(values), bad


def decimal_votes(cells: Iterable[Any]) -> tuple[int, int, str | None]:
    """Cells that need a decimal point, cells that need a comma, and one that reads both ways."""
    points = commas = 0
    either = None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            with_point = plain_number(cell, False)
            with_comma = plain_number(cell, True)
            points += bool(with_point and not with_comma)
            commas += bool(with_comma and not with_point)
            if with_point and with_comma and with_point != with_comma:
                either = cell if "," in cell or not either else either
            if max(points, commas) >= 10:
                break
    return points, commas, either

"""Dates and times written as text.

Cells that differ only in their digits share a *shape*. Each shape is matched once, and its
fields are then cut out of all its cells together.
"""

import re
import unicodedata
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from craft_stream.arrays import Bools, Ints
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND

MAX_STAMP_LENGTH = 80
NAIVE = np.iinfo(np.int64).min
"""In place of an offset from UTC, when none is written."""
FIRST_YEAR = 1700
LAST_YEAR = 2249

_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro janner",
    "february februar fevrier febrero febbraio fevereiro",
    "march marz mrz maerz mars marzo marco mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_HOURS_EAST = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "msk": 3,
    "hkt": 8,
    "sgt": 8,
    "jst": 9,
    "kst": 9,
    "aest": 10,
    "aedt": 11,
    "est": -5,
    "edt": -4,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
_NAME = r"(?P<name>[a-z]{3,10})"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th|er)?"
_YEAR = r"(?P<year>0000|00)"
_GAP = r"(?:[-/., ]| de ){0,3}"
_DATES = (
    r"(?P<year>0000)[-/._] ?(?P<month>00?)[-/._] ?(?P<day>00?)\.?",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<second>00?)[-/.] ?" + _YEAR,
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?:\.0+$)?",
    f"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",
    f"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}",
    f"(?P<year>0000){_GAP}{_NAME}{_GAP}{_DAY}",
    r"(?P<year>0000)[-/m]?(?P<month>00)$",
    r"(?P<month>00?)[-/](?P<year>0000)$",
    f"{_NAME}{_GAP}(?P<year>0000)$",
)
_FRACTION = r"(?P<fraction>0{1,9})0*"
# kdb+, and so BitMEX, puts a D between the date and the time.
_TIMES = (
    "",
    r"(?:[-t_,;: ]{1,4}| at |d)(?P<hour>00?)(?:[-:.h](?P<minute>00)"
    # After 09:30, a dash starts an offset; after 09-30, the seconds.
    rf"(?:(?:[:.]|(?<!:00)-)(?P<seconds>00)(?:[.,:]{_FRACTION})?)?)?"
    r"(?:[- ]?(?P<half>[ap])\.?m\.?)?",
    rf"[-t_; ]{{0,2}}(?P<hour>00)(?P<minute>00)(?:(?P<seconds>00)(?:[. ]?{_FRACTION})?)?",
)
_ZONE = (
    r"(?: ?(?:utc|gmt)?(?P<sign>[-+])(?P<east_hours>00?)(?::?(?P<east_minutes>00))?"
    r"(?: ?[(\[].*| [a-z]{3,4})?| ?(?P<zone>z|(?<= )[a-z]{2,4}|(?<= )[a-z]+/[a-z_/]+|utc))?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|(?:mo|di|mi|do|fr|sa|so)[.,]+ +)?"
_TO_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)
_CJK = str.maketrans("年月년월", "----", "日일")
_MONTH_STARTS = (
    np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="datetime64[M]")
    .astype("datetime64[D]")
    .astype(np.int64)
)


class Stamps(NamedTuple):
    local: Ints
    """The time on the writer's clock, counted as if that were UTC."""
    offset: Ints
    """That clock's lead over UTC, or ``NAIVE``."""
    valid: Bools


@lru_cache(maxsize=1)
def _patterns() -> list[re.Pattern[str]]:
    return [
        re.compile(rf"[\s'\"=]*{_WEEKDAY}{date}{time}{_ZONE if time else 'z?'}[\s'\"]*")
        for date in _DATES
        for time in _TIMES
    ]


@lru_cache(maxsize=4096)
def _match(shape: bytes) -> re.Match[str] | None:
    text = shape.decode("ascii", "replace").lower()
    if text.count("0") >= 3:
        for pattern in _patterns():
            match = pattern.fullmatch(text)
            if match and match.groupdict().get("name", "jan") in _MONTHS:
                return match
    return None


def _ascii(text: str) -> bytes:
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text.translate(_CJK))
        text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return text.strip().encode("ascii", "replace")[:MAX_STAMP_LENGTH]


def written_parts(text: str) -> dict[str, str]:
    """The fields of a stamp, such as ``hour`` and ``zone``; none if it is no stamp."""
    written = _ascii(text)
    match = _match(written.translate(_TO_SHAPE))
    names = [name for name, part in match.groupdict().items() if part] if match else []
    return {name: written[slice(*match.span(name))].decode() for name in names if match}


def is_stamp(text: str) -> bool:
    return _match(_ascii(text).translate(_TO_SHAPE)) is not None


def is_fixed_zone(name: str) -> bool:
    return name.lower() in _HOURS_EAST


def as_bytes(cells: Any) -> NDArray[np.bytes_]:
    if isinstance(cells, np.ndarray):
        return cells.astype(np.bytes_, copy=False)
    texts = [str(cell) for cell in cells]
    if "".join(texts).isascii() and max(map(len, texts), default=0) <= MAX_STAMP_LENGTH:
        return np.array(texts, np.bytes_)
    return np.array([_ascii(text) for text in texts], np.bytes_)


def read_stamps(cells: Any, order: str | None) -> Stamps:
    """``order`` is dmy, mdy or ymd, for dates that start with a number of one or two digits."""
    texts = np.ascontiguousarray(as_bytes(cells))
    count = len(texts)
    stamps = Stamps(np.zeros(count, np.int64), np.full(count, NAIVE), np.zeros(count, bool))
    if not count:
        return stamps
    # A row for each place in the text.
    digits = texts.view(np.uint8).reshape(count, texts.itemsize).T.copy()
    digits -= np.uint8(ord("0"))
    for rows in _alike(texts, digits):
        if match := _match(bytes(texts[rows][0]).translate(_TO_SHAPE)):
            read = _read_shape(match, digits[:, rows], order)
            for whole, part in zip(stamps, read, strict=True):
                whole[rows] = part
    return stamps


def _alike(texts: NDArray[np.bytes_], digits: NDArray[np.uint8]) -> list[Any]:
    """The rows of each shape."""
    highest = digits.max(axis=1)
    if ((highest <= 9) | (highest == digits.min(axis=1))).all():
        return [slice(None)]
    shapes = np.frombuffer(texts.tobytes().translate(_TO_SHAPE), texts.dtype)
    by_shape = np.argsort(shapes, kind="stable")
    ordered = shapes[by_shape]
    return np.split(by_shape, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1)


def _read_shape(match: re.Match[str], digits: NDArray[np.uint8], order: str | None) -> Any:
    parts = {name: text for name, text in match.groupdict().items() if text}
    # In a block of ticks the date seldom changes, and is then worked out once.
    is_constant = (digits.min(axis=1) == digits.max(axis=1)).tolist()

    def field(name: str) -> Any:
        value: Any = np.int32(0)
        for place in range(*match.span(name)) if name in parts else ():
            value = value * 10 + (digits[place, 0] if is_constant[place] else digits[place])
        return value.astype(np.int64)

    year = field("year")
    day = field("day")
    month = _MONTHS[parts["name"]] if "name" in parts else field("month")
    short_year = len(parts["year"]) == 2
    if "first" in parts:
        first = field("first")
        second = field("second")
        if order is None or (order == "ymd" and not short_year):
            return 0, NAIVE, False
        day, month = (second, first) if order == "mdy" else (first, second)
        year, day = (day, year) if order == "ymd" else (year, day)
    if short_year:
        year = year + np.where(year < 50, 2000, 1900)
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    months = np.where(valid, (year - FIRST_YEAR) * 12 + month - 1, 0)
    start = _MONTH_STARTS[months]
    length = _MONTH_STARTS[months + 1] - _MONTH_STARTS[months]
    if not parts.keys() & {"day", "first"}:
        day = length
    hour = field("hour")
    minute = field("minute")
    seconds = field("seconds")
    if "half" in parts:
        valid &= hour <= 12
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    clock = hour * HOUR + minute * MINUTE + seconds * SECOND
    valid &= (day >= 1) & (day <= length) & (clock <= DAY) & (minute < 60) & (seconds <= 60)
    fraction = field("fraction") * 10 ** (9 - len(parts.get("fraction", "")))
    offset: Any = NAIVE
    if "sign" in parts:
        offset = field("east_hours") * HOUR + field("east_minutes") * MINUTE
        valid &= offset <= 14 * HOUR
        offset = -offset if parts["sign"] == "-" else offset
    elif parts.get("zone") in _HOURS_EAST:
        offset = _HOURS_EAST[parts["zone"]] * HOUR
    return (start + day - 1) * DAY + clock + fraction, offset, valid

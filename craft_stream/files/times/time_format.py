"""How a column tells the time: as text, an epoch, a spreadsheet serial or a count of steps."""

import re
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any, Literal

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.files.cells.numbers import Kind, decimal_votes, kind_of, plain_number
from craft_stream.files.cells.stamps import (
    NAIVE,
    Stamps,
    as_bytes,
    is_fixed_zone,
    read_stamps,
    written_parts,
)
from craft_stream.files.cells.vocabulary import role_of
from craft_stream.files.formats.raw_table import CellType
from craft_stream.market.times import DAY, MILLISECOND, MINUTE, SECOND

_UNITS = {SECOND: "seconds", MILLISECOND: "milliseconds", 1000: "microseconds", 1: "nanoseconds"}
_FIRST_FIELDS = {"dmy": "day", "mdy": "month", "ymd": "year"}
_MODERN_SECONDS = (1e9, 4.1e9)
_LAST_SECOND = 8.8e9
_SERIAL_OF_EPOCH = 25569
_SERIALS = (10_000, 80_000)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?(Z|[-+]\d\d:\d\d)?")
_COMPACT = re.compile(r"(19|20)\d\d[01]\d([0-3]\d(\d{4}|\d{6}|\d{9})?)?(\.0+)?")


@dataclass
class TimeFormat:
    kind: Literal["text", "epoch", "serial", "step"]
    cell_type: CellType = "time"
    unit: int = 1
    """Nanoseconds in one of an epoch's units."""
    modern: bool = False
    """Every epoch seen is after 2001, so its size gives its unit away."""
    precision: int = 0
    """How far rounding may have moved a serial or an epoch."""
    decimal_comma: bool = False
    date_only: bool = False
    has_offset: bool = False
    zone_name: str | None = None
    date_mark: str | None = None
    """What separates the numbers of a date whose order has to be found out."""
    order: str | None = None
    is_iso: bool = False
    """Every stamp seen is ISO 8601, to the microsecond at most."""

    def describe(self) -> str:
        if self.kind == "text":
            what = "dates" if self.date_only else "dates with times"
            return f"{what}, {_FIRST_FIELDS[self.order]} first" if self.order else what
        if self.kind == "epoch":
            return f"epoch {_UNITS[self.unit]}"
        return "spreadsheet serial numbers" if self.kind == "serial" else "step numbers"

    def read(self, cells: Any) -> Stamps:
        # Views of one number, since there may be millions of cells.
        naive, utc = (np.broadcast_to(np.int64(offset), len(cells)) for offset in (NAIVE, 0))
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
            tick = int(np.ones(1, cells.dtype).astype("datetime64[ns]").view(np.int64)[0])
            ticks = cells.view(np.int64)
            most = int(_LAST_SECOND) * SECOND // tick
            local = ticks * tick
            valid = (-most < ticks) & (ticks < most)
            return Stamps(local, utc if self.has_offset else naive, valid)
        if self.kind == "text":
            return read_stamps(cells, self.order)
        whole, fraction, valid = _split_numbers(cells, self.decimal_comma)
        if self.kind == "step":
            return Stamps(whole, naive, valid & (fraction == 0))
        if self.kind == "serial":
            valid &= (whole > 60) & (whole < _SERIALS[1])
            local = (whole - _SERIAL_OF_EPOCH) * DAY + (fraction * DAY).astype(np.int64)
            return Stamps(_snap(local, self.precision, (MINUTE, SECOND)), naive, valid)
        unit: Any = self.unit
        if self.modern:
            # Some vendors change unit part way through a file.
            for other in _UNITS:
                low, high = (limit * SECOND / other for limit in _MODERN_SECONDS)
                if other != self.unit and (fits := (whole >= low) & (whole < high)).any():
                    unit = np.where(fits, other, unit)
            valid &= whole != 0
        valid &= np.abs(whole * (unit / SECOND)) < _LAST_SECOND
        local = whole * unit + np.round(fraction * unit / 1000).astype(np.int64) * 1000
        if self.precision:
            local = _snap(local, self.precision, (DAY,))
            valid &= local % DAY == 0
        return Stamps(local, utc, valid)


def find_time_format(name: str, cells: list[Any]) -> TimeFormat | None:
    """The format that reads most of the sampled ``cells``, if any does."""
    cells = cells[:: len(cells) // 100 + 1] + cells[:3]
    kinds = [kind_of(cell) for cell in cells]
    stamps = [str(cell) for cell, kind in zip(cells, kinds, strict=True) if kind is Kind.TIME]
    numbers = [cell for cell, kind in zip(cells, kinds, strict=True) if kind is Kind.NUMBER]
    if len(stamps) + len(numbers) <= kinds.count(Kind.TEXT) / 2:
        return None
    if len(stamps) >= len(numbers):
        return _text_format(stamps)
    texts = [str(cell).strip() for cell in numbers]
    if role_of(name) != "step" and _are_compact_dates(texts):
        return _text_format(texts)
    return _number_format(name, numbers, texts)


def read_time_of_day(cells: Any, compact_digits: int) -> Stamps:
    """Cells such as 09:30:00, or 93000 if ``compact_digits`` says how long they should be."""
    texts = np.char.strip(as_bytes(cells))
    if compact_digits:
        texts = np.where(texts == b"", b"?", np.char.zfill(texts, compact_digits))
    stamps = read_stamps(np.char.add(b"1970-01-01 ", texts), None)
    return stamps._replace(valid=stamps.valid & (texts != b""))


def _are_compact_dates(texts: list[str]) -> bool:
    shaped = [text for text in texts if _COMPACT.fullmatch(text)]
    return bool(shaped) and read_stamps(shaped, None).valid.sum() > 0.9 * len(texts) - 0.5


def _text_format(texts: list[str]) -> TimeFormat:
    parts = [written_parts(text) for text in texts]
    zones = [part["zone"] for part in parts if "zone" in part]
    named = [zone for zone in zones if not is_fixed_zone(zone)]
    return TimeFormat(
        "text",
        date_only=not any("hour" in part for part in parts),
        has_offset=len(zones) > len(named) or any("sign" in part for part in parts),
        zone_name=named[0] if named else None,
        date_mark=next((part["mark"] for part in parts if "mark" in part), None),
        is_iso=all(map(_ISO.fullmatch, texts)),
    )


def _number_format(name: str, numbers: list[Any], texts: list[str]) -> TimeFormat | None:
    points, commas, _ = decimal_votes(numbers)
    comma = commas > points
    whole, fraction, valid = _split_numbers(numbers, comma)
    whole = whole[valid]
    fraction = fraction[valid]
    if not len(whole):
        return None
    cell_type: CellType = "integer" if all(text.isdigit() for text in texts) else "number"
    typical = float(np.median(np.abs(whole)))
    if role_of(name) != "step":
        if typical >= 1e8:
            unit = next((unit for unit in _UNITS if typical * unit < 1e10 * SECOND), 1)
            modern = bool(np.median(whole) * unit >= _MODERN_SECONDS[0] * SECOND)
            is_finer = (whole * unit % SECOND).any() or fraction.any()
            precision = 0 if is_finer else _epoch_rounding(whole * unit // SECOND, texts)
            return TimeFormat("epoch", cell_type, unit, modern, precision, comma, has_offset=True)
        if _SERIALS[0] <= typical < _SERIALS[1] and np.quantile(whole, 0.1) >= _SERIALS[0]:
            decimals = max(len(re.split(r"[.,]", text + ".")[1]) for text in texts)
            precision = int(DAY * 0.51 / 10 ** min(max(decimals, 4), 9))
            date_only = not fraction.any()
            return TimeFormat(
                "serial", cell_type, precision=precision, decimal_comma=comma, date_only=date_only
            )
    is_date = role_of(name) == "time" and "date" in name.lower() and typical > _SERIALS[1]
    return None if fraction.any() or is_date else TimeFormat("step", cell_type, decimal_comma=comma)


def _epoch_rounding(seconds: Ints, texts: list[str]) -> int:
    """A spreadsheet shows 1637971260000 as 1.63797E+12, and saves what it shows."""
    exponents = any("e" in text.lower() for text in texts)
    uneven = len(seconds) > 5 and len(set(np.diff(seconds[:-3]).tolist()) - {0}) != 1
    repeats = len(set(seconds.tolist())) < len(seconds) / 2
    for step in (10**5, 10**4, 10**3):
        suspect = exponents or (step >= 10**4 and (uneven or repeats))
        if suspect and not (seconds % step).any() and (seconds % 86400).any():
            return step * SECOND // 2
    return 0


def _snap(times: Ints, precision: int, grids: tuple[int, ...]) -> Ints:
    """Each time on the coarsest grid that rounding could have moved it from."""
    snapped = (times + MILLISECOND // 2) // MILLISECOND * MILLISECOND
    for grid in reversed(grids):
        nearest = (times + grid // 2) // grid * grid
        snapped = np.where(np.abs(nearest - times) <= precision, nearest, snapped)
    return snapped


def _split_numbers(cells: Any, decimal_comma: bool) -> tuple[Ints, Floats, Bools]:
    """Whole parts and fractions apart, since a float cannot hold an epoch in nanoseconds."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "i":
        return cells, np.zeros(len(cells)), np.ones(len(cells), bool)
    if isinstance(cells, np.ndarray):
        valid = np.abs(cells) < 2.0**63
        fractions, wholes = np.modf(np.where(valid, cells, 0))
        return wholes.astype(np.int64), fractions, valid
    parts = [_split_number(str(cell), decimal_comma) for cell in cells]
    table = np.array(parts, [("whole", "i8"), ("fraction", "f8"), ("valid", "?")])
    return table["whole"], table["fraction"], table["valid"]


def _split_number(text: str, decimal_comma: bool) -> tuple[int, float, bool]:
    try:
        number: Any = int(text)
    except ValueError:
        try:
            number = Decimal(plain_number(text, decimal_comma) or "nan")
        except InvalidOperation:
            return 0, 0.0, False
        if not number.is_finite():
            return 0, 0.0, False
    return (int(number), float(number % 1), True) if abs(number) < 2**63 else (0, 0.0, False)

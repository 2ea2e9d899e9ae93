"""Closes of zero or less, which have no simple return."""

import numpy as np

from craft_stream.files.formats.raw_table import RawTable
from craft_stream.files.layout import behaviour
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.records import Records

_IF_REAL = "if such values are real, as yields and spreads are, use --returns difference"


def screen_signs(
    records: Records, table: RawTable, names: list[str], skip: bool, report: ReadReport
) -> Records:
    """Drops such closes if ``skip``; otherwise names the first in ``report.not_positive``."""
    records["low"][records["low"] < 0] = np.nan
    wrong = records["close"] <= 0
    if not wrong.any():
        return records
    first = records[wrong.argmax()]
    problem = (
        f"{table.place(first['line'])}: {names[first['symbol']]} is {first['close']:g}, and a "
        "simple return needs a positive price"
    )
    if not skip:
        if not report.not_positive:
            closes = records["close"][records["symbol"] == first["symbol"]]
            report.not_positive = f"{problem}; {_remedy(closes)}"
        return records
    if not report.counters["invalid_price"]:
        report.warnings.append(f"dropped prices, the first at {problem}; {_IF_REAL}")
    report.count("invalid_price", wrong.sum())
    return records[~wrong]


def _remedy(closes: Records) -> str:
    """Dropping is advised only for a few distinct values, and never for a spell below zero."""
    if np.isin(closes[closes <= 0], behaviour.MISSING_CODES).all():
        return "it looks like a code for a missing price; drop such values with --skip-bad-rows"
    if behaviour.is_signed_price(closes) and len(closes) >= 5:
        return (
            "its sign looks like a flag on a price; remove the signs, or name the column PRC with "
            "--columns, which reads it as CRSP's"
        )
    remedy = _IF_REAL
    if len(np.unique(closes[closes <= 0])) <= 3:
        remedy += "; if they stand for missing prices, drop them with --skip-bad-rows"
    return f"{remedy}; if the numbers are returns, see --values"

"""What ``inspect`` prints."""

import csv
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, TextIO

import numpy as np

from craft_stream.files.assemble.chunks import carried
from craft_stream.files.history import History
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND, format_duration
from craft_stream.text import printable

_FILES_SHOWN = 6
_SYMBOLS_SHOWN = 40
_JUMPS_SHOWN = 10


def summary(history: History) -> dict[str, Any]:
    quality = history.quality
    report = history.report
    label = quality.label
    return {
        "symbols": list(history.symbols),
        "bars": len(history),
        "ticks": report.ticks,
        "bar": format_duration(history.bar_size) if history.bar_size else None,
        "first": label(quality.first_time),
        "last": label(quality.last_time),
        "measures": sorted(quality.measures),
        "files": [asdict(description) for description in report.files],
        "series": [
            {
                "symbol": symbol,
                "bars": int(quality.n_priced[at]),
                "first": label(int(quality.first_priced[at])),
                "last": label(int(quality.last_priced[at])),
                "first_close": float(quality.first_close[at]),
                "last_close": float(quality.last_close[at]),
            }
            for at, symbol in enumerate(history.symbols)
            if quality.n_priced[at]
        ],
        "gaps": quality.n_gaps,
        "longest_gaps": [
            {"from": label(start), "to": label(start + length), "length": _span(length, history)}
            for length, start in quality.longest_gaps
        ],
        "jumps": [
            {
                "symbol": jump.symbol,
                "time": label(jump.time),
                "from": jump.before,
                "to": jump.after,
                "usual_moves": round(jump.multiple),
            }
            for jump in quality.jumps()[:_JUMPS_SHOWN]
        ],
        "counters": history.counters,
        "guess": history.guess,
        "notes": report.notes,
        "warnings": warnings(history),
    }


def warnings(history: History) -> list[str]:
    return [*filter(None, [history.report.not_positive]), *history.warnings]


def write_panel(history: History, out: TextIO) -> None:
    # An apostrophe keeps a spreadsheet from running a name as a formula.
    names = [f"'{name}" if name.startswith(tuple("=+-@")) else name for name in history.symbols]
    csv.writer(out, lineterminator="\n").writerow(["time", *names])
    last = np.full(len(names), np.nan)
    for chunk in history.chunks():
        closes = chunk["close"]
        if history.from_ticks:
            closes = carried(closes, last)[1:]
            last = closes[-1]
        for time, row in zip(chunk["time"].tolist(), closes.tolist(), strict=True):
            cells = ",".join(map(repr, row)).replace("nan", "")
            out.write(f"{history.quality.label(time)},{cells}\n")


def as_text(facts: dict[str, Any]) -> str:
    lines = [*_files(facts["files"]), *_panel(facts)]
    lines += filter(None, [facts["guess"]])
    lines += [f"warning: {warning}" for warning in facts["warnings"]]
    return "\n".join(printable(line.rstrip()) for line in lines).rstrip()


def _span(length: int, history: History) -> str:
    if not history.timed:
        return f"{length} steps"
    unit = next((unit for unit in (DAY, HOUR, MINUTE, SECOND) if length >= 2 * unit), None)
    return f"{length / unit:.4g}{format_duration(unit)[1:]}" if unit else format_duration(length)


def _item(label: str, texts: list[str]) -> Iterator[str]:
    for at, text in enumerate(filter(None, texts)):
        yield f"  {'' if at else label:<11}{text}"


def _files(files: list[dict[str, Any]]) -> Iterator[str]:
    """Files that were read in the same way are described once."""
    alike: dict[str, list[dict[str, Any]]] = {}
    for file in files:
        alike.setdefault(repr({**file, "file": "", "rows": 0}), []).append(file)
    for group in alike.values():
        yield from (file["file"] for file in group[:_FILES_SHOWN])
        if len(group) > _FILES_SHOWN:
            yield f"and {len(group) - _FILES_SHOWN} more files"
        file = group[0]
        rows = sum(member["rows"] for member in group)
        columns = ", ".join(f"{role} = {name}" for role, name in file["columns"].items())
        yield from _item("layout", [f"{file['layout']}, {rows:,} rows of {file['format']}"])
        yield from _item("columns", [columns])
        yield from _item("times", [file["times"]])
        yield from _item("time zone", [file["timezone"]])
        yield from _item("assumed", file["assumptions"])
        yield ""


def _panel(facts: dict[str, Any]) -> Iterator[str]:
    size = f" of {facts['bar']}" if facts["bar"] else ""
    ticks = f", from {facts['ticks']:,} ticks" if facts["ticks"] else ""
    gaps = [f"{gap['length']} from {gap['from']} to {gap['to']}" for gap in facts["longest_gaps"]]
    jumps = [
        f"{jump['symbol']} from {jump['from']:.6g} to {jump['to']:.6g} at {jump['time']}, "
        f"{jump['usual_moves']} times its usual move"
        for jump in facts["jumps"]
    ]
    counted = [f"{count:,} {cause.replace('_', ' ')}" for cause, count in facts["counters"].items()]
    yield "Panel"
    yield from _item("bars", [f"{facts['bars']:,}{size}{ticks}"])
    yield from _item("with", [", ".join(facts["measures"])])
    yield from _item("span", [f"{facts['first']} to {facts['last']}"])
    yield from _item("gaps", [f"{facts['gaps']:,}; the longest:", *gaps[:3]] if gaps else ["none"])
    yield from _item("jumps", jumps or ["none suspect"])
    yield from _item("counted", [", ".join(counted)])
    yield from _item("notes", facts["notes"])
    yield ""
    table = [["symbol", "bars", "first", "close", "last", "close"]]
    table += [
        [
            *(own["symbol"], f"{own['bars']:,}"),
            *(own["first"], f"{own['first_close']:.8g}", own["last"], f"{own['last_close']:.8g}"),
        ]
        for own in facts["series"][:_SYMBOLS_SHOWN]
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        cells = zip(row, "<><><>", widths, strict=True)
        yield "  " + "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells)
    if len(facts["series"]) > _SYMBOLS_SHOWN:
        yield f"  and {len(facts['series']) - _SYMBOLS_SHOWN} more; --json lists all"
    yield ""

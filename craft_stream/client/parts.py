"""Putting together a message that came in parts."""

from typing import Any

Message = dict[str, Any]


def join(parts: list[Message]) -> Message:
    whole = parts[0]
    for part in parts[1:]:
        if whole["type"] == "forecast":
            _add_symbols(whole, part)
        else:
            for key in part.keys() & {"paths", "weights", "matrix"}:
                whole[key] += part[key]
    return whole | {"parts": 1} if len(parts) > 1 else whole


def _add_symbols(whole: Message, part: Message) -> None:
    whole["symbols"] += part["symbols"]
    whole["last"] += part["last"]
    for section, name in (("returns", "quantiles"), ("returns", "mean"), ("prices", "quantiles")):
        if section in whole:
            for row, more in zip(whole[section][name], part[section][name], strict=True):
                row += more
    for section in part.keys() & {"portfolios", "diagnostics", "track_record"}:
        whole[section] = whole.get(section, {}) | part[section]

"""Putting into words how a table was read."""

from craft_stream.files.findings import Description
from craft_stream.files.rows.decode import Part
from craft_stream.files.times.time_text import NAIVE


def describe(part: Part) -> Description:
    layout, timing, description = part.layout, part.layout.timing, part.description
    names, columns = layout.names, description.columns
    description.assumptions += layout.assumptions
    if part.holds_volumes:
        description.layout = "volumes"
    elif layout.symbol is not None and not layout.is_ticks:
        description.layout = f"long {layout.shape}"
    if timing:
        columns["time"] = " + ".join(names[column] or "(unnamed)" for column in timing.wants)
    if layout.symbol is not None:
        columns["symbol"] = names[layout.symbol]
    first = next(iter(layout.series.values()))
    if layout.shape != "wide":
        columns |= {role: names[column] for role, column in first.items() if role != "unadjusted"}
    if "unadjusted" in first:
        description.assumptions.append("the adjusted close is used, and scales the high and low")
    if "bid" in first:
        description.assumptions.append("the price is midway between the bid and the ask")
    description.times = timing.clock.describe() if timing else "none: rows are counted"
    if timing and timing.time_of_day is not None:
        description.times += ", and times of day"
    if timing and layout.timed and not part.dated:
        if part.first_offset != NAIVE:
            description.timezone = "UTC" if timing.clock.kind == "epoch" else "as written"
        else:
            description.timezone = str(part.zone or "UTC")
            if not part.zone:
                description.assumptions.append("times have no zone, and are UTC (--timezone)")
            elif part.zone is layout.assumed_zone:
                description.assumptions.append("times are UTC-5, as HistData's are (--timezone)")
    if timing and timing.clock.kind == "epoch" and timing.clock.precision:
        description.assumptions.append("a spreadsheet rounded the epochs; each is put on its day")
    return description

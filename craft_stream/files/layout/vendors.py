"""The few conventions that only the vendor of a file settles."""

from datetime import timedelta, timezone

import numpy as np

from craft_stream.files.formats.sample import Sample
from craft_stream.files.layout.table_layout import Layout

_HISTDATA_ZONE = timezone(timedelta(hours=-5))
_CRSP_PRICES = ("prc", "altprc")


def recognise_by_header(layout: Layout, sample: Sample, written: list[str]) -> None:
    """``written`` are the file's own names, which ``--columns`` may have replaced."""
    if layout.shape == "wide":
        return
    price = next(iter(layout.first_series.values()))
    if "ts_event" in written:
        texts = sample.texts(price)
        if all(text.lstrip("-").isdigit() for text in texts) and len(texts[0]) > 6:
            layout.price_divisor = 1e9
            layout.assumptions.append("prices are in billionths, as Databento writes them")
    price_names = {name.lower() for name in (layout.names[price], *written[price : price + 1])}
    if not layout.is_ticks and price_names & set(_CRSP_PRICES):
        layout.sign_is_a_flag = True
        if (sample.numbers(price) < 0).any():
            layout.assumptions.append("a negative price is the midpoint of a quote, as in CRSP")


def recognise_by_stamps(layout: Layout, sample: Sample, stamp_given: bool) -> None:
    """HistData and NinjaTrader write the same columns with no header, but mean different times."""
    time_column = layout.time_column
    if not time_column or time_column.format.kind != "text" or time_column.format.has_offset:
        return
    stamp = sample.texts(time_column.column)[0]
    is_compact = stamp.replace(" ", "", 1).isdigit() and stamp[8:9] == " "
    no_volume = not np.nan_to_num(sample.numbers(sample.width - 1)).any()
    if (is_compact and no_volume) or "DAT_MT_" in sample.table.name.upper():
        layout.assumed_zone = _HISTDATA_ZONE
    elif is_compact and sample.table.delimiter == ";" and layout.stamped_at_open:
        layout.stamped_at_open = False
        if not stamp_given:
            layout.assumptions.append("times are closes, as NinjaTrader writes them (--stamp)")

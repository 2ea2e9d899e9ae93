"""Opening a table and reading its times needs no prices."""

from contextlib import ExitStack

import pandas as pd

from craft_stream.files.formats.open import open_tables
from craft_stream.files.formats.sample import sample_of
from craft_stream.files.formats.source_files import find_sources
from craft_stream.files.times.time_column import find_time_column
from craft_stream.files.times.zones import to_utc
from tests.support.histories import write


def test_a_calendar_in_a_code_page_and_a_zone(tmp_path):
    text = "Zeit (CET);name\n2024-01-25 14:15;EZB für €\n2024-07-18 14:15;EZB für €\n"
    with ExitStack() as stack:
        [source] = find_sources([write(tmp_path, text.encode("cp1252"))], stack, [])
        [table] = open_tables(source)
        sample = sample_of(table)
    time_column = find_time_column(sample, sample.above[-1], [0])
    times, _ = to_utc(time_column.sampled(sample), time_column.zone(table.name, None))
    assert list(pd.to_datetime(times).hour) == [13, 12]
    assert sample.texts(1) == ["EZB für €"] * 2

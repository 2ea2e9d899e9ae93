"""From sources to parts: the format of each, its layout, and what only its neighbours settle."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

from craft_stream.errors import InputError
from craft_stream.files.findings import Findings
from craft_stream.files.formats.csv import DelimitedTable
from craft_stream.files.formats.json import JsonTable
from craft_stream.files.formats.sources import Source
from craft_stream.files.formats.tables import Table, quoted
from craft_stream.files.formats.text import Text, is_comment
from craft_stream.files.layout.detect import find_layouts
from craft_stream.files.layout.sample import Sample
from craft_stream.files.layout.symbols import Symbols, names_from_paths
from craft_stream.files.rows.decode import Part
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.time_column import find_date_order


def open_parts(sources: Sequence[Source], settings: ReadSettings, findings: Findings) -> list[Part]:
    parts = []
    for source in sources:
        tables, text = _tables(source, settings)
        for table in tables:
            try:
                own = study(source, table, settings)
            except NoRowsError as error:
                if len(sources) == 1:
                    raise
                findings.warnings.append(str(error))
                continue
            for part in own:
                if len(tables) > 1 and None in part.layout.series:
                    part.symbol = getattr(table, "title", None)
                if text and text.guessed:
                    part.layout.assumptions.append(f"the text is in {text.guessed} (--encoding)")
            parts += own
    if not parts:
        raise InputError("none of the files has a row of prices")
    return parts


class NoRowsError(InputError):
    """Among other files, one with no rows is a day on which nothing traded."""


def study(source: Source | None, table: Table, settings: ReadSettings) -> list[Part]:
    head = table.head()
    sample = Sample(table, head) if head else None
    if not sample or not sample.rows:
        if len(head) > 3:
            shown = quoted(" ".join(map(str, head[len(head) // 2].cells)))
            raise InputError(f"{table.name}: found no rows of prices, only lines such as {shown}")
        raise NoRowsError(f"{table.name}: {'has no rows of prices' if head else 'is empty'}")
    return [Part(source, table, layout) for layout in find_layouts(sample, settings)]


def _tables(source: Source, settings: ReadSettings) -> tuple[Sequence[Table], Text | None]:
    start = source.start()
    if start.startswith(b"PAR1"):
        from craft_stream.files.formats.parquet import ParquetTable

        return [ParquetTable(source)], None
    if start.startswith(b"PK\x03\x04"):
        from craft_stream.files.formats.excel import sheets

        return sheets(source, settings.sheet), None
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source.name}: an old or encrypted workbook; save it as xlsx or CSV")
    text = Text(source, settings.encoding)
    top = next(text.recoded(4096), b"").removeprefix(b"\xef\xbb\xbf").splitlines()
    telling = (line for line in top if not is_comment(line.decode(errors="replace")))
    first = next(filter(None, map(bytes.strip, telling)), b"")
    if first.lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise InputError(f"{source.name}: a web page or XML, not a table; did a download fail?")
    is_json = first.startswith(b"{") or (first[:1] == b"[" and not first[1:2].isalpha())
    return [JsonTable(text) if is_json else DelimitedTable(text)], text


def settle_date_orders(parts: Sequence[Part], settings: ReadSettings) -> None:
    """A file whose dates read both ways follows the others with the same columns."""
    timings = [(p, p.layout.timing) for p in parts if p.layout.timing]
    timings = [(part, timing) for part, timing in timings if timing.clock.date_mark]
    found: dict[tuple[str, ...], set[str]] = {}
    for part, timing in timings:
        request = replace(part.layout.request(), columns={timing.column: "time"})
        timing.clock.order = settings.date_order or find_date_order(part.table, timing, request)
        if timing.clock.order:
            found.setdefault(tuple(part.layout.names), set()).add(timing.clock.order)
    for part, timing in timings:
        if timing.clock.order:
            continue
        if len(orders := found.get(tuple(part.layout.names), set())) == 1:
            [timing.clock.order] = orders
        elif timing.clock.date_mark == ".":
            timing.clock.order = "dmy"
            part.layout.assumptions.append("dates with dots have the day first (--date-order)")
        else:
            raise InputError(
                f"{part.table.name}: its dates are ambiguous: none settles whether the day or the "
                "month is first; give --date-order dmy, mdy or ymd"
            )


def number_series(parts: Sequence[Part], symbols: Symbols) -> None:
    """Give a symbol to every series that its rows do not name."""
    unnamed = {
        index: _naming_path(part)
        for index, part in enumerate(parts)
        if None in part.layout.series and part.layout.symbol is None and not part.symbol
    }
    names = names_from_paths(unnamed)
    for index, part in enumerate(parts):
        for key in part.layout.series:
            if part.symbol and len(part.layout.series) == 1 and part.layout.symbol is None:
                part.numbers[key] = symbols.number(part.symbol)
            elif key is not None:
                part.numbers[key] = symbols.number(key)
            elif index in names:
                part.numbers[key] = symbols.number_for_file(names[index])


def _naming_path(part: Part) -> PurePath | None:
    path = part.source.path if part.source else None
    if path and not part.layout.header_rows and part.layout.shape == "candles":
        # Kraken ends a name with the minutes in a bar.
        pair, _, minutes = path.stem.rpartition("_")
        if pair[-3:].isupper() and minutes in ("1", "5", "15", "30", "60", "240", "720", "1440"):
            return path.with_stem(pair)
    return path

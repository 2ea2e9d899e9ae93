"""Text files that hold several tables, one below another."""

import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind, kind_of
from craft_stream.files.cells.vocabulary import role_of
from craft_stream.files.formats.raw_table import quoted
from craft_stream.files.formats.text_file import Lines

_STARTS_WITH_A_DATE = rb"""[ \t"]*(?:\d{4,}(?:[-/.,;\t|"]| +[-\d,])|\d\d?[-/.]\w+[-/.]\d)"""
_OTHER_LINE = re.compile(rb"\n(?!%s)([^\n]*)" % _STARTS_WITH_A_DATE)
_LONGEST_PASSAGE = 200
_WORDS_IN_PROSE = 6
_TITLES_SHOWN = 12


class Section(NamedTuple):
    """The lines of one table."""

    first: int = 1
    stop: int | None = None
    title: str = ""


def first_section(top: Iterable[Lines], delimiter: str) -> Section:
    """Prose above a header is cut off, since its commas would pass for columns."""
    first, lines = next(_passages(top), (0, []))
    if first != 1 or not _is_header(lines[-1], cells := _cells(lines[-1], delimiter)):
        return Section()
    paragraph = list(takewhile(str.strip, reversed(lines)))
    above = lines[: -len(paragraph)]
    is_prose = any(len(line.split()) >= _WORDS_IN_PROSE for line in above)
    start = 1
    if is_prose and _has_no_corner(lines[-1], cells):
        # Between spaces, the words of a title would pass for names too.
        start = len(lines) if delimiter == " " else len(above) + 1
    return Section(start, None, paragraph[1].strip() if paragraph[1:] else "")


def find_sections(first: Section, runs: Iterable[Lines], delimiter: str) -> list[Section]:
    """A table starts where a header follows data, unless it only repeats the header above."""
    sections = [first]
    header = None
    for start, lines in _passages(runs):
        if not _is_header(lines[-1], cells := _cells(lines[-1], delimiter)):
            continue
        titles = [line.strip() for line in lines[:-1] if line.strip()]
        is_no_bad_row = len(lines) > 1 or _has_no_corner(lines[-1], cells) or role_of(cells[0])
        if start > 1 and (titles or (cells != header and is_no_bad_row)):
            sections[-1] = sections[-1]._replace(stop=start)
            sections.append(Section(start + len(lines) - 1, None, titles[-1] if titles else ""))
        header = cells
    return sections


def choose_section(name: str, sections: list[Section], wanted: str) -> Section:
    """By its number from 1, or else the first whose title has the words ``wanted``."""
    for number, section in enumerate(sections, 1):
        in_title = not wanted.isdecimal() and wanted.casefold() in section.title.casefold()
        if wanted == str(number) or in_title:
            return section
    listed = ", ".join(
        f"{number} {quoted(section.title)}"
        for number, section in enumerate(sections[:_TITLES_SHOWN], 1)
    )
    raise InputError(f"{name}: --sheet: no such table; it has {listed}")


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip(' "') for cell in line.split(None if delimiter == " " else delimiter)]


def _has_no_corner(line: str, cells: list[str]) -> bool:
    """Whether a header leaves the column of dates unnamed."""
    return not cells[0] or line.startswith(" ")


def _is_header(line: str, cells: list[str]) -> bool:
    names = cells[:50] if line.startswith(" ") else cells[1:50]
    kinds = [kind_of(name) for name in names]
    return kinds.count(Kind.TEXT) > kinds.count(Kind.NUMBER)


def _passages(runs: Iterable[Lines]) -> Iterator[tuple[int, list[str]]]:
    """Each run of lines that stands above a row of data, with its first line's number."""
    lines: list[str] = []
    first = end = 0
    for run in runs:
        data = b"\n" + run.text.removesuffix(b"\n")
        number = run.first
        position = 0
        for match in _OTHER_LINE.finditer(data):
            number += data.count(b"\n", position, match.start())
            position = match.start()
            if number != first + len(lines):
                if lines:
                    yield first, lines
                first = number
                lines = []
            lines.append(match[1].decode())
            if len(lines) > _LONGEST_PASSAGE:
                return  # The rows do not start with their dates.
        end = run.first + run.n_lines
    if lines and first + len(lines) < end:
        yield first, lines

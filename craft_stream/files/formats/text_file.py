"""Any text file as UTF-8 with plain line ends, a run of whole lines at a time."""

import codecs
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.cells.code_pages import WESTERN, Guess, guess_code_page
from craft_stream.files.formats.source_files import Source
from craft_stream.files.size_limits import MAX_LINE_BYTES, MIB

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Lines(NamedTuple):
    """A run of whole lines."""

    first: int
    n_lines: int
    text: bytes


class TextFile:
    def __init__(self, source: Source, encoding: str | None) -> None:
        self.source = source
        start = source.start()
        # One --encoding serves every file of the input, so a file's own mark comes first.
        marked = _marked_encoding(start)
        has_mark = start.startswith(tuple(_MARKS))
        self._stated = marked if has_mark else encoding or marked
        self.guessed: Guess | None = None
        """The code page assumed, once bytes that are not UTF-8 have been met."""
        if not self._stated and start.rstrip(b"\0").count(0) > 2:
            raise InputError(
                f"{source.name}: binary data, not a table; CSV, TSV, JSON Lines, Parquet, Arrow "
                "and xlsx are read, also when packed once"
            )

    def runs(self, size: int = MIB) -> Iterator[Lines]:
        line = 1
        rest = b""
        for chunk, following in pairwise(chain(filter(None, self.recoded(size)), [None])):
            data = rest + (chunk or b"")
            if following is None:
                data = data.rstrip(b"\r\n\0\x1a") + b"\n"
            # A final CR may be half of a CRLF.
            held = b"\r" if data.endswith(b"\r") else b""
            if b"\r" in data:
                data = data.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            first_length = data.find(b"\n") if b"\n" in data else len(data)
            if first_length > MAX_LINE_BYTES:
                raise InputError(
                    f"{self.source.name}, line {line}: longer than the limit of "
                    f"{MAX_LINE_BYTES // MIB} MiB"
                )
            cut = _last_record_end(data) if following else len(data)
            whole = data[:cut]
            rest = data[cut:] + held
            # Several times as fast as bytes.count.
            n_lines = int(np.count_nonzero(np.frombuffer(whole, np.uint8) == ord("\n")))
            if whole and not whole.isspace():
                yield Lines(line, n_lines, self._as_utf8(whole))
            line += n_lines

    def runs_between(self, first: int, stop: int | None, size: int) -> Iterator[Lines]:
        """The runs, cut to the lines from ``first`` and before ``stop``."""
        for run in self.runs(size):
            if (n_above := first - run.first) >= run.n_lines:
                continue
            if n_above > 0:
                run = Lines(first, run.n_lines - n_above, run.text.split(b"\n", n_above)[-1])
            if stop is not None and (n_kept := stop - run.first) < run.n_lines:
                if n_kept > 0:
                    yield Lines(run.first, n_kept, b"\n".join(run.text.split(b"\n")[:n_kept]))
                return
            yield run

    def lines(self, size: int = MIB) -> Iterator[tuple[int, bytes]]:
        """The lines that are not blank, with their numbers."""
        for first, _, run in self.runs(size):
            numbered = enumerate(run.split(b"\n"), first)
            yield from ((number, line) for number, line in numbered if line.strip())

    def recoded(self, size: int = MIB) -> Iterator[bytes]:
        if self._stated in (None, "utf-8"):
            yield from self.source.chunks(size)
            return
        decoder = codecs.getincrementaldecoder(str(self._stated))()
        try:
            yield from (decoder.decode(chunk).encode() for chunk in self.source.chunks(size))
            decoder.decode(b"", final=True)
        except UnicodeError:
            raise InputError(
                f"{self.source.name}: not valid {self._stated} text; name its --encoding"
            ) from None

    def _as_utf8(self, data: bytes) -> bytes:
        if data.isascii():
            return data
        # Files that were joined with cat have a mark at the start of each.
        data = data.replace(codecs.BOM_UTF8, b"")
        if _is_utf8(data) and (not self.guessed or self.guessed.code_page == WESTERN):
            return data
        self.guessed = self.guessed or guess_code_page(self.source.start(), data)
        if (code_page := self.guessed.code_page) != WESTERN:
            # A short Chinese word can be valid UTF-8 by chance, so lines are not judged alone.
            return data.decode(code_page, "replace").encode()
        return b"\n".join(
            line if _is_utf8(line) else line.decode(code_page, "replace").encode()
            for line in data.split(b"\n")
        )


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def is_comment(line: str) -> bool:
    # "# Date,Close" and "#RIC,Price" are headers, and "#N/A,1.5" is a row.
    marked = line.startswith(("# ", "##", "//", "```", "sep=", '"sep='))
    return marked and line[2:6].lower() not in ("date", "time")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[0::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) * 0.4 and min(even, odd) < len(start) * 0.02:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _last_record_end(data: bytes) -> int:
    """After the last line end, or a little earlier if that one is inside a quoted cell."""
    cut = end = data.rfind(b"\n") + 1
    if b'"' not in data or data.count(b'"', 0, end) % 2 == 0:
        return end
    for _ in range(20):
        cut = data.rfind(b"\n", 0, max(cut - 1, 0)) + 1
        if cut and data.count(b'"', cut, end) % 2:
            return cut
    return end

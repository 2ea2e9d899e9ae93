"""Guessing the code page of text that is not UTF-8.

Every code page decodes most bytes to something. The likeliest is the one whose words are the least
surprising: each letter costs the logarithm of the size of the alphabet that it is drawn from.
"""

import re
from itertools import islice
from math import log
from typing import NamedTuple

from craft_stream.files.cells.vocabulary import is_known_word

WESTERN = "cp1252"
_BY_HEADER = (WESTERN, "cp1250", "cp1251", "cp1254", "cp932", "gb18030", "cp949", "mac-roman")
_SEPARATORS = str.maketrans(dict.fromkeys(',;\t|\r"', "\n"))
_WORD = re.compile(rb"[\x40-\xff]+")
_WORDS_TRIED = 300
_LONGEST_LINE = 2000
_WESTERN_SIGNS = "€£¥¢°®©™§µ·–—‘’“”«»…\xa0"
_LATIN = re.compile(f"[À-ÿŠšŽžŒœ{_WESTERN_SIGNS}]+")
_CYRILLIC = re.compile("(?:[А-ЯЁ][а-яё]*)+|[а-яё]+")
_UNLIKELY = log(10**6)


class _DoubleByte(NamedTuple):
    standard: str
    """The national standard, which puts the common characters first."""
    common: range
    """The first bytes of those characters."""
    n_common: int
    handicap: float = 0.0


_DOUBLE_BYTE = {
    "gb18030": _DoubleByte("gb2312", range(0xB0, 0xD8), 3755),
    "cp932": _DoubleByte("shift_jis", range(0x81, 0x99), 3500),
    # Korean is valid as Chinese too, so a few characters do not show it.
    "cp949": _DoubleByte("euc_kr", range(0xB0, 0xC9), 2350, handicap=3.0),
}


class Guess(NamedTuple):
    code_page: str
    doubtful: bool


def guess_code_page(start: bytes, text: bytes) -> Guess:
    """``start`` is the top of the file, and ``text`` some lines of it that are not UTF-8."""
    known = {code_page: _known_words(start, code_page) for code_page in _BY_HEADER}
    if any(known.values()):
        return Guess(max(known, key=known.__getitem__), doubtful=False)
    lines = (line[:_LONGEST_LINE] for line in text.split(b"\n") if not line.isascii())
    found = (word for line in islice(lines, _WORDS_TRIED) for word in _words(line))
    words = list(dict.fromkeys(found))[:_WORDS_TRIED]
    costs = {
        WESTERN: sum(_western_cost(word.decode(WESTERN, "replace")) for word in words),
        "cp1251": sum(_cyrillic_cost(word.decode("cp1251", "replace")) for word in words),
    }
    for code_page, script in _DOUBLE_BYTE.items():
        letters = "".join(word.decode(code_page, "replace") for word in words)
        costs[code_page] = script.handicap + sum(_double_byte_cost(one, script) for one in letters)
    best = min(costs, key=costs.__getitem__)
    is_plainly_western = best == WESTERN and all(
        _western_cost(word.decode(WESTERN, "replace")) < _UNLIKELY for word in words
    )
    return Guess(best, doubtful=not is_plainly_western)


def _words(line: bytes) -> list[bytes]:
    return [word for word in _WORD.findall(line) if not word.isascii()]


def _known_words(start: bytes, code_page: str) -> int:
    cells = start[:600].decode(code_page, "replace").translate(_SEPARATORS).split("\n")
    return sum(is_known_word(cell) for cell in cells if not cell.isascii())


def _western_cost(word: str) -> float:
    """Accents come one or two at a time among plain letters."""
    has_plain_letters = re.search("[A-Za-z]", word) is not None
    cost = 0.0
    for run in re.findall(r"[^\0-\x7f]+", word):
        fits = _LATIN.fullmatch(run)
        is_signs = not run.strip(_WESTERN_SIGNS)
        is_short = len(run) == 1 or (len(run) == 2 and (has_plain_letters or is_signs))
        cost += len(run) * (log(12) if fits and is_short else _UNLIKELY)
    return cost


def _cyrillic_cost(word: str) -> float:
    runs = re.findall(r"[^\0-\x7f]+", word)
    return sum(len(run) * (log(33) if _CYRILLIC.fullmatch(run) else _UNLIKELY) for run in runs)


def _double_byte_cost(letter: str, script: _DoubleByte) -> float:
    if letter.isascii():
        return 0.0
    code = letter.encode(script.standard, "ignore")
    if len(code) != 2:
        return _UNLIKELY
    return log(script.n_common if code[0] in script.common else 30 * script.n_common)

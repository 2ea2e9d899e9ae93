"""Symbols: finding them in file names, numbering them, and picking those asked for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePath

from craft_stream.errors import InputError
from craft_stream.files.formats.raw_table import quoted
from craft_stream.files.formats.source_files import bare_name
from craft_stream.files.size_limits import MAX_SYMBOL_LENGTH, MAX_SYMBOLS

NAMELESS = "price"
NOT_WANTED = -1

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR = r"(?:19|20)\d\d"
_PERIOD = re.compile(
    rf"""(?<![a-z0-9])(?:
        \d\d?[-._]\d\d?[-._]{_YEAR} | {_MONTH}[-_\ ]?{_YEAR} | {_YEAR}[-_\ ]?(?:{_MONTH}|q[1-4])
        | q[1-4][-_\ ]?{_YEAR}
        | {_YEAR}(?:[-._]?[01]\d(?:[-._]?[0-3]\d(?:[t_]?\d{{4,6}}z?|[t_][012]\d)?)?|(?!\.[a-z]))
        | (?:part|day|week|month|chunk|file|batch)[-_\ ]?\d+ | \(\d+\) | \d{{13}}
        | january|february|march|april|june|july|august|september|october|november|december
    )(?![a-z0-9])""",
    re.IGNORECASE | re.VERBOSE,
)
_NOISE = re.compile(
    r"""(?<![^-_\ .,])(?:
        (?i:\d+[-_\ ]?(?:mins?|minutes?|hours?|days?|secs?)|\d+(?:[smhdw]|mo|wk)(?<!^..)
        | (?<=.)[mhdw]\d\d? | daily|hourly|weekly|monthly|minute|intraday|historical(?:data)?
        | history|data|prices?|quotes?|ticks?|(?:agg)?trades|klines|candles(?:ticks?)?|ohlcv?t?|bars
        | dat_(?:ascii|mt|nt|xlsx|ms)|(?<=_)t$
        | binance(?:-futures)?|kraken|coinbase|bitstamp|bybit|okx|yahoo
        | yfinance|stooq|nasdaq(?=.)|dukascopy|histdata|tardis|tradingview|metatrader\d?|investing
        | cryptodatadownload|export|download|spot|futures|volume|copy|snappy|(?<=.)(?:bid|ask|last)
        ) | (?<=.)(?:[dw]$|ms|us)
    )(?![^-_\ .,])""",
    re.VERBOSE,
)
_TICKER = re.compile(r"[A-Z]{4}(?![A-Za-z])")
_EDGES = "-_ .,"


def names_from_paths(paths: dict[int, PurePath | None]) -> dict[int, str]:
    """A symbol for each file. Files whose names differ only in a date get the same one."""
    series = {key: _series_name(path) if path else NAMELESS for key, path in paths.items()}
    short = {name: _likely_symbol(name) for name in series.values()}
    sharing = defaultdict(set)
    for name, symbol in short.items():
        sharing[symbol.casefold()].add(name.casefold())
    return {
        key: short[name] if len(sharing[short[name].casefold()]) == 1 else name
        for key, name in series.items()
    }


def _likely_symbol(name: str) -> str:
    """Words in lower case beside one in capitals only describe the file."""
    telling = _without_noise(name)
    if re.search(r"(?<![a-z])[A-Z]{3}[A-Z\d]*(?![a-z])", telling):
        telling = _tidy(re.sub(r"(?<![^-_ .,])[a-z]+(?![^-_ .,])", " ", telling))
    return telling or name


def _without_noise(name: str) -> str:
    # SPOT and DATA are tickers when they come first.
    return _tidy(
        _NOISE.sub(lambda word: " " if word.start() or not _TICKER.match(name) else word[0], name)
    )


def _tidy(name: str) -> str:
    return re.sub(r"[-_ .,]{2,}", "_", name).strip(_EDGES)


def _series_name(path: PurePath) -> str:
    """The name without its dates. One that then says nothing gives way to its folder's."""
    own = bare_name(path).removesuffix(".volume")
    for name in (own, *(folder.name.rpartition("=")[2] for folder in path.parents[:4])):
        undated = _tidy(_PERIOD.sub(" ", re.sub(rf"(?<=[A-Z]{{3}})(?={_YEAR}-\d\d)", " ", name)))
        telling = _without_noise(undated)
        if telling and not re.fullmatch(r"\d{1,2}", telling):
            return undated
    return own or NAMELESS


def loose_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


class SymbolIndex:
    """Numbers the symbols as they are met. Letter case does not tell two apart."""

    def __init__(self, wanted: Sequence[str]) -> None:
        self.names: list[str] = list(wanted)
        self._wanted = {name.casefold(): number for number, name in enumerate(wanted)}
        self._loosely = {loose_key(name): number for number, name in enumerate(wanted)}
        self._numbers: dict[str, int] = {}
        self._taken: dict[int, str] = {}
        self._from_rows: set[int] = set()
        self._others: dict[str, None] = {}
        self._near_misses: dict[str, None] = {}
        """Symbols such as AAA EQ, where AAA was asked for."""

    def number(self, name: str, *, from_rows: bool = False) -> int:
        name = " ".join(unicodedata.normalize("NFKC", name).split())
        if (key := name.casefold()) in self._numbers:
            return self._numbers[key]
        if len(name) > MAX_SYMBOL_LENGTH or {"Cc", "Cs"} & set(map(unicodedata.category, name)):
            raise InputError(
                f"the symbol {quoted(name)} has control characters, or is over the limit of "
                f"{MAX_SYMBOL_LENGTH} characters"
            )
        if self._wanted:
            number = self._wanted.get(key, self._loosely.get(loose_key(name), NOT_WANTED))
            if number == NOT_WANTED:
                is_near = key.partition(" ")[0] in self._wanted
                others = self._near_misses if is_near else self._others
                if len(others) < 12:
                    others[name] = None
                return NOT_WANTED
            if (other := self._taken.setdefault(number, name)) != name:
                raise InputError(f"--symbols: {quoted(other)} and {quoted(name)} are spelt alike")
            self.names[number] = name
        elif (number := len(self.names)) < MAX_SYMBOLS:
            self.names.append(name)
        else:
            raise InputError(f"over the limit of {MAX_SYMBOLS:,} symbols; pick some with --symbols")
        if from_rows and not self._wanted:
            self._from_rows.add(number)
        self._numbers[key] = number
        return number

    def number_for_file(self, name: str) -> int:
        """A symbol asked for may be one word of a file's name, or name a nameless input."""
        words = {loose_key(word) for word in re.split(r"[-_ .,]", name)}
        matches = [self.names[number] for key, number in self._loosely.items() if key in words]
        if name == NAMELESS and len(self._wanted) == 1:
            matches = self.names
        return self.number(matches[0] if matches and loose_key(name) not in self._loosely else name)

    def in_order(self, priced: set[int]) -> list[int]:
        """The panel: as asked for, or columns and files as met and then the rest by name."""
        if missing := [
            self.names[number] for number in self._wanted.values() if number not in priced
        ]:
            others = self._near_misses or self._others
            found = ", ".join([*others, *(self.names[number] for number in sorted(priced))])
            raise InputError(
                f"--symbols: no prices for {', '.join(map(quoted, missing))}"
                + (f"; the input has {found}" if found else "")
            )
        return sorted(priced, key=lambda n: (self.names[n] if n in self._from_rows else "", n))

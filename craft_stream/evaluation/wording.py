"""Lists, plurals and levels, as a sentence has them."""

from collections.abc import Sequence

MOST_NAMED = 8


def listed(words: Sequence[object]) -> str:
    *rest, last = map(str, words)
    return f"{', '.join(rest)} and {last}" if rest else last


def some_named(symbols: Sequence[str]) -> str:
    named = ", ".join(symbols[:MOST_NAMED])
    return f"{named} and {len(symbols) - MOST_NAMED} more" if len(symbols) > MOST_NAMED else named


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def horizons_text(horizons: Sequence[int]) -> str:
    return f"{plural('horizon', len(horizons))} {listed(horizons)}"


def level_text(level: float) -> str:
    return f"{100 * level:g}%"

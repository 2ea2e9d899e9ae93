"""Telling a share split from a crash, a bad print or a change in an interest rate."""

import re
from collections.abc import Callable, Collection

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.files.assemble.chunks import measures_of
from craft_stream.files.assemble.data_quality import DataQuality, Jump
from craft_stream.files.rows.records import Records

_BARS_AROUND = 20
_BARS_TO_LAST = 5
_LISTED = 5
_NAMES_A_RATE = re.compile(r"(?<![a-z])(rates?|yields?|spreads?|sofr|sonia|[a-z]+ibor)(?![a-z])|%")
_HIGHEST_RATE = 25.0
_LOWEST_PRICE_TO_SPLIT = 5.0
_QUIET_MOVE = 0.002
_WILD_MOVE = 0.1
_SURGE = 4
_WORST_CRASH = 3.5
"""The largest ratio of prices that is taken for a crash sooner than for a split."""


def jump_warnings(
    quality: DataQuality,
    read_bars: Callable[[int, int], Records],
    adjusted: Collection[str],
    declared: Collection[tuple[str, int]],
) -> list[str]:
    """At most a line on splits and one on rates. ``adjusted`` symbols have no splits left.

    ``read_bars`` gives the panel's bars from one number and before another. The splits that are
    ``declared`` are given by symbol and time.
    """
    splits = []
    rates = []
    for jump in quality.jumps() if quality.relative else ():
        is_explained = jump.symbol in adjusted or (jump.symbol, jump.time) in declared
        if is_explained or not (ratio := jump.split_ratio()):
            continue
        first = max(jump.bar - _BARS_AROUND, 0)
        bars = read_bars(first, jump.bar + _BARS_AROUND)
        column = quality.symbols.index(jump.symbol)
        at = jump.bar - first
        closes = bars["close"][:, column]
        before = closes[:at][closes[:at] > 0]
        after = closes[at:][closes[at:] > 0]
        when = quality.label(jump.time)
        move = f"{jump.symbol} goes from {jump.before:.6g} to {jump.after:.6g} at {when}"
        if _is_rate(jump, before, after):
            rates.append(move)
        elif _could_be_split(jump, before, after) and not _was_traded(jump, bars[: at + 1], column):
            splits.append(f"{move} ({ratio})")
    found = []
    if splits:
        what = (
            "looks like an unadjusted split" if len(splits) == 1 else "look like unadjusted splits"
        )
        found.append(f"{_listed(splits)}, which {what}; if so, give --actions or adjusted closes")
    if rates:
        found.append(f"{_listed(rates)}; for a rate or a yield, use --returns difference")
    return found


def _is_rate(jump: Jump, before: Floats, after: Floats) -> bool:
    """Rates are small numbers that stand still between their changes, as shares do not."""
    if max(jump.before, jump.after) > _HIGHEST_RATE:
        return False
    if _NAMES_A_RATE.search(jump.symbol.lower()):
        return True
    moves = np.abs(np.concatenate([np.diff(np.log(before)), np.diff(np.log(after))]))
    is_sticky = len(moves) > 0 and (moves == 0).mean() > 0.3
    is_quiet = len(before) > 1 and np.median(np.abs(np.diff(np.log(before)))) < _QUIET_MOVE
    return bool(is_sticky or is_quiet) and min(jump.before, jump.after) < _LOWEST_PRICE_TO_SPLIT


def _could_be_split(jump: Jump, before: Floats, after: Floats) -> bool:
    """A split lasts, leaves a price at which shares trade, and comes on an ordinary day."""
    middle = (jump.before * jump.after) ** 0.5
    falls = jump.after < jump.before
    sides = np.concatenate([before[-_BARS_TO_LAST:] > middle, after[:_BARS_TO_LAST] < middle])
    if not (sides == falls).all():
        return False
    if (falls and jump.before < _LOWEST_PRICE_TO_SPLIT) or jump.after < 1:
        return False
    neighbours = np.abs(np.concatenate([np.diff(np.log(before[-2:])), np.diff(np.log(after[:2]))]))
    return jump.ratio > _WORST_CRASH or not (neighbours > _WILD_MOVE).any()


def _was_traded(jump: Jump, bars: Records, column: int) -> bool:
    """Whether the last of ``bars``, the jump's, shows that the market made the move.

    A split happens between bars, and multiplies the volume by no more than its ratio.
    """
    measures = measures_of(bars)
    if "high" in measures and "low" in measures:
        middle = (jump.before * jump.after) ** 0.5
        if bars["low"][-1, column] < middle < bars["high"][-1, column]:
            return True
    if "volume" not in measures or jump.ratio > _WORST_CRASH:
        return False
    volumes = bars["volume"][:, column]
    usual = volumes[:-1][volumes[:-1] > 0]
    return len(usual) > 0 and bool(volumes[-1] > _SURGE * jump.ratio * np.median(usual))


def _listed(moves: list[str]) -> str:
    more = f", and {len(moves) - _LISTED:,} more" if len(moves) > _LISTED else ""
    return ", ".join(moves[:_LISTED]) + more

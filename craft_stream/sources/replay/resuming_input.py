"""Whether a replay's input is the one that an earlier run began."""

import hashlib
from dataclasses import replace
from typing import Self

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.market.bars import NO_INPUTS, Bar
from craft_stream.market.times import format_time
from craft_stream.store.journal import encode_bar, journal_length
from craft_stream.store.reader import Reader
from craft_stream.worker.pipeline import PanelPipeline

_DIGEST_BYTES = 16
_MIXED = b"mixed"


class ReplayCursor:
    """A digest of every bar so far, and then the fingerprint of the calendars that they had."""

    def __init__(self, fingerprint: bytes) -> None:
        self._digest = self._before_last = hashlib.blake2b(digest_size=_DIGEST_BYTES)
        self._fingerprint = fingerprint

    @property
    def is_mixed(self) -> bool:
        """Some bars had other calendars or symbols, so this input cannot make them again."""
        return self._fingerprint == _MIXED

    def advance(self, bar: Bar) -> bytes:
        self._before_last = self._digest.copy()
        self._digest.update(encode_bar(bar))
        return self._digest.digest() + self._fingerprint

    def continue_from(self, stored: bytes, has_other_symbols: bool) -> bool:
        """Returns whether the calendars are known to differ from the earlier run's."""
        differ = stored[_DIGEST_BYTES:] not in (self._fingerprint, _MIXED)
        if has_other_symbols or stored[_DIGEST_BYTES:] != self._fingerprint:
            self._fingerprint = _MIXED
        return differ and not has_other_symbols

    async def check(self, reader: Reader, panel: PanelPipeline) -> None:
        """Refuse any other bars so far than those that the panel holds."""
        stored = (panel.cursor or b"")[:_DIGEST_BYTES]
        if self._digest.digest() == stored:
            return
        [last] = await reader.recent_bars(panel.spec.name, 1)
        digest = self._before_last.copy()
        digest.update(encode_bar(replace(last, inputs=NO_INPUTS)))
        cause = f"{panel.position.bars:,} bars of other input, which this input does not begin with"
        if digest.digest() == stored:
            when = format_time(last.time, panel.spec.timed)
            cause = (
                f"this input, but with other values in its last bar ({when}), which was "
                "perhaps unfinished; a published bar is never rewritten"
            )
        raise _refusal(panel, cause)


class SharedCloses:
    """For an input with other symbols, compares the closes of those that stay with the journal."""

    def __init__(self, panel: PanelPipeline, journal: list[Bar], symbols: tuple[str, ...]) -> None:
        self._panel = panel
        self._unmatched: dict[int, tuple[list[int], Floats]] = {}
        """By time: the input's columns, and the closes that they must hold."""
        places = {symbol: column for column, symbol in enumerate(symbols)}
        held = panel.symbols
        for bar in reversed(journal):
            shared = np.array([symbol in places for symbol in held])
            if not np.isnan(bar.close[shared]).all():
                columns = [places[symbol] for symbol in held if symbol in places]
                self._unmatched[bar.time] = columns, bar.close[shared]
            held = bar.inputs.change.before if bar.inputs.change else held

    @classmethod
    async def read(cls, reader: Reader, panel: PanelPipeline, symbols: tuple[str, ...]) -> Self:
        journal = await reader.recent_bars(panel.spec.name, journal_length(panel.spec.model))
        return cls(panel, journal, symbols)

    def compare(self, bar: Bar) -> None:
        if bar.time in self._unmatched:
            columns, closes = self._unmatched[bar.time]
            if np.array_equal(bar.close[columns], closes, equal_nan=True):
                del self._unmatched[bar.time]

    def check(self) -> None:
        if self._unmatched:
            when = format_time(min(self._unmatched), self._panel.spec.timed)
            raise _refusal(self._panel, f"other prices than this input at {when}")


def _refusal(panel: PanelPipeline, cause: str) -> InputError:
    return InputError(
        f"panel {panel.spec.name!r} holds {cause}; give this replay its own name with --panel"
    )

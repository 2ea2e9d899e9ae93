"""What a recording holds besides its prices."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson

from craft_stream.files.scratch import Scratch
from craft_stream.market.actions import Action
from craft_stream.market.bars import NO_INPUTS, Bar, Inputs
from craft_stream.market.events import Event
from craft_stream.market.input_json import inputs_from_json, inputs_to_json
from craft_stream.market.recording import Recording


class RecordedInputs:
    def __init__(self, bar_size: int, recordings: Iterable[Recording]) -> None:
        """Reads the recordings of one panel, oldest first."""
        self.bar_size = bar_size
        self.symbols: dict[int, tuple[str, ...]] = {}
        """By the time of the first bar that is for them."""
        self.positions: list[tuple[int, str, dict[str, Any]]] = []
        """Each version of a stored portfolio, after the time of its first bar and its name."""
        self.events: set[Event] = set()
        self.actions: set[Action] = set()
        self._times = array("q")
        self._offsets = array("q", [0])
        self._scratch = Scratch()
        for recording in recordings:
            self._read(recording)
        self.positions.sort(key=lambda one: one[0])

    def inputs_of(self, time: int) -> Inputs:
        row = bisect_left(self._times, time)
        if row == len(self._times) or self._times[row] != time:
            return NO_INPUTS
        start, end = self._offsets[row : row + 2]
        if start == end:
            return NO_INPUTS
        text = self._scratch.read(start, end - start, np.dtype(np.uint8))
        return inputs_from_json(orjson.loads(text.tobytes()))

    def _read(self, recording: Recording) -> None:
        seqs, first = array("q"), len(self._times)
        for bar in recording.bars():
            if self._times and bar.time <= self._times[-1]:
                continue
            if recording.symbols != next(reversed(self.symbols.values()), None):
                self.symbols[bar.time] = recording.symbols
            seqs.append(recording.seq)
            self._add(bar)
        for from_seq, name, version in recording.positions:
            if (row := bisect_left(seqs, from_seq)) < len(seqs):
                self.positions.append((self._times[first + row], name, version))

    def _add(self, bar: Bar) -> None:
        text = b""
        if bar.inputs != NO_INPUTS:
            text = orjson.dumps(inputs_to_json(bar.inputs))
            self._scratch.write(np.frombuffer(text, np.uint8))
            self.events.update(bar.inputs.events)
            self.actions.update(bar.inputs.actions)
        self._times.append(bar.time)
        self._offsets.append(self._offsets[-1] + len(text))

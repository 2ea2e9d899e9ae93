"""The journal of bars, which is the record, and the snapshots that save replaying it."""

import struct
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
import orjson

from craft_stream.market.actions import Action
from craft_stream.market.bars import NO_INPUTS, Bar
from craft_stream.market.input_json import inputs_from_json, inputs_to_json
from craft_stream.model.settings import ModelSettings

SNAPSHOT_EVERY = 125
"""The most bars between snapshots, which bounds the work of a recovery."""
REACH = 100
SHORTEST_JOURNAL = 1000

_HEADER = struct.Struct("<qB")
_ARRAYS = ("close", "volume", "high", "low", "variance")
_HAS_INPUTS = 0x40
_AFTER_GAP = 0x80
_INPUTS_LENGTH = struct.Struct("<I")


class SnapshotId(NamedTuple):
    """The panel's position when a snapshot was taken."""

    bars: int
    seq: int

    def __str__(self) -> str:
        return f"{self.bars}-{self.seq}"

    @classmethod
    def parse(cls, name: bytes) -> Self:
        bars, seq = name.split(b"-")
        return cls(int(bars), int(seq))


def snapshots_to_keep(stored: Sequence[SnapshotId], new: SnapshotId) -> list[SnapshotId]:
    """At most three: the new one, and enough to reproduce the last ``REACH`` bars' forecasts."""
    older = [one for one in stored if one != new]
    if len(older) > 1 and older[-1].bars - older[-2].bars < REACH:
        older.pop()
    far_enough = sum(new.bars - one.bars >= REACH for one in older)
    return [*older[max(far_enough - 1, 0) :], new]


def journal_length(settings: ModelSettings) -> int:
    """Enough bars to warm up and fill a whole library, and to reach the oldest snapshot."""
    library = settings.history + 2 * settings.window
    return max(library + settings.warmup, SHORTEST_JOURNAL)


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")


def encode_bar(bar: Bar) -> bytes:
    """The time, flags, any inputs as JSON, each array as little-endian doubles, and a CRC-32."""
    flags = _AFTER_GAP if bar.after_gap else 0
    parts = []
    if bar.inputs != NO_INPUTS:
        flags |= _HAS_INPUTS
        text = orjson.dumps(inputs_to_json(bar.inputs))
        parts += [_INPUTS_LENGTH.pack(len(text)), text]
    for bit, name in enumerate(_ARRAYS):
        if (values := getattr(bar, name)) is not None:
            flags |= 1 << bit
            parts.append(np.asarray(values, "<f8").tobytes())
    body = _HEADER.pack(bar.time, flags) + b"".join(parts)
    return body + _checksum(body)


def decode_bar(data: bytes) -> Bar:
    """Raises ``ValueError`` if ``data`` is not what ``encode_bar`` wrote."""
    body = data[:-4]
    if len(body) <= _HEADER.size or _checksum(body) != data[-4:]:
        raise ValueError("a stored bar fails its checksum")
    time, flags = _HEADER.unpack_from(body)
    names = [name for bit, name in enumerate(_ARRAYS) if flags >> bit & 1]
    inputs, offset = NO_INPUTS, _HEADER.size
    if flags & _HAS_INPUTS:
        [length] = _INPUTS_LENGTH.unpack_from(body, offset)
        offset += _INPUTS_LENGTH.size + length
        inputs = inputs_from_json(orjson.loads(body[offset - length : offset]))
    rows = np.frombuffer(body, "<f8", offset=offset).reshape(len(names), -1).copy()
    arrays = dict(zip(names, rows, strict=True))
    return Bar(time, **arrays, after_gap=bool(flags & _AFTER_GAP), inputs=inputs)


def actions_in(journal: Iterable[bytes]) -> set[Action]:
    """The corporate actions that these bars were given. A damaged bar is passed over."""
    found: set[Action] = set()
    for data in journal:
        if b'"actions":' in data:
            with suppress(ValueError):
                found.update(decode_bar(data).inputs.actions)
    return found

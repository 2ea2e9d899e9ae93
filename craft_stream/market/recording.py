"""The file that ``run --record`` writes: JSON Lines of a header, then ticks and bars.

The bars are stored as the engine got them, since timers, candles and restarts shaped them too.
A ``symbols`` line says what the ticks and bars below it are for. A ``positions`` line is a version
of a stored portfolio, and holds from the bar whose ``seq`` is its ``from_seq``, wherever it stands.
"""

import logging
import mmap
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from craft_stream.errors import InputError, ServiceError
from craft_stream.market.bars import NO_INPUTS, Bar
from craft_stream.market.input_json import inputs_from_json, inputs_to_json
from craft_stream.market.ticks import Ticks

VERSION = 1
_MAGIC = b'{"craft_stream_recording":'
_BAR = b'\n{"bar":'
_SYMBOLS = b'\n{"symbols":'
_POSITIONS = b'{"positions":'
_TICKS = b'{"ticks":'
_COLUMNS = ("close", "volume", "high", "low", "variance")
_TICKS_PER_LINE = 5_000
_LONGEST_HEADER = 2**22
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError)

logger = logging.getLogger(__name__)


def is_recording(first_bytes: bytes) -> bool:
    return first_bytes.removeprefix(b"\xef\xbb\xbf").startswith(_MAGIC)


def without_ticks(lines: Iterable[bytes]) -> Iterator[bytes]:
    """Those lines are left blank, so that the others keep their numbers."""
    return (b"" if line.startswith(_TICKS) else line for line in lines)


def _line(value: Any) -> bytes:
    return orjson.dumps(
        value,
        default=np.ndarray.tolist,
        option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE,
    )


def _header(symbols: Sequence[str], bar_size: int) -> bytes:
    return _line({"craft_stream_recording": VERSION, "symbols": symbols, "bar": bar_size})


def check_recordable(path: Path, symbols: Sequence[str], bar_size: int, is_open: bool) -> None:
    """A standby opens its file only when it takes over, which is too late to refuse it."""
    exists = os.path.exists(path)
    if not os.access(path if exists else path.parent, os.W_OK) or (exists and not path.is_file()):
        raise InputError(f"--record {path}: no file can be written there")
    try:
        with path.open("rb") as file:
            found = file.readline(_LONGEST_HEADER)
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"--record {path}: {error.strerror}") from None
    if is_open:  # it may have begun with other symbols
        with suppress(*_DAMAGE):
            symbols = orjson.loads(found)["symbols"]
    if found not in (b"", _header(symbols, bar_size)):
        raise InputError(
            f"--record {path} exists and is not a recording of these symbols and bars; "
            "name another file"
        )


def _set_aside(path: Path) -> None:
    names = (path.with_stem(f"{path.stem}.{number}") for number in count(1))
    aside = path.rename(next(name for name in names if not name.exists()))
    logger.warning("%s does not lead to the panel's last bar, so it is now %s", path, aside)


class Recorder:
    """Appends to a recording from the panel's last committed bar, ``last_time``, on."""

    def __init__(
        self,
        path: Path,
        symbols: Sequence[str],
        bar_size: int,
        last_time: int | None,
        is_open: bool = False,
    ) -> None:
        self._path = path
        self._versions: dict[str, bytes] = {}
        check_recordable(path, symbols, bar_size, is_open)
        try:
            if (kept := self._committed_length(last_time)) is None:
                _set_aside(path)
            recorded, positions = self._carried_over(kept) if kept else (list(symbols), [])
            self._file = path.open("ab")
            self._size = self._file.truncate(kept or 0)
        except OSError as error:
            raise InputError(f"--record {path}: {error.strerror}") from None
        if not kept:
            self._write(_header(symbols, bar_size))
            if last_time is not None:
                logger.warning(
                    "%s will lack the bars already stored, so its replay will forecast differently",
                    path,
                )
        for line in positions:
            self._write(line)
        if recorded != list(symbols):
            self._write(_line({"symbols": symbols}))

    def ticks(self, ticks: Ticks) -> None:
        for start in range(0, len(ticks), _TICKS_PER_LINE):
            self._write(_line({"ticks": ticks[start : start + _TICKS_PER_LINE].columns}))

    def bar(self, bar: Bar, seq: int = 0) -> None:
        """``seq`` is that of its forecast, or of the first to come."""
        columns = {name: getattr(bar, name) for name in _COLUMNS}
        entry = {"bar": bar.time, **columns, "after_gap": bar.after_gap, "seq": seq}
        if bar.inputs != NO_INPUTS:
            entry["inputs"] = inputs_to_json(bar.inputs)
        self._write(_line(entry))

    def positions(self, versions: Mapping[str, bytes]) -> None:
        """Each stored portfolio's newest version, as JSON. Those that are new are written."""
        for name, version in versions.items():
            if self._versions.get(name) != version:
                self._write(_line({"positions": name, "version": orjson.Fragment(version)}))
        self._versions = dict(versions)

    def close(self) -> None:
        self._file.close()

    def _write(self, line: bytes) -> None:
        if self._file.closed:
            return
        try:
            # An old owner that wakes from a pause gets here before it learns of the takeover.
            if os.fstat(self._file.fileno()).st_size != self._size:
                logger.warning("%s was changed by another process, so recording stops", self._path)
                self.close()
                return
            self._size += self._file.write(line)
            self._file.flush()
        except OSError as error:
            raise ServiceError(f"--record {self._path}: {error.strerror}") from None

    def _carried_over(self, kept: int) -> tuple[list[str], list[bytes]]:
        """The symbols in force after ``kept`` bytes, and the positions written later than that."""
        with (
            self._path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text,
        ):
            text.seek(text.rfind(_SYMBOLS, 0, kept) + 1)
            symbols = []
            with suppress(*_DAMAGE):
                symbols = orjson.loads(text.readline())["symbols"]
            text.seek(kept)
            whole = (line for line in iter(text.readline, b"") if line.endswith(b"\n"))
            return symbols, [line for line in whole if line.startswith(_POSITIONS)]

    def _committed_length(self, last_time: int | None) -> int | None:
        """Bars that a crash left uncommitted are made again, so they are cut off.

        None if the file holds bars but not that one, as when another worker has had the panel.
        """
        if not self._path.exists() or not self._path.stat().st_size:
            return 0
        with (
            self._path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text,
        ):
            if text.find(_BAR) < 0:
                return 0
            last = text.rfind(b"%s%d," % (_BAR, last_time)) if last_time is not None else -1
            if last >= 0 and (end := text.find(b"\n", last + 1)) >= 0:
                return end + 1
        return None


class Recording:
    """Reads a recording once, as ``bars`` or as ``tick_batches``.

    ``symbols``, ``seq`` and ``positions`` are as of the line last read.
    """

    def __init__(self, lines: Iterable[bytes | str], name: str) -> None:
        self._name = name
        self._lines = enumerate(lines, 1)
        self.ticks = self.seq = 0
        self.positions: list[tuple[int, str, dict[str, Any]]] = []
        """Each version of a stored portfolio, after its ``from_seq`` and its name."""
        try:
            first = next(self._lines)[1]
            first = first.decode() if isinstance(first, bytes) else first
            header = orjson.loads(first.removeprefix("\ufeff"))
            version = header["craft_stream_recording"]
            self.symbols = tuple(map(str, header["symbols"]))
            self.bar_size = int(header["bar"])
        except (StopIteration, ValueError, KeyError, TypeError):
            raise InputError(f"{name}, line 1: not the header of a recording") from None
        if version != VERSION:
            raise InputError(f"{name}: recorded by a newer craft-stream; upgrade to read it")

    def bars(self) -> Iterator[Bar]:
        return (item for item in self._items() if isinstance(item, Bar))

    def tick_batches(self) -> Iterator[Ticks]:
        return (item for item in self._items() if isinstance(item, Ticks))

    def _items(self) -> Iterator[Bar | Ticks | None]:
        for number, line in self._lines:
            if not line.strip():
                continue
            try:
                item = self._decode(orjson.loads(line))
            except _DAMAGE:
                if next(self._lines, None) is None:
                    logger.warning("%s, line %d: the last line is cut short", self._name, number)
                    return
                raise InputError(f"{self._name}, line {number}: damaged recording") from None
            yield item

    def _decode(self, entry: dict[str, Any]) -> Bar | Ticks | None:
        if "symbols" in entry:
            self.symbols = tuple(map(str, entry["symbols"]))
            return None
        if "positions" in entry:
            version = entry["version"]
            self.positions.append((int(version["from_seq"]), str(entry["positions"]), version))
            return None
        if "ticks" in entry:
            ticks = Ticks.of(*entry["ticks"])
            self.ticks += len(ticks)
            return ticks
        columns: dict[str, Any] = {
            name: np.array(entry[name], np.float64).reshape(len(self.symbols))
            for name in _COLUMNS
            if entry[name] is not None
        }
        self.seq = int(entry.get("seq", 0))
        inputs = inputs_from_json(entry["inputs"]) if "inputs" in entry else NO_INPUTS
        return Bar(int(entry["bar"]), **columns, after_gap=bool(entry["after_gap"]), inputs=inputs)

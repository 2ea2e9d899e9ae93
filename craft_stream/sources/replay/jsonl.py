"""Forecasts as JSON Lines."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import orjson

from craft_stream.errors import InputError
from craft_stream.model.forecast import Forecast
from craft_stream.protocol.freshness import without_freshness
from craft_stream.sources.replay.output_file import STANDARD_OUTPUT, claim, file_errors
from craft_stream.store.reader import StoredForecast


class JsonLines:
    """One forecast message per line."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._is_file = path != STANDARD_OUTPUT and (path.is_file() or not path.exists())
        self._is_new = self._is_file and not path.exists()
        self._holds_old_lines = self._is_file
        with file_errors(path, InputError):
            self._file: BinaryIO = sys.stdout.buffer if path == STANDARD_OUTPUT else claim(path)

    def continue_from(self, newest: StoredForecast, whole: bool) -> bool:
        if not self._is_file:
            return False
        with file_errors(self.path):
            if (size := self._size_up_to(newest, whole)) is None:
                return False
            self._file.truncate(size)
        self._holds_old_lines = False
        return True

    def _size_up_to(self, newest: StoredForecast, whole: bool) -> int | None:
        """The file's size up to the end of that forecast's line; None if it is not there."""
        seq, payload = newest
        # A file of some other kind may have no line ends at all.
        longest = 4 * len(payload) + 2**20
        with (
            self.path.open("rb", buffering=2**20) as file,
            suppress(ValueError, KeyError, TypeError),
        ):
            line = file.readline(longest)
            first = orjson.loads(line)["seq"]
            for _ in range(seq - first):
                line = file.readline(longest)
            is_same = line.endswith(b"\n") and without_freshness(line) == without_freshness(payload)
            if is_same and (first == 1 or not whole):
                return file.tell()
        return None

    def write(self, payload: bytes, forecast: Forecast) -> None:
        with file_errors(self.path):
            if self._holds_old_lines:
                self._file.truncate(0)
                self._holds_old_lines = False
            self._file.write(payload + b"\n")
            self._file.flush()

    def close(self) -> None:
        if self.path == STANDARD_OUTPUT:
            return
        with suppress(OSError):  # every write was flushed, and its failure reported
            self._file.close()
            if self._is_new and self._holds_old_lines:
                os.remove(self.path)

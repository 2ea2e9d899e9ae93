"""Forecasts as JSON Lines."""

import os
import sys
from collections.abc import Sequence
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

    def continue_from(self, recent: Sequence[StoredForecast], whole: bool) -> bool:
        if not (self._is_file and recent):
            return False
        with file_errors(self.path):
            if (found := self._last_match(dict(recent), whole)) is None:
                return False
            last_seq, size = found
            self._file.truncate(size)
            self._file.writelines(payload + b"\n" for seq, payload in recent if seq > last_seq)
            self._file.flush()
        self._holds_old_lines = False
        return True

    def _last_match(self, recent: dict[int, bytes], whole: bool) -> tuple[int, int] | None:
        """The last of these that the file holds in its place, and the file's size up to there."""
        # A file of some other kind may have no line ends at all.
        longest = 4 * max(map(len, recent.values())) + 2**24
        found = None
        with (
            self.path.open("rb", buffering=2**20) as file,
            suppress(ValueError, KeyError, TypeError),
        ):
            first = orjson.loads(file.readline(longest))["seq"]
            if whole and first != 1:
                return None
            file.seek(0)
            for seq in range(first, max(recent) + 1):
                if not (line := file.readline(longest)).endswith(b"\n"):
                    break
                if seq in recent:
                    if without_freshness(line) != without_freshness(recent[seq]):
                        break
                    found = seq, file.tell()
        return found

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

"""The files that a replay writes its forecasts to."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Protocol

import orjson

from craft_stream.errors import InputError, ServiceError
from craft_stream.model.forecast import Forecast
from craft_stream.protocol.freshness import without_freshness
from craft_stream.store.reader import StoredForecast

STANDARD_OUTPUT = Path("-")


class Output(Protocol):
    """Nothing that the file held is lost before the first ``write`` or a true ``continue_from``."""

    path: Path

    def continue_from(self, newest: StoredForecast, whole: bool) -> bool:
        """Keep the file up to that forecast, if it holds it; with ``whole``, all before it too."""

    def write(self, payload: bytes, forecast: Forecast) -> None: ...

    def close(self) -> None: ...


@contextmanager
def file_errors(path: Path, kind: type[Exception] = ServiceError) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(f"cannot write {path}: {error.strerror or error}") from None


def claim(path: Path) -> BinaryIO:
    """Open for appending, as the only replay that does: a paused one cannot be fenced off."""
    file = path.open("ab")
    if sys.platform != "win32" and path.is_file():
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise OSError("another replay, running or paused, is writing it") from None
        except OSError:
            pass  # some network file systems have no locks
    return file


class JsonLines:
    """One forecast message a line."""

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

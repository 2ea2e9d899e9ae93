"""What the files that a replay writes have in common."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Protocol

from craft_stream.errors import ServiceError
from craft_stream.model.forecast import Forecast
from craft_stream.store.reader import StoredForecast

STANDARD_OUTPUT = Path("-")


class OutputFile(Protocol):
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

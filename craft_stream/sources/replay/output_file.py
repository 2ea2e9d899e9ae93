"""What the files that a replay writes have in common."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Protocol

from craft_stream.errors import ServiceError
from craft_stream.file_lock import open_alone
from craft_stream.model.forecast import Forecast
from craft_stream.store.reader import StoredForecast

STANDARD_OUTPUT = Path("-")


class OutputFile(Protocol):
    """Nothing that the file held is lost before the first ``write`` or a true ``continue_from``."""

    path: Path

    def continue_from(self, recent: Sequence[StoredForecast], whole: bool) -> bool:
        """Make the file end as ``recent`` do, if it holds one of them; with ``whole``, from 1."""

    def write(self, payload: bytes, forecast: Forecast) -> None: ...

    def close(self) -> None: ...


@contextmanager
def file_errors(path: Path, kind: type[Exception] = ServiceError) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(f"cannot write {path}: {error.strerror or error}") from None


def claim(path: Path) -> BinaryIO:
    return open_alone(path, "ab", "another replay")

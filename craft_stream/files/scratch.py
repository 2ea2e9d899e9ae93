"""A temporary store of arrays, which keeps memory flat however long the input."""

import tempfile
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from craft_stream.errors import InputError
from craft_stream.files.size_limits import MIB


class Scratch:
    """Arrays in memory while they are few, and then in an unnamed temporary file."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(2 * MIB)  # noqa: SIM115
        self._size = 0
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, self._file.close)

    def write(self, array: NDArray[Any], offset: int | None = None) -> int:
        offset = self._size if offset is None else offset
        try:
            self._file.seek(offset)
            self._file.write(np.ascontiguousarray(array).view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep the parsed input in {tempfile.gettempdir()}: {error.strerror}; "
                "point TMPDIR at a folder with more room"
            ) from None
        self._size = max(self._size, offset + array.nbytes)
        return offset

    def read(self, offset: int, count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        array = np.empty(count, dtype)
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(array.view(np.uint8).data)
        return array

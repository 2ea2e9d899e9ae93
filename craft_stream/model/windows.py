"""Sliding windows of rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from craft_stream.arrays import Ints
from craft_stream.model.snapshot import Stored, StoredForm

NEW = -1
"""Among the columns that a ``reindex`` is given, a symbol that had none before."""


def take_columns(values: NDArray[Any], columns: Ints, fill: Any, axis: int = -1) -> NDArray[Any]:
    """Each symbol's values in its new place. ``columns`` holds the old places, or ``NEW``."""
    if values.shape[axis] == 0:
        values = np.insert(values, 0, fill, axis)
    taken = values.take(columns, axis)
    np.moveaxis(taken, axis, -1)[..., columns == NEW] = fill
    return taken


class RowWindow(Stored):
    """The newest ``capacity`` rows, oldest first.

    No method overwrites a row, so a view handed to a forecast or a refit stays valid without a
    copy: when the buffer runs out, the window moves to a new one.
    """

    form = StoredForm("row_window", "capacity", rows="_buffer", derived=("_start", "_end"))

    def __init__(self, capacity: int, shape: tuple[int, ...] = (), dtype: DTypeLike = float):
        self.capacity = capacity
        self.replace(np.empty((0, *shape), dtype))

    def __len__(self) -> int:
        return self._end - self._start

    @property
    def rows(self) -> NDArray[Any]:
        return self._buffer[self._start : self._end]

    def push(self, row: ArrayLike) -> Any:
        """Append a row. Returns the one that left, or None."""
        if self._end == len(self._buffer):
            self.replace(self.rows)
        self._buffer[self._end] = row
        self._end += 1
        if self._end - self._start <= self.capacity:
            return None
        self._start += 1
        return self._buffer[self._start - 1]

    def reindex(self, columns: Ints, fill: Any) -> None:
        """For rows whose last axis is the symbols."""
        self.replace(take_columns(self.rows, columns, fill))

    def replace(self, rows: NDArray[Any]) -> None:
        room = max(64, len(rows) // 8)
        self._buffer = self._allocate((len(rows) + room, *rows.shape[1:]), rows.dtype)
        self._buffer[: len(rows)] = rows
        self._start, self._end = 0, len(rows)

    def stored_fields(self) -> dict[str, Any]:
        return super().stored_fields() | {"rows": self.rows}

    def derive(self) -> None:
        self.replace(self._buffer)

    def _allocate(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        return np.empty(shape, dtype)


class ColumnWindow(RowWindow):
    """A window of flat rows in which each column is contiguous, for kernels that run down it."""

    form = StoredForm("column_window", "capacity", rows="_buffer", derived=("_start", "_end"))

    @property
    def span(self) -> tuple[NDArray[Any], int, int]:
        """The buffer (n_columns, room), and where the window starts and ends in it."""
        return self._buffer.T, self._start, self._end

    def _allocate(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        return np.empty(shape, dtype, order="F")

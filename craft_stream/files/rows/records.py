"""The two kinds of record that every input is reduced to."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Records = NDArray[Any]

_COMMON = [("time", "i8"), ("close", "f8"), ("volume", "f8"), ("symbol", "i4")]
TICK = np.dtype([*_COMMON, ("kind", "i4"), ("id", "i8")])
BAR = np.dtype([*_COMMON, ("table", "i4"), ("high", "f8"), ("low", "f8"), ("line", "i8")])
"""One symbol's bar. ``table`` and ``line`` say where it was read, for messages."""

MEASURES = ("close", "volume", "high", "low", "variance")
"""What a bar may hold for each symbol."""

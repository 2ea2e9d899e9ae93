"""The recent bars, as the adaptive preset remembers them."""

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import ColumnWindow, RowWindow

NEAR, FAR, SEASON = range(3)
"""The panel's levels at the first and last step, and its seasonal factor, as forecast for a row."""
RMS = 1.3
"""The usual root mean square of a return over its expected absolute value."""
_RECENT_ROWS = 250


class ReturnSeries(Stored):
    """A row for each bar in which some symbol had a return to learn from, oldest first.

    Holes are filled in and the jumps of scheduled events are taken out, so every row is whole.
    """

    form = StoredForm(
        "return_series",
        *("count", "times", "levels", "standardised", "log_volatility", "log_index", "residuals"),
    )

    def __init__(self, n_symbols: int, capacity: int) -> None:
        self.count = 0
        """Rows ever added."""
        self.times = RowWindow(capacity, dtype=np.int64)
        self.levels = ColumnWindow(capacity, (3,), np.float32)
        self.standardised = ColumnWindow(capacity, (n_symbols,), np.float32)
        """z: each return over the volatility that was forecast for it."""
        self.log_volatility = ColumnWindow(capacity, (n_symbols,), np.float32)
        """NaN where none was known."""
        self.log_index = ColumnWindow(capacity, (n_symbols,), np.float32)
        """Of the price, with splits and dividends added back."""
        self.residuals = ColumnWindow(capacity, (n_symbols,), np.float32)
        """e: z whitened by the dependence that was forecast for it."""

    def __len__(self) -> int:
        return len(self.times)

    def push(
        self,
        time: int,
        levels: Floats,
        standardised: Floats,
        log_volatility: Floats,
        log_index: Floats,
        residuals: Floats,
    ) -> None:
        self.count += 1
        self.times.push(time)
        self.levels.push(levels)
        self.standardised.push(standardised)
        self.log_volatility.push(log_volatility)
        self.log_index.push(log_index)
        self.residuals.push(residuals)

    def recent(self) -> Floats:
        """The newest rows of z."""
        return self.standardised.rows[-_RECENT_ROWS:]

    def returns(self, rows: slice, symbols: Ints | slice = slice(None)) -> Floats:
        """z σ, and zero where no volatility was known."""
        volatility = np.exp(self.log_volatility.rows[rows, symbols], dtype=float)
        return np.nan_to_num(self.standardised.rows[rows, symbols] * volatility)

    def reindex(self, columns: Ints) -> None:
        self.standardised.reindex(columns, 0.0)
        self.log_volatility.reindex(columns, np.nan)
        self.log_index.reindex(columns, 0.0)
        self.residuals.reindex(columns, 0.0)

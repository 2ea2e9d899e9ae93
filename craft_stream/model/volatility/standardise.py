"""Turns bars into the library's profiles: as they are for the paper, rescaled for adaptive."""

import zlib
from typing import Any

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.market.bars import Bar
from craft_stream.model.craft.library import Library, Origin
from craft_stream.model.craft.profiles import Profiles
from craft_stream.model.last_prices import LastPrices
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.volatility.model import VolatilityModel

SHOCK = 10.0
"""Scales past which a move is softened, so that a broken peg does not rule for years."""
_LARGEST_SHOCK = 50.0


class Standardiser(Stored):
    """Divides each profile by the volatility that was forecast at its origin.

    This is filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999).
    """

    form = StoredForm(
        "standardiser", "_settings", "profiles", "model", "volatility", "_known", "surprises"
    )

    def __init__(self, last: LastPrices, settings: ModelSettings) -> None:
        n_symbols, window = len(last.symbols), settings.window
        self._settings = settings
        self.profiles = Profiles(last.prices, window, settings.differences)
        self.model = VolatilityModel(n_symbols, window, last.timed) if settings.adaptive else None
        self.volatility = np.ones((window, n_symbols))
        self._known = np.ones(n_symbols, dtype=bool)
        self.surprises = np.zeros(n_symbols)
        """The newest one-bar returns over the scale that was forecast for them."""

    def _standardise(self, moves: Floats, scale: Floats) -> Floats:
        if not self.model:
            return moves.copy()
        shape: Any = np.empty(moves.shape, np.float32)
        _soften(moves, scale, shape)
        return shape

    def update(self, number: int, bar: Bar, last: LastPrices) -> Origin:
        """Take in a bar, and describe it as an origin."""
        if number > 1:
            self.profiles.update(last.prices, bar.after_gap)
        backward = self.profiles.backward
        if self.model:
            _surprise(backward, self._known, bool(bar.after_gap), self.volatility, self.surprises)
            self.volatility = self.model.update(bar, backward[0], last, self._settings.differences)
            self._known = self.model.known
        return Origin(
            number=number,
            time=bar.time,
            backward=self._standardise(backward, self.volatility).ravel(),
            scale=self.volatility,
            known=self._known,
            volume=_total(bar.volume),
        )

    def is_usable(self, origin: Origin) -> bool:
        return self.profiles.unbroken >= self._settings.window and True in origin.known.tolist()

    def future(self, origin: Origin, library: Library) -> Floats:
        """The forward profile of the origin a window ago."""
        shape = self._standardise(self.profiles.forward, origin.scale)
        if False in origin.known.tolist():
            # Zeros would make a halted symbol look safe for as long as they stayed in the
            # library. It borrows the path of a moving symbol at some other time instead.
            donors = np.flatnonzero(origin.known)
            past = library.shapes if len(library) else shape[None]
            for symbol in np.flatnonzero(~origin.known).tolist():
                # A hash, so that the draw is the same on every run and has no short cycle.
                draw = zlib.crc32(f"{origin.number} {symbol}".encode())
                shape[:, symbol] = past[draw % len(past), :, donors[symbol % len(donors)]]
        return shape


def _total(volumes: Floats | None) -> float:
    known = [] if volumes is None else [volume for volume in volumes.tolist() if volume >= 0]
    return float(sum(known)) if known else np.nan


@njit(cache=True, nogil=True, error_model="numpy")
def _surprise(backward, known, after_gap, scale, surprises):  # type: ignore[no-untyped-def]
    for symbol in range(len(known)):
        counts = known[symbol] and not after_gap
        surprises[symbol] = backward[0, symbol] / (scale[0, symbol] + 1e-100) if counts else 0.0


@njit(cache=True, nogil=True)
def _soften(moves, scale, shape):  # type: ignore[no-untyped-def]
    for step in range(moves.shape[0]):
        for symbol in range(moves.shape[1]):
            value = moves[step, symbol] / (scale[step, symbol] + 1e-100)
            if abs(value) > SHOCK:
                size = min(SHOCK * (1 + np.log(abs(value) / SHOCK)), _LARGEST_SHOCK)
                value = size if value > 0 else -size
            shape[step, symbol] = value

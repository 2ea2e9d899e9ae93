"""Files of returns: what each kind means, and how to ask for it."""

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.files.layout.behaviour import known

_MISSING_PERCENTS = (-99.99, -999.0)
_MISSING_FRACTIONS = (*_MISSING_PERCENTS, -0.9999, -9.99, -66.0, -77.0, -88.0, -99.0)
"""Ken French's codes, also as divided by 100, and CRSP's."""
_LARGEST_USUAL_FRACTION = 0.15


def without_missing_codes(numbers: Floats, values: str) -> Floats:
    codes = _MISSING_PERCENTS if values == "percent" else _MISSING_FRACTIONS
    is_code = np.isclose(numbers[:, None], codes, rtol=1e-7, atol=0).any(axis=1)
    return np.where(is_code, np.nan, numbers)


def growth(numbers: Floats, values: str) -> Floats:
    """Each price over the one before, from returns of the kind that ``--values`` names."""
    if values == "log":
        with np.errstate(over="ignore"):
            return np.exp(numbers)
    if values == "gross":
        return numbers
    return 1 + (numbers / 100 if values == "percent" else numbers)


def how_to_give_returns(numbers: Floats, has_percent_signs: bool = False) -> str:
    """Advice that leads with the likelier kind, and says how to tell it from the other."""
    moves = known(without_missing_codes(numbers, "returns"))
    moves = moves[moves != 0]
    if not len(moves):
        return "say which kind with --values returns, percent, log or gross"
    usual = float(f"{np.median(np.abs(moves)):.2g}")
    if has_percent_signs or usual > _LARGEST_USUAL_FRACTION or moves.min() < -1:
        return f"give --values percent if {usual:g} means {usual:g}%; else --values returns or log"
    return (
        f"give --values returns if {usual:g} means {100 * usual:g}%; else --values percent or log"
    )

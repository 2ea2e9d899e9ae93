"""The paper's paths: the library's forward profiles, as they happened."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.model.paths.summary import (
    Figures,
    Questions,
    add_symbol,
    empty_figures,
    finish_portfolios,
    zero_totals,
)
from craft_stream.risk.binned_quantiles import selector
from craft_stream.risk.floor import fill_returns


@dataclass(frozen=True, eq=False)
class HistoricalPaths:
    """Path i is profile i times ``widths``. It has the interface of ``Paths``."""

    span: tuple[Floats, int, int]
    """A buffer with a row for each step and symbol, and where the library starts and ends in it."""
    masses: Floats
    widths: Floats
    """(n_steps, n_symbols)"""
    has_floor: bool

    def every(self, steps: Ints, columns: Ints | None = None) -> Floats:
        columns = np.arange(self.widths.shape[1]) if columns is None else columns
        returns = np.empty((len(steps), len(columns), len(self.masses)))
        _every(*self.span, self.widths, self.has_floor, steps, columns, returns)
        return returns

    def picked(self, picks: Ints, steps: Ints) -> Floats:
        returns = np.empty((len(picks), len(steps), self.widths.shape[1]))
        for at in range(len(steps)):
            returns[:, at] = self.every(steps[at : at + 1])[0].T[picks]
        return returns

    def figures(self, questions: Questions) -> Figures:
        figures = empty_figures(len(self.widths), questions)
        _summarise(*self.span, self.masses, self.widths, self.has_floor, questions, figures)
        return figures


@njit(cache=True, nogil=True)
def _every(buffer, start, end, widths, has_floor, steps, columns, returns):  # type: ignore[no-untyped-def]
    for at, step in enumerate(steps):
        for place, symbol in enumerate(columns):
            values = buffer[step * widths.shape[1] + symbol, start:end]
            fill_returns(values, widths[step, symbol], 0.0, has_floor, returns[at, place])


@njit(cache=True, nogil=True)
def _summarise(buffer, start, end, masses, widths, has_floor, questions, figures):  # type: ignore[no-untyped-def]
    n_steps, n_symbols = widths.shape
    work = selector(masses, 0.0)
    totals = zero_totals(n_steps, questions, len(masses))
    for step in range(n_steps):
        for symbol in range(n_symbols):
            values, unit = buffer[step * n_symbols + symbol, start:end], widths[step, symbol]
            add_symbol(values, step, symbol, unit, 0.0, has_floor, work, questions, totals, figures)
    finish_portfolios(np.zeros(n_symbols), work, questions, totals, figures)

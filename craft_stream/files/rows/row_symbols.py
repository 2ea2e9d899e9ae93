"""The symbols of a table whose rows name them."""

from typing import Any

import numpy as np

from craft_stream.arrays import Bools, Ints
from craft_stream.files.formats.raw_table import Block, Cells, Labels, text_of
from craft_stream.files.layout.symbols import NOT_WANTED, SymbolIndex
from craft_stream.files.layout.table_layout import Layout
from craft_stream.files.rows.bad_rows import Fault


class RowSymbols:
    def __init__(self, layout: Layout, symbols: SymbolIndex) -> None:
        self._columns = layout.symbol_columns
        self._symbols = symbols
        self._series: dict[str, int] = {}

    def read(self, block: Block, faults: list[Fault]) -> Labels | None:
        """Each row's symbol as text. Adds to ``faults`` the rows that have none."""
        if not self._columns:
            return None
        labels, *suffixes = (_as_labels(block.columns[column]) for column in self._columns)
        blank = np.array([not text for text in labels.texts]).take(labels.codes)
        faults.append(Fault(blank, self._columns[0], "is not a symbol"))
        for suffix in suffixes:
            labels = _joined(labels, suffix)
        return labels

    def numbers(self, labels: Labels, good: Bools) -> Ints:
        """Each row's number in the panel's index, or ``NOT_WANTED``."""
        numbers = np.full(len(labels.texts), NOT_WANTED)
        met = labels.codes if good.all() else labels.codes[good]
        for code in np.flatnonzero(np.bincount(met)).tolist():
            numbers[code] = self._symbols.number(labels.texts[code], from_rows=True)
        return numbers.take(labels.codes)

    def series(self, labels: Labels) -> Ints:
        """A number that tells each row's symbol from the table's others, wanted or not."""
        series = [
            self._series.setdefault(text.casefold(), len(self._series)) for text in labels.texts
        ]
        return np.array(series).take(labels.codes)


def _as_labels(cells: Cells) -> Labels:
    if not isinstance(cells, Labels):
        codes: dict[Any, int] = {}
        coded = [codes.setdefault(cell, len(codes)) for cell in cells]
        cells = Labels(np.array(coded), list(codes))
    return Labels(cells.codes, [text_of(text) for text in cells.texts])


def _joined(first: Labels, second: Labels) -> Labels:
    n_second = len(second.texts)
    pairs, codes = np.unique(first.codes * n_second + second.codes, return_inverse=True)
    texts = [f"{first.texts[pair // n_second]} {second.texts[pair % n_second]}" for pair in pairs]
    return Labels(codes, [text.strip() for text in texts])

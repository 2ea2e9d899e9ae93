"""Arrow columns as NumPy arrays.

This goes through the buffers, because `to_numpy`, `array` and `scalar` all import pandas.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv, types

from craft_stream.files.cells.numbers import MISSING
from craft_stream.files.cells.stamps import MAX_STAMP_LENGTH
from craft_stream.files.formats.raw_table import Cells, CellType, ColumnRequest, Labels, plain_cell

_TYPES = {
    "number": pa.float64(),
    "integer": pa.int64(),
    "time": pa.string(),
    "label": pa.dictionary(pa.int32(), pa.string()),
}
_NULLS = sorted({spelling for word in MISSING for spelling in (word, word.upper())})


def read_clean_csv(
    run: bytes, n_lines: int, delimiter: str, request: ColumnRequest
) -> dict[int, Cells] | None:
    """The requested columns of ASCII text, if every line is a full row of plain values."""
    plain = {str(column): _TYPES[cell_type] for column, cell_type in request.columns.items()}
    hopeful = dict(plain)
    if request.iso_stamps:
        stamp = pa.timestamp("us", "UTC" if request.iso_stamps == "with offsets" else None)
        hopeful |= {name: stamp for name, kind in plain.items() if kind == pa.string()}
    # Most runs need neither our own reading of stamps nor the spellings of "missing".
    table = _parse(run, delimiter, request, hopeful, [""])
    if table is None:
        table = _parse(run, delimiter, request, plain, _NULLS)
    if table is None or table.num_rows != n_lines:
        return None
    return {
        column: cells_of(table[str(column)], cell_type)
        for column, cell_type in request.columns.items()
    }


def _parse(
    run: bytes, delimiter: str, request: ColumnRequest, wanted: dict[str, Any], nulls: list[str]
) -> Any:
    try:
        return csv.read_csv(
            pa.BufferReader(run),
            csv.ReadOptions(
                column_names=[str(column) for column in range(request.width)],
                use_threads=False,
                block_size=len(run) + 1,
            ),
            csv.ParseOptions(delimiter=delimiter, quote_char='"' if b'"' in run else False),
            csv.ConvertOptions(
                column_types=wanted,
                include_columns=list(wanted),
                null_values=nulls,
                check_utf8=False,
                decimal_point="," if request.decimal_comma else ".",
            ),
            memory_pool=pa.system_memory_pool(),
        )
    except pa.ArrowInvalid:
        return None


def cells_of(column: Any, cell_type: CellType) -> Cells:
    array = column
    if isinstance(column, pa.ChunkedArray):
        array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    kind = array.type
    if cell_type == "label":
        coded = array if types.is_dictionary(kind) else array.dictionary_encode()
        texts = [str(plain_cell(value)) for value in coded.dictionary.to_pylist()]
        return Labels(_values(coded.indices.cast(pa.int64()), np.int64, len(texts)), [*texts, ""])
    if types.is_integer(kind) and cell_type != "number" and not array.null_count:
        return _values(array.cast(pa.int64(), safe=False), np.int64, 0)
    if types.is_float32(kind) or types.is_decimal(kind):
        # By way of text, so that 1.1 stays 1.1.
        array = array.cast(pa.string()).cast(pa.float64())
    if cell_type == "number" and (types.is_floating(array.type) or types.is_integer(kind)):
        return _values(array.cast(pa.float64(), safe=False), np.float64, np.nan)
    if cell_type == "time" and types.is_timestamp(kind) and kind.tz in (None, "UTC"):
        return _values(array, np.dtype(f"datetime64[{kind.unit}]"), np.datetime64("NaT"))
    if cell_type == "time" and types.is_string(kind) and not array.null_count:
        fixed = _fixed_width(array)
        if fixed.tobytes().isascii():
            return fixed
    return plain_cells(array)


def plain_cells(array: Any) -> list[Any]:
    if types.is_temporal(array.type):
        array = array.cast(pa.string())
    return [plain_cell(value) for value in array.to_pylist()]


def _values(array: Any, dtype: Any, null: Any) -> NDArray[Any]:
    validity, data = array.buffers()[:2]
    stop = array.offset + len(array)
    values = np.frombuffer(data or b"", dtype, stop)[array.offset :]
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
    return np.where(valid[array.offset : stop], values, null)


def _fixed_width(array: Any) -> NDArray[np.bytes_]:
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int32)[array.offset : array.offset + len(array) + 1]
    lengths = np.diff(bounds)
    width = min(int(lengths.max(initial=0)), MAX_STAMP_LENGTH)
    if not width:
        return np.zeros(len(array), "S1")
    text = np.frombuffer(data, np.uint8)
    if (lengths == width).all():
        return text[bounds[0] : bounds[-1]].view(f"S{width}")
    steps = np.arange(width, dtype=np.int32)
    matrix = text.take(bounds[:-1, None] + steps, mode="clip")
    matrix *= steps < lengths[:, None]  # blanks what lies past each end; faster than np.where
    return matrix.view(f"S{width}").ravel()

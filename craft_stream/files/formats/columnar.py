"""Tables with typed columns: Parquet and Arrow files, and pandas and polars frames."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from craft_stream.errors import InputError
from craft_stream.files.formats.arrow import cells_of, plain_cells
from craft_stream.files.formats.raw_table import (
    CELLS_PER_BLOCK,
    HEAD_ROWS,
    Block,
    ColumnRequest,
    RawTable,
    Row,
    take_head,
    text_of,
)
from craft_stream.files.formats.source_files import Source, one_line


class _ArrowTable(RawTable):
    unit = "row"
    _header: list[list[str]]

    @abstractmethod
    def _batches(self, n_rows: int) -> Iterator[Any]: ...

    def head(self) -> list[Row]:
        rows = [Row(0, list(names)) for names in self._header]
        with self._reading():
            for batch in self._batches(min(HEAD_ROWS, self._rows_per_block())):
                cells = zip(*map(plain_cells, batch.columns), strict=True)
                rows += [Row(len(rows) + at, list(row)) for at, row in enumerate(cells)]
                if len(rows) > 60:
                    break
        return take_head(self, rows)

    def blocks(self, request: ColumnRequest) -> Iterator[Block]:
        first = 1
        with self._reading():
            for batch in self._batches(self._rows_per_block()):
                wanted = request.columns.items()
                columns = {at: cells_of(batch.column(at), cell_type) for at, cell_type in wanted}
                if len(batch):
                    yield Block(first + np.arange(len(batch)), columns, partial(_texts, batch))
                first += len(batch)

    def row_batches(self, first_line: int) -> Iterator[list[Row]]:
        line = 1
        with self._reading():
            for batch in self._batches(self._rows_per_block()):
                cells = zip(*map(plain_cells, batch.columns), strict=True)
                yield [Row(line + at, list(row)) for at, row in enumerate(cells)]
                line += len(batch)

    def _rows_per_block(self) -> int:
        return 2 * CELLS_PER_BLOCK // max(len(self._header[0]), 1) + 1

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, UnicodeDecodeError) as error:
            raise InputError(f"{self.name}: cannot be read: {one_line(error)}") from None


def _texts(batch: Any, position: int) -> list[str]:
    return [text_of(plain_cells(column[position : position + 1])[0]) for column in batch.columns]


class ParquetTable(_ArrowTable):
    header_rows = 1

    def __init__(self, source: Source) -> None:
        self.name = source.name
        self._source = source
        with self._open() as file:
            self._header = [file.schema_arrow.names]

    def describe(self) -> str:
        return "Parquet"

    def _batches(self, n_rows: int) -> Iterator[Any]:
        with self._open() as file:
            yield from file.iter_batches(n_rows, use_threads=False)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from pyarrow import parquet

        with self._source.open() as stream, self._reading():
            yield parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)


class ArrowFileTable(_ArrowTable):
    """Feather of either version, or an Arrow stream."""

    header_rows = 1

    def __init__(self, source: Source) -> None:
        self.name = source.name
        self._source = source
        with self._source.open() as stream, self._reading():
            self._header = [self._open(stream)[0].names]

    def describe(self) -> str:
        return "Arrow"

    def _batches(self, n_rows: int) -> Iterator[Any]:
        with self._source.open() as stream:
            for batch in self._open(stream)[1]:
                # Unlike Parquet's, these buffers are used just as the file has them.
                batch.validate(full=True)
                yield from (batch.slice(first, n_rows) for first in range(0, len(batch), n_rows))

    def _open(self, stream: IO[bytes]) -> tuple[Any, Iterable[Any]]:
        """The schema and the batches."""
        from pyarrow import feather, ipc

        start = self._source.start()
        if start.startswith(b"ARROW1"):
            file = ipc.open_file(stream)
            return file.schema, map(file.get_batch, range(file.num_record_batches))
        if start.startswith(b"FEA1"):
            table = feather.read_table(stream)
            return table.schema, table.to_batches()
        reader = ipc.open_stream(stream)
        return reader.schema, reader


class FrameTable(_ArrowTable):
    def __init__(self, frame: Any, name: str) -> None:
        self.name = name
        with self._reading():
            if hasattr(frame, "collect"):
                frame = frame.collect()
            if hasattr(frame, "to_frame"):
                frame = frame.to_frame()
            if hasattr(frame, "iloc"):
                self._header, self._table = _from_pandas(frame)
            elif hasattr(frame, "__arrow_c_stream__"):
                self._table = frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)
                self._header = [self._table.column_names]
            else:
                raise InputError(
                    f"cannot read a {type(frame).__name__}; give paths, or pandas or polars frames"
                )
        self.header_rows = len(self._header)

    def describe(self) -> str:
        return "data frame"

    def _batches(self, n_rows: int) -> Iterator[Any]:
        return iter(self._table.to_batches(n_rows))


def _from_pandas(frame: Any) -> tuple[list[list[str]], Any]:
    index = frame.index
    depth = frame.columns.nlevels
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    header = [
        [""] * len(levels) + [str(name) for name in frame.columns.get_level_values(level)]
        for level in range(depth)
    ]
    header[-1][: len(levels)] = ["" if name is None else str(name) for name in index.names]
    columns = levels + [frame.iloc[:, at] for at in range(frame.shape[1])]
    arrays = [_arrow_column(column) for column in columns]
    return header, pa.table(arrays, names=[str(at) for at in range(len(arrays))])


def _arrow_column(column: Any) -> Any:
    if not str(column.dtype).startswith("period"):
        try:
            return pa.array(column, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError):
            pass  # Mixed values are judged one at a time, as in a CSV file.
    return pa.array([str(value) for value in column], pa.string())

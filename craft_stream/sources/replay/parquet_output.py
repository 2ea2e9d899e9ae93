"""Forecasts and scenarios as Parquet tables."""

import hashlib
import shutil
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from craft_stream.errors import InputError
from craft_stream.model.forecast import Forecast
from craft_stream.protocol.freshness import without_freshness
from craft_stream.sources.replay.output_file import claim, file_errors
from craft_stream.store.reader import StoredForecast

Columns = dict[str, Any]
"""Arrays that broadcast to one shape, which ends in (horizon, symbol). Each cell is a row."""

_ROW_GROUP_VALUES = 2**20
_LAST_FORECAST = b"craft_stream.last_forecast"
_REPEATING = ["seq", "time", "scenario", "horizon", "symbol", "last"]


def _index(message: dict[str, Any]) -> Columns:
    time = message["time"]
    is_timed = isinstance(time, str) and time.endswith("Z")
    return {
        "seq": np.int64(message["seq"]),
        "time": np.datetime64(time[:-1], "us") if is_timed else np.int64(time),
        "horizon": np.array(message["horizons"], np.int32)[:, None],
        "symbol": np.arange(len(message["symbols"]), dtype=np.int32),
    }


def forecast_columns(message: dict[str, Any], _forecast: Forecast) -> Columns:
    """A row for each horizon and symbol. A portfolio's figures repeat on every symbol's row."""
    columns = _index(message)
    columns["last"] = np.array(message["last"], float)
    columns["mean"] = np.array(message["returns"]["mean"], float)
    for name, section in (("return", "returns"), ("price", "prices")):
        quantiles = np.array(message[section]["quantiles"], float)
        for at, level in enumerate(message["levels"]):
            columns[f"{name}_q{level}"] = quantiles[..., at]
    for name, risk in message["portfolios"].items():
        for measure in ("var", "es"):
            for level, values in risk[measure].items():
                known = dict(zip(risk.get("horizons", message["horizons"]), values, strict=True))
                figures = [known.get(horizon) for horizon in message["horizons"]]
                columns[f"{name}_{measure}_{level}"] = np.array(figures, float)[:, None]
    for name, risk in message["portfolios"].items():
        for key in ("version", "stale_bars"):
            if key in risk:
                columns[f"{name}_{key}"] = np.int64(risk[key])
    return columns


def scenario_columns(count: int, message: dict[str, Any], forecast: Forecast) -> Columns:
    """A row for each scenario, horizon and symbol: the draws that a client would be sent."""
    index = _index(message)
    return {
        "seq": index["seq"],
        "time": index["time"],
        "scenario": np.arange(count, dtype=np.int32)[:, None, None],
        **index,
        "return": forecast.scenarios(count),
        "price": forecast.scenarios(count, prices=True),
    }


def _padded(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With nulls in the columns that it lacks."""
    if table.schema == schema:
        return table
    return pa.concat_tables([schema.empty_table(), table], promote_options="default")


class ParquetFile:
    """Written under another name and moved into place, as half a Parquet file cannot be read."""

    def __init__(self, path: Path, scenarios: int | None = None) -> None:
        """It holds so many ``scenarios`` of each forecast, or else the forecasts themselves."""
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: not a plain file")
        self.path = path
        self._columns = partial(scenario_columns, scenarios) if scenarios else forecast_columns
        self._kind = str(scenarios or 0).encode()
        self._last = b""
        self._partial = path.with_name(path.name + ".partial")
        with file_errors(path, InputError):
            self._claim = claim(self._partial)
        self._writer: pq.ParquetWriter | None = None
        self._symbols: list[str] = []
        self._held: list[Columns] = []

    def continue_from(self, recent: Sequence[StoredForecast], whole: bool) -> bool:
        """Only if it cannot be written again ``whole``, and it ends with the newest forecast."""
        if whole or not recent:
            return False
        try:
            so_far = pq.ParquetFile(self.path)
        except (OSError, pa.ArrowException):
            return False
        with so_far, file_errors(self.path):
            stored = so_far.metadata.metadata or {}
            if stored.get(_LAST_FORECAST) != self._mark(recent[-1][1]):
                return False
            self._writer = self._copy_of(so_far, so_far.schema_arrow.remove_metadata())
        self._last = recent[-1][1]
        return True

    def _mark(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._kind + without_freshness(payload)).hexdigest().encode()

    def write(self, payload: bytes, forecast: Forecast) -> None:
        message = orjson.loads(payload)
        columns = self._columns(message, forecast)
        is_alike = self._held and columns.keys() == self._held[0].keys()
        if self._held and not (is_alike and message["symbols"] == self._symbols):
            self._write_row_group()
        self._last = payload
        self._symbols = message["symbols"]
        self._held.append(columns)
        rows_per_forecast = max(map(np.size, columns.values()))
        if len(self._held) * rows_per_forecast * len(columns) > _ROW_GROUP_VALUES:
            self._write_row_group()

    def _write_row_group(self) -> None:
        held = self._held
        self._held = []
        shape = np.broadcast_shapes(*map(np.shape, held[0].values()))
        table = pa.table({name: self._array(name, held, shape) for name in held[0]})
        with file_errors(self.path):
            if self._writer is None:
                self._writer = self._new_writer(table.schema)
            elif set(table.column_names) - set(self._writer.schema.names):
                self._writer = self._widened(self._writer, table.schema)
            self._writer.write_table(_padded(table, self._writer.schema))

    def _new_writer(self, schema: pa.Schema) -> pq.ParquetWriter:
        return pq.ParquetWriter(
            self._partial, schema, compression="zstd", use_dictionary=_REPEATING
        )

    def _widened(self, writer: pq.ParquetWriter, more: pa.Schema) -> pq.ParquetWriter:
        """A portfolio was added on the way. A file has one schema, so it is written again."""
        writer.close()
        with tempfile.TemporaryFile(dir=self._partial.parent) as copy:
            with self._partial.open("rb") as written:
                shutil.copyfileobj(written, copy)
            return self._copy_of(pq.ParquetFile(copy), pa.unify_schemas([writer.schema, more]))

    def _copy_of(self, so_far: pq.ParquetFile, schema: pa.Schema) -> pq.ParquetWriter:
        writer = self._new_writer(schema)
        for group in range(so_far.num_row_groups):
            writer.write_table(_padded(so_far.read_row_group(group), schema))
        return writer

    def _array(self, name: str, held: list[Columns], shape: tuple[int, ...]) -> pa.Array:
        values = np.empty((len(held), *shape), held[0][name].dtype)
        for row, columns in zip(values, held, strict=True):
            row[...] = columns[name]
        if name == "symbol":
            return pa.array(self._symbols).take(values.ravel())
        if values.dtype.kind == "M":
            return pa.array(values.ravel(), pa.timestamp("us", "UTC"))
        return pa.array(values.ravel(), from_pandas=True)

    def close(self) -> None:
        try:
            if self._held:
                self._write_row_group()
            if self._writer:
                with file_errors(self.path):
                    self._writer.add_key_value_metadata({_LAST_FORECAST: self._mark(self._last)})
                    self._writer.close()
                    self._claim.close()
                    self._partial.replace(self.path)
        finally:
            self._claim.close()
            self._partial.unlink(missing_ok=True)

"""JSON Lines, and JSON documents that hold one list of records."""

import json
from collections.abc import Iterator
from typing import Any

import orjson

from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind, kind_of
from craft_stream.files.formats.raw_table import Row, RowTable, plain_cell
from craft_stream.files.formats.text_file import TextFile, is_comment
from craft_stream.files.size_limits import MAX_COLUMNS, MAX_JSON_DOCUMENT_BYTES, MIB


class JsonTable(RowTable):
    """A record is an object, whose keys name the columns, or an array."""

    def __init__(self, text: TextFile) -> None:
        self.name = text.source.name
        self._text = text
        self._document = _document_records(text)
        if self._document is not None:
            self.unit = "record"
        # Writers leave out the keys of missing values, so any record may bring a new one.
        self._keys: dict[str, None] = {}
        for line, record in self._records():
            if isinstance(record, dict) and not record.keys() <= self._keys.keys():
                self._keys |= dict.fromkeys(record)
                if len(self._keys) > MAX_COLUMNS:
                    raise InputError(f"{self.place(line)}: over the limit of {MAX_COLUMNS:,} keys")
        self.header_rows = 1 if self._keys else None

    def describe(self) -> str:
        return "JSON Lines" if self._document is None else "JSON"

    def guessed_encoding(self) -> str | None:
        return self._text.guessed

    def rows(self) -> Iterator[Row]:
        if self._keys:
            yield Row(0, list(self._keys))
        for line, record in self._records():
            if record is None:
                yield Row(line, [], "not a JSON record like the others")
                continue
            values = map(record.get, self._keys) if isinstance(record, dict) else record
            yield Row(line, [plain_cell(value) for value in values])

    def _records(self) -> Iterator[tuple[int, Any]]:
        """Each record with its number; None for a line that is not one."""
        lines = (
            (number, _loads(line))
            for number, line in self._text.lines()
            if line.startswith(b"{") or not is_comment(line.decode())
        )
        for number, record in lines if self._document is None else enumerate(self._document, 1):
            if isinstance(record, dict):
                yield number, _flattened(record)
            else:
                yield number, record if isinstance(record, list) and not self._keys else None


def _loads(data: bytes) -> Any:
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        try:
            return json.loads(data.strip().rstrip(b","))  # Python writes NaN, which is not JSON.
        except (ValueError, RecursionError):
            return None


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    if dict not in map(type, record.values()):
        return record
    flat = {key: value for key, value in record.items() if not isinstance(value, dict)}
    for key in [key for key in record if key not in flat]:
        flat |= {f"{key} {inner}": value for inner, value in record[key].items()}
    return flat


def _document_records(text: TextFile) -> list[Any] | None:
    """The records, if the file is one JSON value and not one a line."""
    chunks = text.recoded()
    data = bytearray(next(chunks, b"").removeprefix(b"\xef\xbb\xbf"))
    top = [line for line in bytes(data[:MIB]).splitlines()[:10] if line.strip()]
    if len(top) > 1 and top[0].strip() != b"[" and any(map(_is_record, top[:3])):
        return None
    for chunk in chunks:
        data += chunk
        if len(data) > MAX_JSON_DOCUMENT_BYTES:
            raise InputError(
                f"{text.source.name}: over the limit of {MAX_JSON_DOCUMENT_BYTES // MIB} MiB for "
                "one JSON document; write one record a line"
            )
    if (document := _loads(bytes(data))) is None:
        raise InputError(f"{text.source.name}: not valid JSON")
    found = list(_record_lists(document, depth=3))
    if len(found) > 1:
        raise InputError(f"{text.source.name}: holds several lists; write one record a line")
    return found[0] if found else [document]


def _is_record(line: bytes) -> bool:
    return not line.rstrip().endswith(b",") and isinstance(_loads(line), dict | list)


def _record_lists(value: Any, depth: int) -> Iterator[list[Any]]:
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        yield value
    elif isinstance(value, dict) and value and depth:
        if all(isinstance(v, dict) and kind_of(k) is Kind.TIME for k, v in value.items()):
            yield [{"time": time, **record} for time, record in value.items()]
            return
        symbol = value.get("symbol") or value.get("ticker")
        for inner in value.values():
            for records in _record_lists(inner, depth - 1):
                named = isinstance(symbol, str) and all(isinstance(r, dict) for r in records)
                yield [{"symbol": symbol, **record} for record in records] if named else records

"""JSON Lines, and JSON documents that hold one list of records."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import orjson

from craft_stream.errors import InputError
from craft_stream.files.cells.code_pages import Guess
from craft_stream.files.cells.numbers import Kind, kind_of
from craft_stream.files.formats.raw_table import Row, RowTable, plain_cell
from craft_stream.files.formats.text_file import TextFile, is_comment
from craft_stream.files.size_limits import MAX_COLUMNS, MAX_JSON_DOCUMENT_BYTES, MIB

_METADATA_KEYS = 100
_SYMBOL_KEY = re.compile(r"[\d. ]*(symbol|ticker)", re.IGNORECASE)


class JsonTable(RowTable):
    """A record is an object, whose keys name the columns, or an array."""

    def __init__(self, text: TextFile) -> None:
        self.name = text.source.name
        self._text = text
        self._document = None
        self._metadata: dict[str, str] = {}
        if (document := _whole_document(text)) is not None:
            self.unit = "record"
            self._document = _records_in(document, self.name)
            if self._document[0] is not document:
                self._metadata = _metadata(document, depth=3)
        symbols = {text for key, text in self._metadata.items() if _SYMBOL_KEY.fullmatch(key)}
        self.symbol = symbols.pop() if len(symbols) == 1 else None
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

    def guessed_encoding(self) -> Guess | None:
        return self._text.guessed

    def notes(self) -> list[str]:
        return [f"{key}: {text}" for key, text in self._metadata.items()]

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


def _whole_document(text: TextFile) -> Any:
    """The file as one JSON value; None if it has one per line."""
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
    return document


def _metadata(value: Any, depth: int) -> dict[str, str]:
    """The texts that a document holds beside its records, by key."""
    found: dict[str, str] = {}
    if isinstance(value, dict) and depth:
        for key, inner in islice(value.items(), _METADATA_KEYS):
            if isinstance(inner, str):
                found[key] = inner
            elif kind_of(key) is not Kind.TIME:
                found |= _metadata(inner, depth - 1)
    return found


def _records_in(document: Any, name: str) -> list[Any]:
    found = list(_record_lists(document, depth=3))
    if len(found) > 1:
        raise InputError(f"{name}: holds several lists; write one record a line")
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

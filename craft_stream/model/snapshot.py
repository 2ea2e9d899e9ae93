"""Saving the model's state as data: a JSON tree and raw arrays, with no code in it.

Each saved class declares a ``StoredForm``. Those tags and field names are the format, so a class
or an attribute can be renamed or moved without touching stored state.
"""

import json
import struct
import zlib
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from craft_stream.errors import InputError

_HEADER = struct.Struct("<4sIII")  # magic, version, checksum, length of the tree
_MAGIC = b"CRFT"


class StoredForm:
    """``StoredForm("tag", "size", "_count", rows="_buffer")`` stores three fields.

    A positional attribute is stored under its own name, less any leading underscore. A keyword
    gives the stored name of an attribute that is called something else. ``derived`` attributes
    are left out, and ``Stored.derive`` makes them again.
    """

    def __init__(self, tag: str, *same: str, derived: tuple[str, ...] = (), **renamed: str) -> None:
        self.tag = tag
        self.attributes = {name.lstrip("_"): name for name in same} | renamed
        self.derived = derived


class Stored:
    """A class that can be saved. Only subclasses can come out of a snapshot."""

    form: ClassVar[StoredForm]

    def __init_subclass__(cls) -> None:
        if STORED_CLASSES.setdefault(cls.form.tag, cls) is not cls:
            raise TypeError(f"{cls.__name__} needs a stored tag of its own")

    def stored_fields(self) -> dict[str, Any]:
        form = self.form
        if undeclared := vars(self).keys() - {*form.attributes.values(), *form.derived}:
            raise TypeError(f"the stored form of {form.tag} lacks {sorted(undeclared)}")
        return {field: getattr(self, name) for field, name in form.attributes.items()}

    def derive(self) -> None:
        """Make the derived attributes. It is called once the stored ones are back."""


STORED_CLASSES: dict[str, type[Stored]] = {}


@dataclass
class Record:
    """A stored object as plain data, which is what a migration works on."""

    tag: str
    fields: dict[str, Any]


def dump(root: Stored, version: int, settings: object) -> bytes:
    """``settings`` are not saved: references to them point to those that ``parse`` is given."""
    writer = _Writer(settings)
    tree = json.dumps(writer.encode(root), separators=(",", ":")).encode()
    checksum = zlib.crc32(tree)
    for blob in writer.blobs:
        checksum = zlib.crc32(blob, checksum)
    return b"".join([_HEADER.pack(_MAGIC, version, checksum, len(tree)), tree, *writer.blobs])


class _Writer:
    def __init__(self, settings: object) -> None:
        self.blobs: list[memoryview] = []
        self._size = 0
        self._settings = settings

    def encode(self, value: Any) -> Any:
        if value is self._settings:
            return {"shared": None}
        if isinstance(value, np.ndarray):
            self.blobs.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            self._size += value.nbytes
            return {"array": [value.dtype.str, value.shape, self._size - value.nbytes]}
        if isinstance(value, Stored):
            return {"object": [value.form.tag, self.encode(value.stored_fields())]}
        if isinstance(value, dict):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return {type(value).__name__: [self.encode(item) for item in value]}
        return value.item() if isinstance(value, np.generic) else value


def damaged_snapshot(cause: object) -> InputError:
    return InputError(f"the model snapshot is damaged: {cause}")


def parse(data: bytes, settings: object) -> tuple[int, Record]:
    """The snapshot's version, and its tree of records."""
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise damaged_snapshot("it does not start like one")
    _, version, checksum, tree_size = _HEADER.unpack_from(data)
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise damaged_snapshot("its checksum does not match")
    try:
        root = _decode(json.loads(bytes(body[:tree_size])), body[tree_size:], settings)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged_snapshot(repr(error)) from None
    if not isinstance(root, Record):
        raise damaged_snapshot("it holds no model")
    return version, root


def _decode(node: Any, blobs: memoryview, settings: object) -> Any:
    if not isinstance(node, dict):
        return node
    [(kind, content)] = node.items()
    if kind == "shared":
        return settings
    if kind == "array":
        dtype, shape, offset = content
        return np.frombuffer(blobs, dtype, int(np.prod(shape)), offset).reshape(shape).copy()
    if kind == "object":
        return Record(content[0], _decode(content[1], blobs, settings))
    if kind == "dict":
        return {_decode(k, blobs, settings): _decode(item, blobs, settings) for k, item in content}
    return {"list": list, "tuple": tuple}[kind](_decode(item, blobs, settings) for item in content)


def build(value: Any) -> Any:
    """Records into objects. A record must have just the fields that its class declares."""
    if isinstance(value, dict):
        return {key: build(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(build(item) for item in value)
    if not isinstance(value, Record):
        return value
    if value.tag not in STORED_CLASSES:
        raise damaged_snapshot(f"it has a part of unknown kind {value.tag!r}")
    kind = STORED_CLASSES[value.tag]
    attributes = kind.form.attributes
    if missing := attributes.keys() - value.fields.keys():
        raise damaged_snapshot(f"its {value.tag} has no {', '.join(sorted(missing))}")
    if unknown := value.fields.keys() - attributes.keys():
        raise damaged_snapshot(f"its {value.tag} has an unknown {', '.join(sorted(unknown))}")
    instance = object.__new__(kind)
    vars(instance).update({attributes[field]: build(item) for field, item in value.fields.items()})
    try:
        instance.derive()
    except (IndexError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged_snapshot(f"its {value.tag} does not hold together: {error!r}") from None
    return instance

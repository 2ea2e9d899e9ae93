"""Saving the model's state as data: a JSON tree and raw arrays, with no code in it."""

import dataclasses
import json
import struct
import zlib
from typing import Any, ClassVar

import numpy as np

from craft_stream.errors import InputError

_HEADER = struct.Struct("<4sIII")  # magic, version, checksum, length of the tree
_MAGIC = b"CRFT"
_CLASSES: dict[str, type["Stored"]] = {}


class Stored:
    """A class whose attributes are saved. Only subclasses can come out of a snapshot."""

    derived: ClassVar[tuple[str, ...]] = ()
    """Attributes that are left out, and that ``revive`` makes again."""

    def __init_subclass__(cls) -> None:
        _CLASSES[cls.__name__] = cls

    def stored(self) -> dict[str, Any]:
        if dataclasses.is_dataclass(self):
            return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in vars(self).items() if name not in self.derived}

    def revive(self) -> None:
        """Called once the saved attributes are back."""


def dump(root: Any, version: int, shared: object) -> bytes:
    """``shared`` is not saved: references to it point to the one that ``load`` is given."""
    blobs: list[Any] = []
    size = 0

    def encode(value: Any) -> Any:
        nonlocal size
        if value is shared:
            return {"shared": None}
        if isinstance(value, np.ndarray):
            blobs.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            size += value.nbytes
            return {"array": [value.dtype.str, value.shape, size - value.nbytes]}
        if isinstance(value, Stored):
            return {"object": [type(value).__name__, encode(value.stored())]}
        if isinstance(value, dict):
            return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return {type(value).__name__: [encode(item) for item in value]}
        return value.item() if isinstance(value, np.generic) else value

    tree = json.dumps(encode(root), separators=(",", ":")).encode()
    checksum = zlib.crc32(tree)
    for blob in blobs:
        checksum = zlib.crc32(blob, checksum)
    data = b"".join([_HEADER.pack(_MAGIC, version, checksum, len(tree)), tree, *blobs])
    blobs.clear()  # ``encode`` refers to itself, so it would hold them until a full collection
    return data


def load(data: bytes, version: int, shared: object) -> Any:
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise InputError("the model snapshot is damaged: it does not start like one")
    _, found, checksum, tree_size = _HEADER.unpack_from(data)
    if found != version:
        raise InputError(f"the model snapshot has version {found}; this release reads {version}")
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise InputError("the model snapshot is damaged: its checksum does not match")

    def decode(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        [(kind, content)] = node.items()
        if kind == "shared":
            return shared
        if kind == "array":
            dtype, shape, offset = content
            flat = np.frombuffer(body, dtype, int(np.prod(shape)), tree_size + offset)
            return flat.reshape(shape).copy()
        if kind == "object":
            instance = object.__new__(_CLASSES[content[0]])
            vars(instance).update(decode(content[1]))
            instance.revive()
            return instance
        if kind == "dict":
            return {decode(key): decode(item) for key, item in content}
        return {"list": list, "tuple": tuple}[kind](decode(item) for item in content)

    try:
        return decode(json.loads(bytes(body[:tree_size])))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the model snapshot is damaged: {error!r}") from None
    finally:
        body = memoryview(b"")  # as in ``dump``

"""Snapshots as Redis holds them: deflated, to about half their size."""

from isal import isal_zlib

_MAGIC = b"CRFZ"


def compress(snapshot: bytes) -> bytes:
    return _MAGIC + isal_zlib.compress(snapshot)


def decompress(stored: bytes) -> bytes:
    """Anything else is returned as it is: a plain snapshot, or damage that its parser names."""
    if stored.startswith(_MAGIC):
        try:
            return isal_zlib.decompress(memoryview(stored)[len(_MAGIC) :])
        except isal_zlib.IsalError:  # type: ignore[misc]
            return stored
    return stored

"""Noticing that a file has been saved again."""

import asyncio
from collections.abc import Iterable
from pathlib import Path

POLL_SECONDS = 1.0

Stamps = tuple[tuple[int, int, int] | None, ...]


def stamps_of(paths: Iterable[Path | None]) -> Stamps:
    return tuple(_stamp(path) if path else None for path in paths)


async def next_change(paths: tuple[Path | None, ...], known: Stamps) -> Stamps:
    """Waits until the files differ from ``known`` and have stood still for one poll."""
    previous = known
    while True:
        await asyncio.sleep(POLL_SECONDS)
        found = stamps_of(paths)
        if known != found == previous:
            return found
        previous = found


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino

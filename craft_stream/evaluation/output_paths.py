"""Checks on output paths, made before the long work rather than after it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from craft_stream.errors import InputError, ServiceError


def check_output(flag: str, path: Path, inputs: Sequence[Path], is_folder: bool = False) -> None:
    if not path.exists():
        if not path.parent.is_dir():
            raise InputError(f"{flag}: there is no folder {path.parent}")
    elif path.is_dir() != is_folder:
        problem = "is not a folder" if is_folder else "is a folder"
        raise InputError(f"{flag}: {path} {problem}")
    elif any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{flag}: {path} is also an input")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{flag}: {path} is not writable")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ServiceError(f"could not write {path}: {error.strerror}") from None

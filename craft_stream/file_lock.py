"""Opening a file as its only writer. A process that is paused cannot be fenced off from a file."""

import sys
from pathlib import Path
from typing import BinaryIO, Literal


def open_alone(path: Path, mode: Literal["ab", "a+b"], other: str = "another process") -> BinaryIO:
    """Raises ``OSError`` if ``other`` has it open in this way."""
    file = path.open(mode)
    if sys.platform != "win32" and path.is_file():
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise OSError(f"{other}, running or paused, is writing it") from None
        except OSError:
            pass  # some network file systems have no locks
    return file

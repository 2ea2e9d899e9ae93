"""Other people's text, such as symbols and file names, made safe to show on a terminal."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.text import Text


def printable(text: str) -> str:
    """``text`` with escapes for control characters, and for letters that stdout cannot encode."""
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def plain(text: object, style: str = "") -> "Text":
    """``printable`` for rich, which would read a bare string's brackets as markup."""
    from rich.text import Text  # slow to import, and not every command draws with it

    return Text(printable(str(text)), style=style)

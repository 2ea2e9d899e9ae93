"""Other people's text, such as symbols and file names, made safe to show on a terminal."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.text import Text


def printable(text: str) -> str:
    """``text`` with control characters spelt out as escapes, so that no terminal obeys them."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def plain(text: object, style: str = "") -> "Text":
    """``printable`` for rich, which would read a bare string's brackets as markup."""
    from rich.text import Text  # slow to import, and not every command draws with it

    return Text(printable(str(text)), style=style)

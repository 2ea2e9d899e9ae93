"""Writing small history files, and looking at what the reader makes of them."""

import io

import pytest

from craft_stream.cli.display.inspection import write_panel
from craft_stream.errors import InputError
from craft_stream.files.history import read_history


def write(folder, text, name="X.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return path


def panel(source, **settings):
    """The lines that ``inspect --csv`` prints."""
    out = io.StringIO()
    write_panel(read_history(source, **settings), out)
    return out.getvalue().splitlines()


def refusal(source, **settings):
    with pytest.raises(InputError) as caught:
        read_history(source, **settings)
    return str(caught.value)

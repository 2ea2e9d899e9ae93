"""Writing small history files, and looking at what the reader makes of them."""

import io
import re
import shlex

import numpy as np
import pandas as pd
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


def walks(names, seed=0, rows=60, index=None):
    """Prices near 100 that move by 1% per row, on calendar days unless ``index`` is given."""
    index = pd.date_range("2024-01-01", periods=rows, name="Date") if index is None else index
    steps = np.random.default_rng(seed).normal(0, 0.01, (len(index), len(names)))
    return pd.DataFrame((100 * np.exp(steps.cumsum(0))).round(2), index, list(names))


def closes(source, **settings):
    return np.array([bar.close for bar in read_history(source, **settings)])


def advised(message, flag):
    """The value that a message first advises for a flag, as a shell would pass it on."""
    return shlex.split(re.search(rf"--{flag} ('[^']*'|\S+)", message)[1])[0].rstrip(",;")

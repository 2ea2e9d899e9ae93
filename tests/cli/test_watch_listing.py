"""``watch`` on a panel with more symbols than a screen has lines."""

import asyncio
import io
import os
import re
import sys

import numpy as np
import orjson
import pytest
from rich.console import Console

from craft_stream.cli.display import keyboard
from craft_stream.cli.display.symbol_listing import Listing
from craft_stream.cli.display.watch_view import WatchView
from craft_stream.market.bars import Bar
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.encoding import encode_forecast
from craft_stream.protocol.messages import ForecastMessage
from tests.support.desk import SMALL_MODEL, eventually, in_loop

SYMBOLS = [f"S{number}" for number in range(60)]


@pytest.fixture(scope="module")
def message():
    """S7 is the riskiest. S1 has ended, S2 is young, and S3 seems to have split."""
    steps = np.random.default_rng(0).normal(0, 0.01, (130, 60))
    steps[:, 7] *= 20
    closes = 100 * np.exp(steps.cumsum(axis=0))
    closes[100:, 1] = closes[:90, 2] = np.nan
    closes[110:, 3] /= 4
    engine = Engine(SYMBOLS, ModelSettings.parse(SMALL_MODEL | {"universe": "open"}))
    for day, close in enumerate(closes):
        forecast = engine.update(Bar(day * 86_400 * 10**9, close)).forecast
    return ForecastMessage.model_validate(orjson.loads(encode_forecast(forecast, "p")))


def screen(view, *keys):
    for key in keys:
        view.press(key)
    console = Console(file=io.StringIO(), width=100, height=30)
    console.print(view)
    text = console.file.getvalue()
    return text, re.findall(r"^(S\d+) ", text, re.MULTILINE)


def test_it_fits_the_screen_and_can_be_searched_sorted_and_scrolled(message):
    view = WatchView(())
    view.fills_screen = True
    view.update(message)
    text, names = screen(view)
    assert text.count("\n") <= 30
    assert names[0] == "S7"
    for line in (
        f"Symbols 1 to {len(names)} of 59, riskiest first.",
        "Suspected splits: S3 4-for-1 at 1970-04-21",
        "Young (under 100 prices): S2\n",
        "Left out (too new, or ended): S1\n",
        "Hedges' 99% VaR breached: pair ",
    ):
        assert line in text
    assert screen(view, "down", "down", "up")[1][:-1] == names[1:]
    by_price = [message.symbols[column] for column in np.argsort(message.last)[::-1]]
    assert screen(view, "s")[1] == by_price[: len(names)]
    assert screen(view, *["page down"] * 20)[1] == by_price[-len(names) :]
    assert screen(view, "/", *"young s59x", "backspace", "enter", "s")[1] == ["S2", "S59"]
    assert "No symbol that is forecast matches" in screen(view, "escape", "/", "[")[0]


def test_a_pipe_gets_every_symbol_and_a_selection_may_have_none(message):
    view = WatchView((), Listing(rows=None))
    view.update(message)
    assert screen(view)[1] == message.symbols
    empty = message.returns.model_copy(update={"quantiles": [[]] * 3})
    view.update(message.model_copy(update={"symbols": [], "last": [], "returns": empty}))
    text, names = screen(view)
    assert (names, "Left out" in text) == ([], True)


@in_loop
async def test_keys_are_read_as_they_are_pressed_and_the_terminal_is_restored(monkeypatch):
    termios = pytest.importorskip("termios")
    keys = []
    typist, terminal = os.openpty()
    with open(terminal) as stdin, open(typist, "wb", buffering=0) as typing:
        monkeypatch.setattr(sys, "stdin", stdin)
        monkeypatch.setattr(keyboard, "_is_ours", lambda: True)
        before = termios.tcgetattr(terminal)
        with keyboard.reading_keys(keys.append):
            await asyncio.to_thread(typing.write, "/é\x1b[B\x1b[6~\x7f\x1b".encode())
            await eventually(lambda: len(keys) == 6)
        assert termios.tcgetattr(terminal) == before
    assert keys == ["/", "é", "down", "page down", "backspace", "escape"]

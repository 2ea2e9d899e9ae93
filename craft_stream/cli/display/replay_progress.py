"""What a person sees of a replay: its progress, and a closing summary."""

import logging
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from craft_stream.files.history import History
from craft_stream.market.times import format_duration, format_time
from craft_stream.sources.replay.driver import ReplayProgress
from craft_stream.text import printable

_LOG_EVERY_SECONDS = 10.0


def _progress_line(progress: ReplayProgress) -> str:
    return (
        f"{progress.fraction:4.0%}  {progress.phase}: {progress.bars:,} bars, "
        f"{progress.seq:,} forecasts"
    )


@contextmanager
def _bar(progress: ReplayProgress, console: Console) -> Iterator[None]:
    def render() -> RenderableType:
        row = Table.grid(padding=(0, 1))
        bar = ProgressBar(1.0, progress.fraction, width=min(30, console.width // 4))
        row.add_row(bar, Text(_progress_line(progress), no_wrap=True))
        return row

    root = logging.getLogger()
    terminal = sys.stderr
    handlers = [one for one in root.handlers if getattr(one, "stream", None) is terminal]
    with Live(console=console, get_renderable=render, transient=True, redirect_stdout=False):
        # The display has replaced stderr, with one that prints above the bar.
        for handler in handlers:
            handler.stream = sys.stderr  # type: ignore[attr-defined]
        try:
            yield
        finally:
            for handler in handlers:
                handler.stream = terminal  # type: ignore[attr-defined]


@contextmanager
def _lines(progress: ReplayProgress) -> Iterator[None]:
    def print_changes() -> None:
        last = ""
        while not done.wait(_LOG_EVERY_SECONDS):
            if (line := _progress_line(progress).strip()) != last:
                print(line, file=sys.stderr)
                last = line

    done = threading.Event()
    threading.Thread(target=print_changes, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@contextmanager
def showing_progress(progress: ReplayProgress) -> Iterator[None]:
    """A bar on a terminal; elsewhere a line now and then."""
    console = Console(stderr=True)
    with _bar(progress, console) if console.is_terminal else _lines(progress):
        yield


def _counted(counters: Mapping[str, int]) -> str:
    return ", ".join(f"{cause.replace('_', ' ')} {n:,}" for cause, n in counters.items() if n)


def summary_lines(history: History, progress: ReplayProgress, seconds: float) -> list[str]:
    """What was played."""
    lines = []
    if progress.first_time is not None and progress.last_time is not None:
        size = f" of {format_duration(history.bar_size)}" if history.bar_size else ""
        first, last = (
            format_time(time, history.timed) for time in (progress.first_time, progress.last_time)
        )
        symbols = "1 symbol" if len(history.symbols) == 1 else f"{len(history.symbols)} symbols"
        lines.append(f"{progress.bars:,} bars{size}, {symbols}, from {first} to {last}.")
    if progress.resumed_bars:
        lines.append(f"An earlier run had committed {progress.resumed_bars:,} of them.")
    if progress.seq:
        lines.append(f"{progress.seq:,} forecasts; this run took {seconds:.1f} s.")
    return lines


def warning_lines(history: History, progress: ReplayProgress) -> list[str]:
    """What was left out, and what to beware of."""
    counted = _counted(history.counters)
    lines = [f"Counted in the input: {counted}."] if counted else []
    if history.guess:
        lines.append(printable(history.guess))
    warnings = (*history.warnings, *progress.warnings)
    return lines + [f"warning: {printable(text)}" for text in warnings]

"""Progress bars on stderr."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


class ProgressBars:
    """One bar per stage on a terminal, and a line at each quarter in a log."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress

    def start(self, title: str, total: float, logged: bool = True) -> Callable[[float], None]:
        """Returns the function that moves the stage on by an amount."""
        if not (progress := self._progress):
            return lambda amount: None
        task_id = progress.add_task(title, total=total)
        task = progress.tasks[-1]

        def advance(amount: float) -> None:
            quarters = round(task.percentage) // 25
            progress.advance(task_id, amount)
            if logged and progress.disable and round(task.percentage) // 25 > quarters:
                progress.console.print(f"{title}: {task.percentage:.0f}%", highlight=False)

        return advance


SILENT = ProgressBars(None)


@contextmanager
def show_progress(shown: bool) -> Iterator[ProgressBars]:
    if not shown:
        yield SILENT
        return
    console = Console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    with Progress(
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not (console.is_terminal or console.is_jupyter),
    ) as progress:
        yield ProgressBars(progress)

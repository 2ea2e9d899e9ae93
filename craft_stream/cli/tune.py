"""``craft-stream tune``."""

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from craft_stream.cli.options import with_settings
from craft_stream.cli.replay import Files
from craft_stream.errors import InputError
from craft_stream.evaluation.output_paths import check_output
from craft_stream.evaluation.settings import TuneSettings, TuningOriginSettings, WorkerSettings
from craft_stream.files.schedules.settings import ScheduleSettings
from craft_stream.files.settings import ReadSettings
from craft_stream.model.settings import ModelSettings


@with_settings
def tune(
    files: Files,
    tuning: TuneSettings,
    origins: TuningOriginSettings,
    workers: WorkerSettings,
    reading: ReadSettings,
    scheduled: ScheduleSettings,
    model: ModelSettings,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to write the settings, for --config.")
    ] = Path("tuned.toml"),
) -> None:
    """Search for better settings on history.

    After an interrupt, the same command resumes.
    """
    if not find_spec("optuna"):
        raise InputError("tune needs Optuna: install craft-stream's [tune] extra")
    check_output("--out", out, files)

    from rich.console import Console

    from craft_stream.cli.display.reading_progress import reading_progress
    from craft_stream.cli.display.tuned_settings import tuned_settings
    from craft_stream.evaluation.executors import open_executor
    from craft_stream.evaluation.progress_bars import show_progress
    from craft_stream.evaluation.tuning.tune import tune_history
    from craft_stream.files.history import open_history
    from craft_stream.files.schedules.schedule import read_schedule

    schedule = read_schedule(scheduled.events, scheduled.actions, reading, model)
    with reading_progress() as on_progress:
        history = open_history(files, reading, model.returns, on_progress)
    try:
        with show_progress(True) as progress, open_executor(workers) as executor:
            tuned = tune_history(history, schedule, model, origins, tuning, out, executor, progress)
    except KeyboardInterrupt:
        print("Stopped before the end. The same command resumes it.", file=sys.stderr)
        raise typer.Exit(130) from None
    Console().print(tuned_settings(tuned))
    print(f"Wrote {out}", file=sys.stderr)

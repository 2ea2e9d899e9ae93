"""``craft-stream backtest``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from craft_stream.cli.options import with_settings
from craft_stream.cli.replay import Files
from craft_stream.evaluation.output_paths import check_output, writing
from craft_stream.evaluation.settings import BacktestSettings, OriginSettings, WorkerSettings
from craft_stream.files.schedules.settings import ScheduleSettings
from craft_stream.files.settings import ReadSettings
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.positions import PortfolioSettings


@with_settings
def backtest(
    files: Files,
    origins: OriginSettings,
    compared: BacktestSettings,
    portfolios: PortfolioSettings,
    workers: WorkerSettings,
    reading: ReadSettings,
    scheduled: ScheduleSettings,
    model: ModelSettings,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a self-contained HTML report.")
    ] = None,
    csv_dir: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write the tables here as CSV files.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not tables.")] = False,
) -> None:
    """Score the forecasts against baselines on history.

    It scores each symbol, five families of standard portfolios, and the portfolios in --config.
    Without --horizons, it scores 1, 5 and the window.
    """
    inputs = [*files, *filter(None, (scheduled.events, scheduled.actions))]
    if report:
        check_output("--report", report, inputs)
    if csv_dir:
        check_output("--csv-dir", csv_dir, inputs, is_folder=True)

    import orjson
    from rich.console import Console

    from craft_stream.cli.display.reading_progress import reading_progress
    from craft_stream.evaluation.backtest import backtest_history
    from craft_stream.files.history import open_history
    from craft_stream.files.schedules.schedule import read_schedule

    schedule = read_schedule(scheduled.events, scheduled.actions, reading, model)
    with reading_progress() as on_progress:
        history = open_history(files, reading, model.returns, on_progress)
    result = backtest_history(
        history, schedule, model, origins, compared, portfolios, workers, progress=True
    )
    if as_json:
        sys.stdout.buffer.write(orjson.dumps(result.to_dict(), option=orjson.OPT_APPEND_NEWLINE))
    else:
        Console().print(result)
    for path, write in ((report, result.write_report), (csv_dir, result.write_csv)):
        if path:
            with writing(path):
                write(path)
            print(f"Wrote {path}", file=sys.stderr)

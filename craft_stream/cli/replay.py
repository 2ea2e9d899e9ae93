"""``craft-stream replay``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from craft_stream.cli.options import GivenValues, with_settings
from craft_stream.errors import InputError
from craft_stream.files.schedules.settings import ScheduleSettings
from craft_stream.files.settings import ReadSettings
from craft_stream.gateway.settings import GatewaySettings, StepSettings
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.sources.replay.settings import ReplaySettings
from craft_stream.store.settings import PanelSettings, StoreSettings

Files = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Files or folders of history; - is stdin.")
]


@with_settings
def replay(
    files: Files,
    settings: ReplaySettings,
    reading: ReadSettings,
    scheduled: ScheduleSettings,
    store: StoreSettings,
    panel: PanelSettings,
    step: StepSettings,
    gateway: GatewaySettings,
    model: ModelSettings,
    portfolios: PortfolioSettings,
    given: GivenValues,
) -> None:
    """Run history files through the engine.

    With --redis or --state-dir, the same command resumes where it stopped.
    """
    if (step.wait_for or step.in_step) and not settings.serve:
        raise InputError("--wait-for and --in-step need --serve")

    from craft_stream.cli.display.reading_progress import reading_progress

    with reading_progress() as on_progress:
        from craft_stream.cli.playback.play_files import FilePlayback, check_outputs
        from craft_stream.cli.signals import run_until_stopped
        from craft_stream.files.history import open_history
        from craft_stream.files.schedules.schedule import read_schedule
        from craft_stream.sources.replay.driver import replay_spec
        from craft_stream.sources.replay.replay_input import ReplayInput

        check_outputs(settings, [*files, *filter(None, (scheduled.events, scheduled.actions))])
        schedule = read_schedule(scheduled.events, scheduled.actions, reading, model)
        history = open_history(files, reading, model.returns, on_progress)
    played = ReplayInput(history, model, schedule, portfolios)
    spec = replay_spec(played, panel, portfolios)
    playback = FilePlayback(played, spec, settings, store, gateway, step, given.config_saved_at)
    signal = run_until_stopped(playback.run())
    if signal and playback.progress.phase != "ended":
        resumes = " The same command resumes it." if store.names_a_place else ""
        print(f"Stopped before the end.{resumes}", file=sys.stderr)
        # For a server a signal is the usual end; a batch must not pass for a finished one.
        raise typer.Exit(0 if settings.serve else 128 + signal)

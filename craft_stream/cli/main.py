"""The entry point: finds the command, and turns failures into messages and exit codes."""

import atexit
import gc
import logging
import os
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from craft_stream.errors import InputError, ServiceError

COMMANDS = {
    "demo": "Play two sample panels and serve their forecasts.",
    "inspect": "Say how input files are understood.",
    "replay": "Forecast from history files, bar by bar.",
    "backtest": "Score the forecasts against other models on history.",
    "run": "Forecast from a live feed.",
    "watch": "Show a panel's forecasts as a live table.",
    "portfolio": "Set, list or remove a running panel's portfolios.",
    "serve": "Serve the forecasts in Redis to websocket clients.",
    "tune": "Search for better settings on history.",
}


class _LazyCommands(TyperGroup):
    """Imports only the command that is run: ``cli/NAME.py`` holds the function ``NAME``."""

    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        return TyperCommand(cmd_name, help=COMMANDS[cmd_name]) if cmd_name in COMMANDS else None

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        from craft_stream.cli.help_screen import GroupedHelp  # it imports pydantic, which is slow

        name, _, rest = super().resolve_command(ctx, args)
        single = typer.Typer(add_completion=False, rich_markup_mode=None)
        command = getattr(import_module(f"craft_stream.cli.{name}"), str(name))
        single.command(name, cls=GroupedHelp)(command)
        return name, typer.main.get_command(single), rest


app = typer.Typer(
    cls=_LazyCommands,
    epilog="Start with 'craft-stream demo'. For a command's options and examples, run "
    "'craft-stream COMMAND --help'.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"craft-stream {version('craft-stream')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Streaming joint forecasts of market risk.

    A panel is a set of symbols that are forecast together, at one bar size.
    """


def _next_step(error: InputError | ServiceError) -> str:
    command = next((word for word in sys.argv[1:] if word in COMMANDS), "COMMAND")
    if isinstance(error, InputError):
        return f"Try 'craft-stream {command} --help' for its options and examples."
    if command in ("watch", "portfolio"):
        return "Check that 'craft-stream run', 'serve' or 'demo' is up at that --url or --port."
    return "Fix the cause above, then run the same command again."


def main() -> None:
    # The matrices are small, so BLAS threads would only fight the event loop.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    atexit.register(gc.freeze)  # the last collections would take a seventh of a short command
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    for package in ("craft_stream", "craft_connectors"):
        logging.getLogger(package).setLevel(logging.INFO)
    try:
        app(prog_name="craft-stream")
    except (InputError, ServiceError) as error:
        print(f"error: {error}\n{_next_step(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)

"""``craft-stream inspect``."""

import io
import json
import sys
from pathlib import Path
from typing import Annotated, ClassVar

import typer

from craft_stream.cli.options import with_settings
from craft_stream.errors import InputError
from craft_stream.files.settings import ReadSettings
from craft_stream.model.settings import ModelSettings, Returns
from craft_stream.settings import Settings
from craft_stream.text import printable


class _ReturnsSetting(Settings):
    """The one setting of the model that changes how files are read."""

    title: ClassVar[str] = ModelSettings.title

    returns: Returns = ModelSettings.model_fields["returns"]  # type: ignore[assignment]


@with_settings
def inspect(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Files or folders; - is stdin.")
    ],
    reading: ReadSettings,
    model: _ReturnsSetting,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the panel of closes.")] = False,
) -> None:
    """Say how input files are understood, and what was assumed."""
    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")

    from craft_stream.cli.display import inspection
    from craft_stream.cli.display.reading_progress import reading_progress
    from craft_stream.files.history import load_history

    with reading_progress() as on_progress:
        history = load_history(files, reading, model.returns, on_progress)
    if as_csv:
        for warning in inspection.warnings(history):
            print(f"warning: {printable(warning)}", file=sys.stderr)
        if isinstance(sys.stdout, io.TextIOWrapper):
            # This is data, whose symbols must come through whatever the terminal's encoding.
            sys.stdout.reconfigure(encoding="utf-8")
        inspection.write_panel(history, sys.stdout)
    elif as_json:
        is_utf8 = (sys.stdout.encoding or "").lower() == "utf-8"
        print(json.dumps(inspection.summary(history), indent=2, ensure_ascii=not is_utf8))
    else:
        print(inspection.as_text(inspection.summary(history)))

import subprocess
import sys
from typing import Annotated

import pytest
import typer

from craft_stream import InputError
from craft_stream.cli.main import COMMANDS
from craft_stream.cli.options import with_settings
from craft_stream.model.settings import ModelSettings


def parse(*arguments):
    seen = []

    @with_settings
    def command(model: ModelSettings, _: Annotated[bool, typer.Option("--plain")] = False):
        seen.append(model)

    app = typer.Typer()
    app.command()(command)
    app(list(map(str, arguments)), standalone_mode=False)
    return seen[0]


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path, monkeypatch):
    config = tmp_path / "c.toml"
    config.write_text("window = 3\nfactors = 3\nmin-segment = 3\nport = 1\n")
    monkeypatch.setenv("CRAFT_WINDOW", "4")
    monkeypatch.setenv("CRAFT_FACTORS", "4")
    model = parse("--config", config, "--window", 5, "--horizons", "5, 1")
    assert (model.window, model.factors, model.min_segment, model.horizons) == (5, 4, 3, (1, 5))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows(tmp_path, encoding):
    config = tmp_path / "c.toml"
    config.write_bytes('preset = "paper"\r\nhorizons = [1, 2]\r\n'.encode(encoding))
    assert parse("--config", config) == parse("--preset", "paper", "--horizons", "1,2")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"windw = 3", r"c\.toml: unknown setting 'windw'; did you mean 'window'"),
        (b"window = 0", r"c\.toml: window: input should be greater"),
        (b"\nwindow = ", r"c\.toml: .*end of document"),
        (b"\n# caf\xe9", r"c\.toml, line 2: not UTF-8"),
        (b"min_segment = 3\nmin-segment = 4", "given twice"),
    ],
)
def test_a_bad_config_is_named_with_its_cause(tmp_path, text, cause):
    (tmp_path / "c.toml").write_bytes(text)
    with pytest.raises(InputError, match=cause):
        parse("--config", tmp_path / "c.toml")


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("CRAFT_WINDOW", "ten")
    with pytest.raises(InputError, match="CRAFT_WINDOW: input should be a valid integer"):
        parse()


def test_bad_settings_exit_2_with_one_line():
    command = [sys.executable, "-m", "craft_stream", "replay", "x.csv", "--horizons", "99"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "error: horizons must lie between 1 and the window (10)\n"


def test_help_needs_none_of_the_heavy_libraries():
    modules = ", ".join(f"craft_stream.cli.{name}" for name in COMMANDS)
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "typer" in loaded
    assert not {"numpy", "numba", "redis", "websockets", "pyarrow"} & set(loaded)

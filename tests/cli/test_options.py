import re
import subprocess
import sys
from typing import Annotated

import pytest
import typer

from craft_stream import InputError
from craft_stream.cli.help_screen import EXAMPLES
from craft_stream.cli.main import COMMANDS, app
from craft_stream.cli.options import with_settings
from craft_stream.model.settings import ModelSettings


def parse(*arguments):
    seen = []

    @with_settings
    def command(model: ModelSettings, _: Annotated[bool, typer.Option("--plain")] = False):
        seen.append(model)

    single = typer.Typer()
    single.command()(command)
    single(list(map(str, arguments)), standalone_mode=False)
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


def test_bad_settings_exit_2_with_the_cause_and_a_next_step():
    command = [sys.executable, "-m", "craft_stream", "replay", "x.csv", "--horizons", "99"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.splitlines() == [
        "error: horizons must lie between 1 and the window (10)",
        "Try 'craft-stream replay --help' for its options and examples.",
    ]


def command_named(name):
    group = typer.main.get_command(app)
    return group.resolve_command(group.make_context("craft-stream", [name]), [name])[1]


def help_of(name):
    command = command_named(name)
    return command.get_help(typer.Context(command, info_name=name, terminal_width=78))


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_each_flag_once_within_80_columns(name):
    text = help_of(name)
    flags = [flag for one in command_named(name).params for flag in one.opts if flag[0] == "-"]
    assert sorted(re.findall(r"(?m)^  (--[\w-]+)", text)) == sorted([*flags, "--help"])
    assert text.index("Examples:") < text.index("Common options:") < text.index("\n  --")
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_help_parse(name):
    for example in EXAMPLES[name]:
        given, *arguments = example.replace("\\", "").split()
        assert given == name
        command_named(name).make_context(name, arguments)


def test_help_shows_types_and_choices():
    text = " ".join(help_of("backtest").split())
    for shown in (
        "[OPTIONS] FILE... ",
        "--bar DURATION",
        "--grace DURATION",
        "--horizons N,...",
        "--events FILE",
        "--stamp open|close",
        "Any of equal, pair, long_short, momentum, least_variance. Default: all.",
    ):
        assert shown in text


def test_help_needs_none_of_the_heavy_libraries():
    modules = ", ".join(f"craft_stream.cli.{name}" for name in COMMANDS)
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "typer" in loaded
    assert not {"numpy", "numba", "redis", "websockets", "pyarrow"} & set(loaded)

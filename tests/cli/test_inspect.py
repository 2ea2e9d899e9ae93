import json
import os
import subprocess
import sys

from typer.testing import CliRunner

from craft_stream.cli.main import app
from craft_stream.samples import sample_path
from tests.support.histories import walks, write

TICKS = (
    "time,symbol,price,size\n2024-01-02 10:00:01,A,10,1\n2024-01-02 10:00:02,B,20,1\n"
    "2024-01-02 10:00:25,A,10.01,1\n"
)


def inspect(*arguments):
    result = CliRunner().invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def test_text_says_what_was_understood_and_assumed():
    text = inspect(sample_path("ecb_rates.csv")).stdout
    for part in ("wide, 7,142 rows", "7,142 of 1d", "1999-01-04 to", "end of that day", "5d from"):
        assert part in text
    assert "EURCHF from 1.201 to 1.028 at 2015-01-15" in text


def test_json_counts_ticks_and_bars(tmp_path):
    facts = json.loads(inspect(write(tmp_path, TICKS), "--json", "--bar", "10s").stdout)
    assert (facts["symbols"], facts["bars"], facts["ticks"]) == (["A", "B"], 3, 3)
    assert facts["files"][0]["timezone"] == "UTC"
    assert "--timezone" in facts["files"][0]["assumptions"][0]


def test_csv_carries_tick_prices_and_obeys_a_windows_config(tmp_path):
    config = write(tmp_path, 'bar = "10s"\r\ntimezone = "UTC+1"\r\n'.encode("utf-8-sig"), "c.toml")
    assert inspect(write(tmp_path, TICKS), "--csv", "--config", config).stdout.splitlines() == [
        "time,A,B",
        "2024-01-02T09:00:10Z,10.0,20.0",
        "2024-01-02T09:00:20Z,10.0,20.0",
        "2024-01-02T09:00:30Z,10.01,20.0",
    ]


def test_negative_prices_are_shown_with_a_warning(tmp_path):
    path = write(tmp_path, "date,A,B\n2024-01-02,1,\n2024-01-03,-1,2\n")
    result = inspect(path, "--csv")
    assert result.stdout == "time,A,B\n2024-01-02,1.0,\n2024-01-03,-1.0,2.0\n"
    assert "--returns difference" in result.stderr
    assert not inspect(path, "--csv", "--returns", "difference").stderr


def test_names_stay_text(tmp_path):
    path = write(tmp_path, "date,=1+1,[red]B\n2024-01-02,1,2\n", "a\x1b[2J.csv")
    assert "\x1b" not in (text := inspect(path).stdout) and "[red]B" in text
    printed = inspect(path, "--csv").stdout
    assert printed.startswith("time,'=1+1,[red]B\n")
    assert inspect(write(tmp_path, printed), "--csv").stdout == printed


def test_standard_input_and_exit_status():
    def run(text):
        command = [sys.executable, "-m", "craft_stream", "inspect", "-", "--csv", "--symbols", "Z"]
        return subprocess.run(command, input=text, capture_output=True, text=True)

    assert run("date,close\n2024-01-02,1.5\n").stdout == "time,Z\n2024-01-02,1.5\n"
    done = run("date,close\n2024-01-02,1.5\n2024-01-03,x\n")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("error: standard input, line 3: ")
    assert done.stderr.count("\n") == 2


def test_symbols_that_stdout_cannot_encode(tmp_path):
    path = write(tmp_path, "date,甲股\n2024-01-02,1.5")

    def run(*flags):
        command = [sys.executable, "-m", "craft_stream", "inspect", path, *flags]
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    assert rb"\u7532\u80a1" in run()
    assert run("--csv").decode().startswith("time,甲股")
    assert json.loads(run("--json").decode("ascii"))["symbols"] == ["甲股"]


def test_a_guessed_layout_is_told_in_one_line_by_every_command(tmp_path):
    path = write(tmp_path, walks("A", rows=300).to_csv(header=False))
    line = "as closes, with time in column 1, price in column 2 (a guess: it has no header)."
    assert line in inspect(path).stdout
    quick = ["--warmup", "200", "--origins", "10", "--baselines", "bootstrap", "--workers", "1"]
    notes = CliRunner().invoke(app, ["backtest", str(path), *quick, "--json"]).stdout
    assert any(line in note for note in json.loads(notes)["notes"])
    command = [sys.executable, "-m", "craft_stream", "replay", path, "--warmup", "290"]
    assert line in subprocess.run(command, capture_output=True, text=True, check=True).stderr

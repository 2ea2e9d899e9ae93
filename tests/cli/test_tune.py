import json
import tomllib

from typer.testing import CliRunner

from craft_stream.cli.main import app
from craft_stream.samples import sample_path

PANEL = str(sample_path("paper_panel.csv"))


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    return result


def test_its_file_is_a_config_that_replay_accepts(tmp_path):
    config, forecasts = tmp_path / "tuned.toml", tmp_path / "forecasts.jsonl"
    result = run("tune", PANEL, "--warmup", 120, "--trials", 2, "--workers", 1, "--out", config)
    assert "the defaults" in " ".join(result.stdout.split())
    assert "Trials: 100%" in result.stderr

    run("replay", PANEL, "--config", config, "--out", forecasts)
    messages = [json.loads(line) for line in forecasts.read_text().splitlines()]
    assert len(messages) == 240 - 119
    assert messages[0]["horizons"][-1] == tomllib.loads(config.read_text())["window"]

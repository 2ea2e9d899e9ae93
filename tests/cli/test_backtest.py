import json
from contextlib import nullcontext

import pytest
from typer.testing import CliRunner

from craft_stream.cli.main import app
from craft_stream.errors import InputError
from craft_stream.samples import sample_path

PANEL = str(sample_path("paper_panel.csv"))
QUICK = ["--warmup", "120", "--origins", "10", "--workers", "1", "--baselines", "bootstrap"]


def run(*arguments):
    return CliRunner().invoke(app, ["backtest", *map(str, arguments)], catch_exceptions=False)


def test_it_prints_what_it_scored_and_a_verdict_and_writes_its_files(tmp_path):
    result = run(PANEL, *QUICK, "--report", tmp_path / "r.html", "--csv-dir", tmp_path / "csv")
    assert result.stdout.startswith("Scored 10 forecasts of asset_1, asset_2, asset_3")
    assert "Verdict\nIn the tails, CRAFT" in result.stdout
    assert "Baselines: 100%" in result.stderr
    assert len(list((tmp_path / "csv").iterdir())) == 14
    assert (tmp_path / "r.html").read_text(encoding="utf-8").startswith("<!doctype html>")


def test_json_is_alone_on_stdout():
    found = json.loads(run(PANEL, *QUICK, "--json", "--horizons", "2").stdout)
    assert found["scored"]["origins"] == 10
    rows = [(row["model"], row["horizon"]) for row in found["summary"]]
    assert rows == [("craft", 2), ("bootstrap", 2)]


def test_it_scores_the_portfolios_in_the_config(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text(
        "[portfolios.spread]\nweights = { asset_1 = 1, asset_2 = -1 }\nlevels = [0.9]"
    )
    printed = run(PANEL, *QUICK, "--config", config, "--families", "pair").stdout
    assert "Your portfolio spread breached its 90% VaR" in printed
    assert "hedged pair" in printed
    assert "momentum" not in printed


def test_reading_shows_its_progress(monkeypatch):
    shares = []
    progress = "craft_stream.cli.display.reading_progress.reading_progress"
    monkeypatch.setattr(progress, lambda: nullcontext(shares.append))
    with pytest.raises(InputError, match="too little history"):
        run(PANEL, *QUICK, "--last-bars", 5)
    assert shares


def test_a_bad_output_is_refused_before_any_work(tmp_path):
    (file := tmp_path / "input.csv").write_text("not a panel")
    for flag, path, message in (
        ("--report", tmp_path / "no" / "r.html", "there is no folder"),
        ("--report", tmp_path, "is a folder"),
        ("--report", file, "is also an input"),
        ("--csv-dir", file, "is not a folder"),
    ):
        with pytest.raises(InputError, match=f"{flag}: .*{message}"):
            run(file, flag, path)

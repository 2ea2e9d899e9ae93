import runpy
import sys
from pathlib import Path

import pytest

from craft_stream.evaluation.backtest import backtest
from craft_stream.evaluation.scoring.result_tables import select
from tests.support.panels import garch_closes, write_closes

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def test_the_papers_crps_figures_are_reproduced(capsys, monkeypatch):
    monkeypatch.setattr("craft_stream.evaluation.baselines.analogs.N_TREES", 3)
    status = runpy.run_path(str(BENCHMARKS / "paper_tables.py"))["main"]()
    printed = capsys.readouterr().out
    assert status == 0, printed
    assert printed.count("ours (published)") == 4
    assert printed.count("within") == 3


def test_quality_agrees_with_a_backtest_and_caches_the_baseline(tmp_path, capsys, monkeypatch):
    file = write_closes(tmp_path / "made_up.csv", garch_closes(330, 1))
    (variants := tmp_path / "variants.toml").write_text('[default]\n[plain]\npreset = "paper"')
    options = ["--panels=made_up", "--workers=1", f"--variants={variants}", f"--cache={tmp_path}"]
    monkeypatch.setattr(sys, "argv", ["quality.py", str(tmp_path), *options])
    main = runpy.run_path(str(BENCHMARKS / "quality.py"))["main"]
    main.__globals__["SKIPPED_BARS"] = 300
    main()
    printed = capsys.readouterr().out

    result = backtest(file, skip_bars=300, horizons="1,5", baselines="garch_fhs")
    expected = [row["ratio"] for row in select(result.comparisons, loss="tail_pinball")]
    whole, half = (line.split("|")[2] for line in printed.splitlines() if "| made_up" in line)
    assert [float(ratio) for ratio in whole.split("/")] == pytest.approx(expected, abs=6e-4)
    assert half != whole
    assert printed.count("| plain |") == 2

    monkeypatch.delattr("craft_stream.evaluation.running.submit_model")
    main()
    assert capsys.readouterr().out == printed

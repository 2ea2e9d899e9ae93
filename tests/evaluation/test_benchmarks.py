import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.portfolios import __main__ as portfolios
from benchmarks.portfolios import cases, measuring, rival_cache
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

    result = backtest(file, skip_bars=300, horizons="1,5", baselines="garch_fhs", rivals=[])
    expected = [row["ratio"] for row in select(result.comparisons, loss="tail_pinball")]
    whole, half = (line.split("|")[2] for line in printed.splitlines() if "| made_up" in line)
    assert [float(ratio) for ratio in whole.split("/")] == pytest.approx(expected, abs=6e-4)
    assert half != whole
    assert printed.count("| plain |") == 2

    monkeypatch.delattr("craft_stream.evaluation.running.submit_model")
    main()
    assert capsys.readouterr().out == printed


def test_portfolios_agrees_with_a_backtest_and_caches_the_rivals(tmp_path, capsys, monkeypatch):
    (tmp_path / "panels").mkdir()
    file = write_closes(tmp_path / "panels" / "fx_daily.csv", garch_closes(340, 3))
    monkeypatch.setattr(cases, "LEARNING_BARS", 300)
    monkeypatch.setattr(rival_cache, "_behaviour", str)

    def run(*options):
        arguments = [str(tmp_path), "--panels=fx_daily", f"--cache={tmp_path}", *options]
        monkeypatch.setattr(sys, "argv", ["portfolios", *arguments])
        portfolios.main()
        return capsys.readouterr()

    first = run()
    result = backtest(file, skip_bars=300, horizons="1,5", baselines="garch_fhs")
    pair = {"baseline": "portfolio_garch", "family": "pair", "loss": "tail_pinball"}
    one, five, both = (row["ratio"] for row in select(result.portfolio_comparisons, **pair))
    assert f"| fx_daily | pair | {both:.3f} ({one:.3f} / {five:.3f}) |" in first.out
    one, five, _ = (row["ratio"] for row in select(result.comparisons, loss="crps"))
    assert f"{one:.4f} / {five:.4f} of plain" in first.out
    assert first.err.count("making") == 3

    (config := tmp_path / "model.toml").write_text('preset = "paper"')
    other_model = run(f"--config={config}", "--rows=families")
    assert "making" not in other_model.err
    assert f"| pair | {both:.3f}" not in other_model.out


def test_a_fall_of_var_is_measured_from_any_shorter_horizon():
    var = np.array([[1.0, 0.95, 0.89], [1.0, 0.91, 2.0], [1.0, 2.0, 1.7]]).T
    assert measuring.falls(var).tolist() == [True, False, True]

"""The six CSV files of the paper's benchmark, under its file names."""

import csv
from pathlib import Path

from craft_stream.evaluation.baselines.simulation import N_PATHS
from craft_stream.evaluation.scoring.aggregates import Row
from craft_stream.evaluation.scoring.findings import Findings, select

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _cell(value: object) -> object:
    text = " ".join(map(str, value)) if isinstance(value, list) else value
    return f"'{text}" if isinstance(text, str) and text.startswith(_FORMULA_STARTS) else text


def _configuration(findings: Findings) -> list[Row]:
    values = findings.plan.model.model_dump(mode="json") | findings.scored
    values |= {"baseline_paths": N_PATHS, "baseline_refit": findings.plan.baseline_refit}
    return [{"setting": key, "value": value} for key, value in values.items()]


def _summary_with_risk(findings: Findings) -> list[Row]:
    keys = "model", "horizon", "level"
    return [
        row
        | {
            f"{key}_{risk['level']}": value
            for risk in select(findings.risk, model=row["model"], horizon=row["horizon"])
            for key, value in risk.items()
            if key not in keys
        }
        for row in findings.summary
    ]


def write_csv_files(findings: Findings, folder: Path) -> None:
    files = {
        "benchmark_config": _configuration(findings),
        "model_summary": _summary_with_risk(findings),
        "forecast_metrics_by_origin": findings.by_origin,
        "comparison_tests": findings.comparisons,
        "craft_regime_support_diagnostics": findings.support,
        "availability": findings.availability,
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in files.items():
        with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerows([list(row) for row in rows[:1]])
            writer.writerows([_cell(value) for value in row.values()] for row in rows)

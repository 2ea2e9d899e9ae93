"""The six CSV files of the paper's benchmark, under its file names."""

import csv
from pathlib import Path

from craft_stream.evaluation.baselines.simulation import N_PATHS
from craft_stream.evaluation.scoring.aggregates import TableRow
from craft_stream.evaluation.scoring.result_tables import ResultTables, select

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _cell(value: object) -> object:
    text = " ".join(map(str, value)) if isinstance(value, list) else value
    return f"'{text}" if isinstance(text, str) and text.startswith(_FORMULA_STARTS) else text


def _configuration(results: ResultTables) -> list[TableRow]:
    values = results.plan.model.model_dump(mode="json") | results.scored
    values |= {"baseline_paths": N_PATHS, "baseline_refit": results.plan.baseline_refit}
    return [{"setting": key, "value": value} for key, value in values.items()]


def _summary_with_risk(results: ResultTables) -> list[TableRow]:
    keys = "model", "horizon", "level"
    return [
        row
        | {
            f"{key}_{risk['level']}": value
            for risk in select(results.risk, model=row["model"], horizon=row["horizon"])
            for key, value in risk.items()
            if key not in keys
        }
        for row in results.summary
    ]


def write_csv_files(results: ResultTables, folder: Path) -> None:
    files = {
        "benchmark_config": _configuration(results),
        "model_summary": _summary_with_risk(results),
        "forecast_metrics_by_origin": results.by_origin,
        "comparison_tests": results.comparisons,
        "craft_regime_support_diagnostics": results.support,
        "availability": results.availability,
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in files.items():
        with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerows([list(row) for row in rows[:1]])
            writer.writerows([_cell(value) for value in row.values()] for row in rows)

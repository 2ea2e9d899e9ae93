"""The six CSV files of the paper's benchmark, under its file names, and the further tables."""

import csv
from collections.abc import Iterable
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
    files: dict[str, Iterable[TableRow]] = {
        "benchmark_config": _configuration(results),
        "model_summary": _summary_with_risk(results),
        "forecast_metrics_by_origin": results.by_origin,
        "comparison_tests": results.comparisons,
        "craft_regime_support_diagnostics": results.support,
        "availability": results.availability,
        "by_condition": results.by_condition,
        "rival_availability": results.rival_availability,
        "rival_summary": results.rival_summary,
        "rival_comparisons": results.rival_comparisons,
        "portfolio_summary": results.portfolio_summary,
        "portfolio_risk": results.portfolio_risk,
        "portfolio_by_origin": results.portfolio_by_origin(),
        "portfolio_comparisons": results.portfolio_comparisons,
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in files.items():
        with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            for number, row in enumerate(rows):
                if number == 0:
                    writer.writerow(row)
                writer.writerow(map(_cell, row.values()))

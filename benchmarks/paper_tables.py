"""Rebuild Tables 2-5 of the CRAFT paper from its panel, beside the published figures.

    python benchmarks/paper_tables.py

Exits 1 if a CRPS is further from the published one than its tolerance.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from craft_stream.evaluation.baselines.catalogue import CRAFT, TITLES
from craft_stream.evaluation.executors import open_executor
from craft_stream.evaluation.running import run_study
from craft_stream.evaluation.scoring.result_tables import ResultTables, select
from craft_stream.evaluation.scoring.significance import standard_error
from craft_stream.evaluation.settings import OriginSettings, WorkerSettings
from craft_stream.evaluation.study.holdings import choose_holdings
from craft_stream.evaluation.study.origins import prepare_study
from craft_stream.files.history import read_history
from craft_stream.model.settings import ModelSettings
from craft_stream.samples import sample_path

HORIZON = 5
ORIGINS = np.linspace(120, 234, 18).round().astype(int) - 1
SETTINGS = {"preset": "paper", "window": 8, "horizons": HORIZON, "factors": 1}
REFIT_AT_EACH_ORIGIN = {"refit_every": 1, "refit_lag": 0, "warmup": 120}
CRPS_TOLERANCES = {"bootstrap": 0.02, "direct_analog": 0.02, CRAFT: 0.07}

# As published in Vercellino (2026), "Conditional Regime Analog Forecasting with Trajectories".
TABLE_2 = {
    "": "crps pinball direction coverage_90 width_90",
    "bootstrap": "0.02285 0.00876 0.500 0.926 0.159",
    "direct_analog": "0.02330 0.00895 0.481 0.889 0.144",
    CRAFT: "0.02378 0.00915 0.481 0.907 0.160",
    "svd_analog": "0.02389 0.00879 0.352 0.852 0.140",
    "var_bootstrap": "0.02402 0.00875 0.444 0.907 0.151",
    "random_forest": "0.02529 0.00957 0.463 0.833 0.133",
}
TABLE_3 = {
    "": "energy variogram correlation_error breach_rate tail_brier",
    "bootstrap": "0.04408 0.01425 0.156 0.111 0.10266",
    "direct_analog": "0.04614 0.01368 0.183 0.111 0.11112",
    CRAFT: "0.04609 0.01392 0.131 0.111 0.10559",
    "svd_analog": "0.04597 0.01367 0.155 0.167 0.10537",
    "var_bootstrap": "0.04630 0.01531 0.145 0.111 0.09280",
    "random_forest": "0.05044 0.02062 0.540 0.167 0.11075",
}
TABLE_4 = {
    "": "mean 5% 95%",
    "keys": "2.72 2.00 3.00",
    "key_support": "65.94 33.00 104.05",
    "distinct_paths_in_250_draws": "126.44 104.80 147.60",
    "effective_paths": "161.00 109.95 212.05",
    "entropy": "0.193 0.000 0.724",
    "unseen_key": "0.00 0.00 0.00",
}
TABLE_5 = {
    "": "improvement standard_error t p",
    "crps": "-0.000482 0.000784 -0.615 0.547",
    "pinball": "-0.000199 0.000383 -0.520 0.610",
    "energy": "0.000045 0.001135 0.040 0.969",
    "variogram": "-0.000245 0.000903 -0.271 0.790",
    "tail_brier": "0.005524 0.005245 1.053 0.307",
}

Figures = dict[str, dict[str, float]]


def run_benchmark() -> ResultTables:
    model = ModelSettings.parse(SETTINGS | REFIT_AT_EACH_ORIGIN)
    study = prepare_study(read_history(sample_path("paper_panel.csv")), model, OriginSettings())
    study = replace(study, plan=replace(study.plan, origins=ORIGINS, baseline_refit=1))
    with open_executor(WorkerSettings(workers=1)) as executor:
        baselines = [name for name in TABLE_2 if name not in ("", CRAFT)]
        return run_study(study, choose_holdings(study.plan, {}, {}), baselines, executor)


def support_figures(results: ResultTables) -> Figures:
    figures = {}
    for name in TABLE_4.keys() - {""}:
        values = [row[name] for row in results.support]
        low, high = np.quantile(values, (0.05, 0.95))
        figures[name] = {"mean": np.mean(values), "5%": low, "95%": high}
    return figures


def comparison_figures(results: ResultTables) -> Figures:
    """The paper's form of the test: lag H - 1, and no correction for the small sample."""
    ours, theirs = (results.models[name].losses for name in (CRAFT, "direct_analog"))
    figures = {}
    for loss in ours:
        gains = (theirs[loss] - ours[loss])[:, 0]
        error = standard_error(gains, lags=HORIZON - 1)
        t = gains.mean() / error
        p = 2 * stdtr(len(gains) - 1, -abs(t))
        figures[loss] = {"improvement": gains.mean(), "standard_error": error, "t": t, "p": p}
    return figures


def print_beside(title: str, published: dict[str, str], ours: Figures) -> None:
    columns = published[""].split()
    print(f"\n{title}: ours (published)\n\n| | {' | '.join(columns)} |")
    print("|---" * (len(columns) + 1) + "|")
    for name, figures in published.items():
        if name in ours:
            cells = [
                f"{ours[name][column]:.{len(figure.partition('.')[2])}f} ({figure})"
                for column, figure in zip(columns, figures.split(), strict=True)
            ]
            print(f"| {TITLES.get(name, name)} | {' | '.join(cells)} |")


def main() -> int:
    results = run_benchmark()
    models = {
        row["model"]: row | select(results.risk, model=row["model"], level=0.95)[0]
        for row in results.summary
    }
    print_beside("Table 2, marginal quality", TABLE_2, models)
    print_beside("Table 3, joint distribution and tails", TABLE_3, models)
    print_beside("Table 4, CRAFT's support", TABLE_4, support_figures(results))
    print_beside("Table 5, CRAFT against direct analog", TABLE_5, comparison_figures(results))
    print()
    for row in select(results.availability, available=False):
        print(f"{TITLES[row['model']]} was not run: {row['reason']}.")
    misses = 0
    for name, tolerance in CRPS_TOLERANCES.items():
        gap = models[name]["crps"] / float(TABLE_2[name].split()[0]) - 1
        misses += (missed := abs(gap) > tolerance)
        standing = "OUTSIDE" if missed else "within"
        print(f"{TITLES[name]}: CRPS {gap:+.1%} from the paper's, {standing} {tolerance:.0%}")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())

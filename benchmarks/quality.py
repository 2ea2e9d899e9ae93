"""CRAFT's losses as ratios to GARCH-FHS on a folder of panels, as Markdown tables.

    python benchmarks/quality.py FOLDER [--variants FILE.toml] [--panels A,B] [--origins N]

A panel is a wide file NAME.csv, with its volumes, if any, in NAME.volume.csv. Every origin after
the first 2,050 bars is scored at horizons 1 and 5. Each table of the variants file is one set of
model settings, named by the table; the first is shown in full, and all of them side by side.
"""

import argparse
import hashlib
import inspect
import sys
import tomllib
from concurrent.futures import Executor, Future
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.evaluation import running
from craft_stream.evaluation.baselines import filtered_simulation, garch, simulation
from craft_stream.evaluation.executors import open_executor
from craft_stream.evaluation.scoring import aggregates as metrics
from craft_stream.evaluation.scoring import scores, scoresheet
from craft_stream.evaluation.scoring.aggregates import ModelScores
from craft_stream.evaluation.settings import OriginSettings, WorkerSettings
from craft_stream.evaluation.study import price_arrays as panel
from craft_stream.evaluation.study.holdings import choose_holdings
from craft_stream.evaluation.study.origins import Study, prepare_study
from craft_stream.evaluation.study.plan import Plan
from craft_stream.files.history import read_history
from craft_stream.model.settings import ModelSettings

PANELS = "fx_1h,crypto_1m,crypto_1h,equity_1h,fx_daily,equity_daily"
HORIZONS = (1, 5)
SKIPPED_BARS = 2050
RATIOS = {"tail_pinball": "tail pinball", "crps": "CRPS", "energy": "energy"}
RATES = {"breaches": "99% breaches", "coverage": "90% coverage"}
SPANS = {"whole span": 0.0, "second half": 0.5}
RIVAL_CODE = filtered_simulation, garch, simulation, panel, Plan, scores, scoresheet, metrics

Series = dict[str, Floats]
"""For each measure, [origin, horizon]."""

Measures = dict[str, Floats]
"""For each measure, [panel, horizon and then both]."""


def series_of(record: ModelScores) -> Series:
    rates = {"breaches": record.breaches(0.99), "coverage": record.pooled(record.covered(90))}
    return {name: record.losses[name] for name in RATIOS} | rates


def load_study(folder: Path, name: str, origins: int, last_bars: int, returns: str) -> Study:
    model = ModelSettings.parse({"horizons": HORIZONS, "returns": returns})
    settings = OriginSettings(origins=origins, skip_bars=SKIPPED_BARS, last_bars=last_bars)
    history = read_history(sorted(folder.glob(f"{name}.*csv")) or folder / name, returns=returns)
    study = prepare_study(history, model, settings)
    return replace(study, plan=replace(study.plan, dependence=False))


def score_variant(study: Study, model: ModelSettings) -> Series:
    plan = replace(study.plan, model=model)
    sheet = running.score_engine(plan, running.open_engine(plan), study.bars)
    return series_of(ModelScores(plan, sheet))


def garch_series(plan: Plan, cache: Path, executor: Executor) -> Series:
    """Kept on disk under a hash of the data, the origins and the code that makes it."""
    digest = hashlib.sha256(f"{plan.panel.returns} {plan.model.history}".encode())
    for array in (plan.panel.closes, plan.panel.breaks, plan.origins):
        digest.update(array.tobytes())
    for code in RIVAL_CODE:
        digest.update(inspect.getsource(code).encode())
    path = cache / f"garch-{digest.hexdigest()[:20]}.npz"
    if not path.exists():
        no_portfolios = choose_holdings(plan, {}, {})
        sheet, _ = running.gather(running.submit_model(executor, "garch_fhs", plan, no_portfolios))
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(draft := path.with_suffix(".part.npz"), **series_of(ModelScores(plan, sheet)))
        draft.replace(path)
    return dict(np.load(path))


def measure(ours: list[Series], rivals: list[Series], share_skipped: float) -> Measures:
    def means(panels: list[Series], name: str) -> Floats:
        return np.array(
            [np.nanmean(s[name][int(share_skipped * len(s[name])) :], 0) for s in panels]
        )

    found = {name: means(ours, name) / means(rivals, name) for name in RATIOS}
    found |= {name: means(ours, name) for name in RATES}
    return {name: np.column_stack([each, each.mean(axis=1)]) for name, each in found.items()}


def show(name: str, *values: float, joined: str = " / ") -> str:
    style = {"breaches": ".2%", "coverage": ".1%"}.get(name, ".3f")
    return joined.join(format(value, style) for value in values)


def print_table(title: str, headers: list[str], rows: list[list[str]]) -> None:
    print(f"\n{title}\n")
    for row in (headers, ["---"] * len(headers), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def print_panels(title: str, names: list[str], found: Measures) -> None:
    rows = [[name, *(show(m, *found[m][i]) for m in found)] for i, name in enumerate(names)]
    rows.append(["geometric mean", *(show(m, *gmean(found[m])) for m in RATIOS), "", ""])
    tail, crps, energy, breaches, coverage = found.values()
    met = (
        (gmean(tail) <= 0.965) & (tail < 1).all(axis=0),
        (crps < 1).all(axis=0),
        gmean(energy) < 1,
        ((breaches >= 0.0075) & (breaches <= 0.0125)).all(axis=0),
        ((coverage >= 0.89) & (coverage <= 0.91)).all(axis=0),
    )
    rows.append(
        ["target", "mean ≤ 0.965, each < 1", "each < 1", "mean < 1", "0.75–1.25%", "89–91%"]
    )
    rows.append(["met", *(" / ".join(np.where(each, "yes", "no")) for each in met)])
    print_table(
        f"{title}: horizon 1 / horizon 5 / both", ["panel", *(RATIOS | RATES).values()], rows
    )


def print_variants(title: str, variants: dict[str, Measures]) -> None:
    rows = [
        [
            variant,
            *(f"{gmean(found[name][:, -1]):.4f}" for name in RATIOS),
            *(show(m, found[m][:, -1].min(), found[m][:, -1].max(), joined="–") for m in RATES),
        ]
        for variant, found in variants.items()
    ]
    title += ", both horizons: geometric means, and the panels' range of rates"
    print_table(title, ["variant", *(RATIOS | RATES).values()], rows)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--variants", type=Path, help="default: the default settings alone")
    parser.add_argument("--panels", default=PANELS)
    parser.add_argument("--returns", default="simple", choices=["simple", "difference"])
    parser.add_argument("--origins", type=int, default=0, help="score only a sample of this size")
    parser.add_argument("--last-bars", type=int, default=0, help="use only the newest bars")
    parser.add_argument("--in-full", action="store_true", help="show every variant by panel")
    parser.add_argument("--cache", type=Path, default=Path(".quality_cache"))
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler", help="a Dask cluster's address")
    return parser.parse_args()


def main() -> None:
    options = parse_arguments()
    tables = tomllib.loads(options.variants.read_text()) if options.variants else {"default": {}}
    fixed = {"horizons": HORIZONS, "returns": options.returns}
    models = {name: ModelSettings.parse(table | fixed) for name, table in tables.items()}
    names = options.panels.split(",")
    scope = options.origins, options.last_bars, options.returns
    studies = [load_study(options.folder, name, *scope) for name in names]
    found: dict[str, dict[str, Measures]] = {span: {} for span in SPANS}
    workers = WorkerSettings(workers=options.workers, scheduler=options.scheduler)
    with open_executor(workers) as executor:
        rivals = [garch_series(study.plan, options.cache, executor) for study in studies]
        submitted: dict[str, list[Future[Series]]] = {
            variant: [executor.submit(score_variant, study, model) for study in studies]
            for variant, model in models.items()
        }
        for position, (variant, futures) in enumerate(submitted.items()):
            ours = [future.result() for future in futures]
            print(f"scored {variant}", file=sys.stderr)
            for span, share_skipped in SPANS.items():
                found[span][variant] = measure(ours, rivals, share_skipped)
                if position == 0 or options.in_full:
                    print_panels(f"{variant}, {span}", names, found[span][variant])
    if len(models) > 1:
        for span, variants in found.items():
            print_variants(f"Variants, {span}", variants)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")

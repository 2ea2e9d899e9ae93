"""The accuracy of portfolio risk at horizons 1 and 5, against a risk desk's models.

    python -m benchmarks.portfolios FOLDER [--panels six,us_stocks] [--rows families,hedges]

FOLDER holds panels/NAME.csv and candles/NAME.parquet. The model learns from 2,050 bars, and is
then scored at every origin of a span:

    last     a panel's last 6,000 bars; for US stocks, those from 2016 on
    earlier  the bars before those, where there are 1,000 or more
    whole    both, in one run

A daily panel has no earlier span, so use --half to choose on some bars and confirm on others.
us_stocks is 100 stocks drawn with seed 0 from those with a full history, by close and volume.
stock_candles is another 100, drawn with seed 1, with their highs and lows too.
"""

import argparse
import sys
import tomllib
from pathlib import Path

from benchmarks.portfolios.arguments import some_of
from benchmarks.portfolios.case_run import Options, score_case
from benchmarks.portfolios.cases import CASES
from benchmarks.portfolios.tables import TABLES, print_targets
from benchmarks.quality import print_table
from craft_stream.errors import InputError
from craft_stream.evaluation.executors import open_executor
from craft_stream.evaluation.settings import WorkerSettings


def parse_arguments() -> argparse.Namespace:
    groups = dict.fromkeys(case.group for case in CASES.values())
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--panels", **some_of([*groups, *CASES]))
    parser.add_argument("--rows", **some_of(list(TABLES)))
    parser.add_argument("--span", default="last", choices=["last", "earlier", "whole"])
    parser.add_argument("--half", type=int, choices=[1, 2], help="score only this half of the span")
    parser.add_argument("--config", type=Path, help="a TOML file of model settings")
    parser.add_argument("--cache", type=Path, default=Path(".quality_cache"), help="for the rivals")
    parser.add_argument("--workers", type=int, default=1, help="panels to score at once")
    return parser.parse_args()


def main() -> None:
    given = parse_arguments()
    settings = tomllib.loads(given.config.read_text()) if given.config else {}
    options = Options(given.folder, given.cache, given.span, given.half, given.rows, settings)
    names = [name for name, case in CASES.items() if {name, case.group} & set(given.panels)]
    with open_executor(WorkerSettings(workers=given.workers)) as executor:
        running = [executor.submit(score_case, name, options) for name in names]
        cases = [case for future in running if (case := future.result())]
    scope = [[case.name, case.description] for case in cases]
    print_table(f"Scored: the {given.span} span", ["panel", "origins"], scope)
    print_targets([target for row in given.rows for target in TABLES[row](cases)])


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")

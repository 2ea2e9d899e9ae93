"""Accuracy with listings, holes, holidays and scheduled events, and from candles alone.

    python -m benchmarks.conditions FOLDER [--rows earnings,releases] [--panels fx_candles]

FOLDER holds panels/, candles/ and events/. Every origin is scored. The rows are:

    universe   coverage of all the US stocks in an open universe, and of their first 100 bars
    listings   the same for the late listings beside 30 other stocks, at a fifth of the cost
    holes      a hedge's VaR after one leg had no price for 100 bars, over the unbroken run's
    holidays   coverage of stale symbols, where markets shut on different days
    earnings   two draws of 100 US stocks from 2016 on, with their earnings dates
    releases   hourly currencies with the calendar of economic releases, and without
    candles    the four sets of candles with no calendar, against the better GARCH-FHS

The last three are one bar ahead, after 2,050 bars of learning. Their rivals are kept on disk.
"""

import argparse
import sys
import time
import tomllib
from pathlib import Path

from benchmarks.conditions import calendars, gaps, listings
from benchmarks.conditions.runs import Runner
from benchmarks.portfolios.arguments import some_of
from benchmarks.portfolios.cases import CASES
from benchmarks.portfolios.tables import print_targets
from craft_stream.errors import InputError
from craft_stream.evaluation.executors import open_executor
from craft_stream.evaluation.settings import WorkerSettings

ROWS = {
    "universe": listings.universe,
    "listings": listings.listings,
    "holes": gaps.holes,
    "holidays": gaps.holidays,
    "earnings": calendars.earnings,
    "releases": calendars.releases,
    "candles": calendars.candles,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", **some_of(list(ROWS)))
    parser.add_argument("--panels", **some_of(list(CASES)))
    parser.add_argument("--half", type=int, choices=[1, 2], help="score only this half of a span")
    parser.add_argument("--config", type=Path, help="a TOML file of model settings")
    parser.add_argument("--cache", type=Path, default=Path(".quality_cache"), help="for the rivals")
    return parser.parse_args()


def main() -> None:
    given = parse_arguments()
    settings = tomllib.loads(given.config.read_text()) if given.config else {}
    runner = Runner(given.folder, given.cache, given.panels, given.half, settings)
    targets = []
    with open_executor(WorkerSettings(workers=1)):  # for its limit on threads
        for row in given.rows:
            started = time.process_time()
            targets += ROWS[row](runner)
            print(f"{row}: {time.process_time() - started:.0f} s of CPU", file=sys.stderr)
    print_targets(targets)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")

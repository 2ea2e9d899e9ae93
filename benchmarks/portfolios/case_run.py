"""Takes the engine through one case, and puts its forecasts beside the rivals'."""

import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.portfolios.cases import CASES, HORIZONS, stretches
from benchmarks.portfolios.figures import Scored
from benchmarks.portfolios.measuring import Series, measure_paths
from benchmarks.portfolios.rival_cache import rival_series
from craft_stream.evaluation.baselines.catalogue import CRAFT
from craft_stream.evaluation.running import engine_forecasts
from craft_stream.market.times import format_time
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings


class Options(NamedTuple):
    folder: Path
    cache: Path
    span: str
    half: int | None
    rows: list[str]
    settings: dict[str, Any]


def _joined(parts: list[Series], kept: slice) -> Series:
    return {key: np.concatenate([part[key] for part in parts])[kept] for key in parts[0]}


def score_case(name: str, options: Options) -> Scored | None:
    """None if the case has no such span, or nothing for the rows that were asked for."""
    case = CASES[name]
    if "hedges" not in options.rows and not case.families:
        return None
    if options.rows == ["hedges"] and not case.named:
        return None
    started = time.process_time()
    symbols, bars = case.load(options.folder, case.returns)
    if not (parts := stretches(case, symbols, bars, options.span)):
        return None
    # Only the order of the horizons needs them all, and their paths cost five times as much.
    every_horizon = "order" in options.rows and case.families
    fixed = {"returns": case.returns, "horizons": () if every_horizon else HORIZONS}
    settings = ModelSettings.parse(options.settings | fixed)
    engine = Engine(symbols, settings)
    first_row = parts[0].first_row
    rows = np.concatenate([part.first_row + part.holdings.plan.origins for part in parts])
    middle = len(rows) // 2
    kept = {None: slice(None), 1: slice(middle), 2: slice(middle, None)}[options.half]
    measured: dict[str, list[Series]] = {CRAFT: []}
    for start, holdings in parts:
        rivals = rival_series(holdings, options.cache) if case.families else {}
        for rival, series in rivals.items():
            measured.setdefault(rival, []).append(series)
        unseen = bars[first_row + engine.bars_seen :]
        origins = start - first_row + holdings.plan.origins
        forecasts = engine_forecasts(engine, unseen, origins, holdings.plan.calendars)
        paths = (forecast.paths() for forecast in forecasts)
        with_symbols = "symbols" in options.rows and bool(case.families)
        ours = measure_paths(holdings, paths, settings.forecast_horizons, with_symbols)
        measured[CRAFT].append(ours)
    first, last = (format_time(bars[row].time)[:10] for row in rows[kept][[0, -1]])
    description = f"{len(rows[kept]):,} from {first} to {last}, {len(symbols)} symbols"
    print(f"scored {name} in {time.process_time() - started:.0f} s of CPU", file=sys.stderr)
    models = {model: _joined(series, kept) for model, series in measured.items()}
    return Scored(name, case.group, description, parts[0].holdings.portfolios, models)

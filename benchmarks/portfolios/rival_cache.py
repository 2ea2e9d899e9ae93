"""The rivals' forecasts, kept on disk. Nothing of CRAFT's model goes into them or their keys."""

import hashlib
import os
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.portfolios.cases import CASES, HORIZONS, holdings_on
from benchmarks.portfolios.measuring import Series, measure_paths, portfolio_series
from craft_stream.evaluation.baselines.catalogue import BASELINES, RIVALS, Baseline, obstacle
from craft_stream.evaluation.scoring.portfolio_sheet import PortfolioSheet
from craft_stream.evaluation.study.holdings import Holdings
from craft_stream.market.bars import Bar
from craft_stream.market.times import HOUR

MODELS = RIVALS | {"garch_fhs": BASELINES["garch_fhs"]}


def _measure(name: str, holdings: Holdings) -> Series:
    model = MODELS[name]
    plan = holdings.plan
    if isinstance(model, Baseline):
        return measure_paths(holdings, model.forecasts(plan, plan.origins), HORIZONS, True)
    sheet = PortfolioSheet.blank(holdings, len(plan.origins))
    for position, (profits, weights) in enumerate(model.forecasts(holdings, plan.origins)):
        sheet.enter(position, holdings, profits, weights)
    return portfolio_series(holdings, sheet)


def invented_bars() -> list[Bar]:
    """Of three symbols, hourly."""
    generator = np.random.default_rng(0)
    hours = np.arange(2400)[:, None]
    volatility = np.exp(np.sin(hours * np.pi / 12) / 2 + np.sin(hours / 70) / 2) / 500
    common = generator.standard_t(5, (len(hours), 1)) * (1 + np.sin(hours / 110))
    closes = np.exp(np.cumsum(volatility * (common + generator.standard_t(5, (len(hours), 3))), 0))
    return [Bar(hour * HOUR, close) for hour, close in enumerate(closes)]


@cache
def _behaviour(name: str) -> str:
    """The rival's figures on a small invented panel: they change with its method, not its text."""
    bars = invented_bars()
    series = _measure(name, holdings_on(CASES["crypto_1h"], ("A", "B", "C"), bars, 2385))
    return " ".join(f"{key} {values.mean():.4g}" for key, values in sorted(series.items()))


def _key(name: str, holdings: Holdings) -> str:
    plan = holdings.plan
    levels = [(each.levels, each.in_quantities) for each in holdings.portfolios]
    digest = hashlib.sha256(f"{_behaviour(name)} {plan.panel.returns} {levels}".encode())
    for array in (plan.panel.times, plan.panel.closes, plan.panel.breaks, plan.origins):
        digest.update(array.tobytes())
    digest.update(holdings.positions.astype(np.float32).tobytes())
    return digest.hexdigest()[:20]


def cached(path: Path, make: Callable[[], Series]) -> Series:
    if not path.exists():
        print(f"making {path}", file=sys.stderr)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(draft, **make())
        draft.replace(path)
    return dict(np.load(path))


def rival_series(holdings: Holdings, folder: Path) -> dict[str, Series]:
    """Of every rival that can run on the stretch."""
    return {
        name: cached(
            folder / f"{name}-{_key(name, holdings)}.npz", partial(_measure, name, holdings)
        )
        for name in MODELS
        if not obstacle(name, holdings.plan)
    }

"""Takes the engine and the rivals through a panel, and keeps only the quantiles of its symbols."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.portfolios import cases
from benchmarks.portfolios.rival_cache import cached, invented_bars
from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.evaluation.baselines.catalogue import BASELINES, RIVALS
from craft_stream.evaluation.running import engine_forecasts
from craft_stream.evaluation.scoring.aggregates import TAIL_LEVELS
from craft_stream.evaluation.scoring.scores import pinball
from craft_stream.evaluation.study.plan import Plan
from craft_stream.evaluation.study.price_arrays import PriceArrays
from craft_stream.files.schedules.bar_timing import BarTiming
from craft_stream.files.schedules.schedule import read_schedule
from craft_stream.files.settings import ReadSettings
from craft_stream.market.bars import Bar
from craft_stream.market.events import Event, EventCalendar
from craft_stream.market.times import HOUR, format_time, from_datetime
from craft_stream.model.calendars import Calendars
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings

Q01, Q05, Q95, Q99 = (TAIL_LEVELS.index(level) for level in (0.01, 0.05, 0.95, 0.99))


class Span(NamedTuple):
    """Bars, and the plan of what is scored on them."""

    plan: Plan
    bars: Sequence[Bar]

    @property
    def description(self) -> str:
        panel, origins = self.plan.panel, self.plan.origins
        first, last = (format_time(int(time))[:10] for time in panel.times[origins[[0, -1]]])
        return f"{len(panel.symbols)} symbols, {first} to {last}"


@dataclass(frozen=True, eq=False)
class Judged:
    """One model's ``quantiles`` [origin, horizon, symbol, tail level] beside the outcomes.

    Each figure is a mean over the scored ones among some ``cells`` [origin, horizon, symbol].
    """

    plan: Plan
    quantiles: Floats

    def _mean(self, values: Floats | Bools, cells: Bools | bool) -> float:
        return float(np.mean(values, where=self.plan.scored & cells))

    def tail_loss(self, cells: Bools | bool = True) -> float:
        losses = pinball(self.quantiles, self.plan.outcomes, np.array(TAIL_LEVELS))
        return self._mean(losses.mean(axis=-1), cells)

    def _is_outside(self, low: int, high: int) -> Bools:
        outcomes = self.plan.outcomes
        return (outcomes < self.quantiles[..., low]) | (outcomes > self.quantiles[..., high])

    def coverage(self, cells: Bools | bool = True) -> float:
        return 1 - self._mean(self._is_outside(Q05, Q95), cells)

    def breaches(self, cells: Bools | bool = True) -> float:
        """The mean rate in the two 1% tails."""
        return self._mean(self._is_outside(Q01, Q99), cells) / 2


def _plan(market: cases.Market, first: int, model: ModelSettings, calendars: Calendars) -> Plan:
    """Every origin from row ``first`` on."""
    symbols, bars = market
    is_open = model.universe == "open"
    panel = PriceArrays.from_bars(bars, symbols, model.returns, timed=True, is_open=is_open)
    origins = panel.unbroken(model.window, model.horizons[-1])
    origins = origins[origins >= first]
    return Plan(panel, model, origins, model.horizons, dependence=False, calendars=calendars)


def _rival_quantiles(name: str, plan: Plan) -> Floats:
    forecasts = (BASELINES | RIVALS)[name].forecasts(plan, plan.origins)
    found = []
    for paths, weights in forecasts:  # a simulation's paths weigh alike
        ranks = np.ceil(np.array(TAIL_LEVELS) * len(weights) - 1e-9).astype(int) - 1
        found.append(np.sort(paths.transpose(1, 2, 0))[..., ranks])
    return np.array(found, np.float32)


@cache
def _behaviour(name: str) -> str:
    """The rival's figures on a small invented panel: they change with its method, not its text."""
    events = EventCalendar(Event(hour * HOUR, hour * HOUR, "event") for hour in range(0, 2400, 31))
    model = ModelSettings.parse(cases.RIVAL_SETTINGS | {"horizons": 1})
    plan = _plan((("A", "B", "C"), invented_bars()), 2380, model, Calendars(events))
    return f"{np.abs(_rival_quantiles(name, plan)).mean():.4g}"


@dataclass
class Runner:
    folder: Path
    cache: Path
    panels: Sequence[str]
    half: int | None
    settings: dict[str, Any]
    _plain_runs: dict[str, Judged] = field(default_factory=dict)

    def chosen(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name in self.panels]

    def market(self, name: str) -> cases.Market:
        return cases.CASES[name].load(self.folder, cases.CASES[name].returns)

    def model(self, **fixed: Any) -> ModelSettings:
        return ModelSettings.parse(self.settings | fixed | {"quantiles": TAIL_LEVELS})

    def span(self, market: cases.Market, first: int, **fixed: Any) -> Span:
        model = ModelSettings.parse(cases.RIVAL_SETTINGS | {"horizons": 1} | fixed)
        plan = _plan(market, first, model, Calendars())
        return Span(replace(plan, origins=self.in_half(plan.origins)), market[1])

    def in_half(self, rows: Ints) -> Ints:
        middle = len(rows) // 2
        return {None: rows, 1: rows[:middle], 2: rows[middle:]}[self.half]

    def learnt_span(self, name: str) -> Span:
        """A case, with the bars that are learnt before its first origin."""
        symbols, bars = self.market(name)
        first = cases.LEARNING_BARS
        if since := cases.CASES[name].scored_from:
            first = max(first, sum(bar.time < from_datetime(since) for bar in bars))
        return self.span((symbols, bars[first - cases.LEARNING_BARS :]), cases.LEARNING_BARS)

    def with_events(self, span: Span, file: str) -> Span:
        panel, model, reading = span.plan.panel, span.plan.model, ReadSettings.parse({})
        timing = BarTiming.of(int(np.diff(panel.times).min()), int(panel.times[-1]), reading)
        schedule = read_schedule(self.folder / "events" / file, None, reading, model)
        calendars, _ = schedule.calendars(panel.symbols, timing, model)
        return Span(replace(span.plan, calendars=calendars), span.bars)

    def ours(self, span: Span) -> Judged:
        """The published quantiles, which cost nothing beyond the engine's own step."""
        plan, panel = span.plan, span.plan.panel
        model = self.model(
            returns=panel.returns, universe=plan.model.universe, horizons=plan.horizons
        )
        engine = Engine(panel.symbols, model)
        quantiles = np.zeros((*plan.outcomes.shape, len(TAIL_LEVELS)), np.float32)
        forecasts = engine_forecasts(engine, span.bars, plan.origins, plan.calendars)
        for row, origin, forecast in zip(quantiles, plan.origins, forecasts, strict=True):
            row[:, panel.members[origin]] = forecast.quantiles
        return Judged(plan, quantiles)

    def ours_without_events(self, name: str, span: Span) -> Judged:
        """Of a ``learnt_span``, which two rows may ask for."""
        if name not in self._plain_runs:
            self._plain_runs[name] = self.ours(span)
        return self._plain_runs[name]

    def rival(self, name: str, span: Span) -> Judged:
        plan = span.plan
        digest = hashlib.sha256(_behaviour(name).encode())
        for array in (plan.panel.times, plan.panel.closes, plan.origins, *plan.event_bars):
            digest.update(array.tobytes())
        path = self.cache / f"quantiles-{name}-{digest.hexdigest()[:20]}.npz"
        found = cached(path, lambda: {"quantiles": _rival_quantiles(name, plan)})
        return Judged(plan, found["quantiles"])

"""What a panel's worker tells gateways about itself, by way of Redis."""

from bisect import bisect_left
from dataclasses import dataclass, field

import orjson
from pydantic import TypeAdapter, ValidationError

from craft_stream.store.meta import Definition, Position

_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)


@dataclass
class Histogram:
    """Seconds. ``counts[i]`` fell in (bounds[i-1], bounds[i]]; the last count is the overflow."""

    bounds: tuple[float, ...] = _BOUNDS
    counts: list[int] = field(default_factory=lambda: [0] * (len(_BOUNDS) + 1))
    sum: float = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(self.bounds, seconds)] += 1
        self.sum += seconds


@dataclass
class Report:
    """Written with each renewal of the lease. Totals start from zero with each new owner."""

    state: str = "warming_up"
    detail: str = ""
    bars_until_forecast: int = 0
    counters: dict[str, int] = field(default_factory=dict)
    """What the source dropped or repaired, by cause."""
    tick_lag: float | None = None
    """Seconds from the newest live bar's end until the engine was given it."""
    latency: Histogram = field(default_factory=Histogram)
    """From the engine being given a bar until Redis confirmed its commit."""
    refit_time: Histogram = field(default_factory=Histogram)
    pending_bars: int = 0
    """Bars that wait for their commit."""
    redis_retries: int = 0
    blocked: str = ""
    """Why Redis takes no commits, if it does not."""

    def encode(self) -> bytes:
        return orjson.dumps(self)


_REPORT = TypeAdapter(Report)


def decode_report(data: bytes | None) -> Report:
    """A report is no part of the record, so one that cannot be read counts as none."""
    try:
        return _REPORT.validate_json(data or b"{}")
    except ValidationError:
        return Report()


@dataclass(frozen=True)
class PanelStatus:
    definition: Definition
    position: Position
    report: Report
    """The last word of the last owner: current only while ``alive``, or if it says ``ended``."""
    alive: bool
    """Whether a worker holds the lease now, by Redis's clock."""

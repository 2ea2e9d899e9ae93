"""What a panel's worker tells gateways about itself, by way of Redis.

Each field's ``alias`` is its name in Redis. Gateways of other releases read it, so it is fixed.
"""

from bisect import bisect_left
from dataclasses import dataclass

from pydantic import BaseModel, Field, ValidationError

from craft_stream.store.meta import Definition, Position

_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)


class Histogram(BaseModel):
    """Seconds. ``counts[i]`` fell in (bounds[i-1], bounds[i]]; the last count is the overflow."""

    bounds: tuple[float, ...] = Field(default=_BOUNDS, alias="bounds")
    counts: list[int] = Field(default=[0] * (len(_BOUNDS) + 1), alias="counts")
    sum: float = Field(default=0.0, alias="sum")

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(self.bounds, seconds)] += 1
        self.sum += seconds


class WorkerReport(BaseModel):
    """Written with each renewal of the lease. Totals start from zero with each new owner."""

    state: str = Field(default="warming_up", alias="state")
    detail: str = Field(default="", alias="detail")
    bars_until_forecast: int = Field(default=0, alias="bars_until_forecast")
    counters: dict[str, int] = Field(default_factory=dict, alias="counters")
    """What the source dropped or repaired, by cause."""
    tick_lag: float | None = Field(default=None, alias="tick_lag")
    """Seconds from the newest live bar's end until the engine was given it."""
    latency: Histogram = Field(default_factory=Histogram, alias="latency")
    """From the engine being given a bar until Redis confirmed its commit."""
    refit_time: Histogram = Field(default_factory=Histogram, alias="refit_time")
    pending_bars: int = Field(default=0, alias="pending_bars")
    """Bars that wait for their commit."""
    redis_retries: int = Field(default=0, alias="redis_retries")
    blocked: str = Field(default="", alias="blocked")
    """Why Redis takes no commits, if it does not."""
    archive_backlog: int | None = Field(default=None, alias="archive_backlog")
    """Committed forecasts that the archive lacks so far. None without an archive."""

    def encode(self) -> bytes:
        return self.model_dump_json(by_alias=True).encode()


def decode_report(data: bytes | None) -> WorkerReport:
    """A report is no part of the record, so one that cannot be read counts as none."""
    try:
        return WorkerReport.model_validate_json(data or b"{}")
    except ValidationError:
        return WorkerReport()


@dataclass(frozen=True)
class PanelStatus:
    definition: Definition
    position: Position
    report: WorkerReport
    """The last one written: current only while ``alive``, or if it says ``ended``."""
    alive: bool
    """Whether a worker holds the lease now, by Redis's clock."""

    @property
    def is_abandoned(self) -> bool:
        """Its worker has gone without reporting that it stopped, as when it is killed."""
        return not self.alive and self.report.state not in ("ended", "feed_down")

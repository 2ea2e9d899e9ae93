"""What a gateway sends. Later releases may add fields and types, so readers must allow them."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

PanelState = Literal["warming_up", "live", "stale", "market_shut", "feed_down", "ended"]
ErrorCode = Literal[
    "bad_request",
    "unauthorized",
    "forbidden",
    "not_found",
    "too_large",
    "rate_limited",
    "too_slow",
    "unavailable",
]
Source = Literal["live", "backfill", "replay"]
Table = list[list[float]]
Cube = list[list[list[float]]]


class Model(BaseModel):
    model_config = ConfigDict(extra="allow", defer_build=True, use_attribute_docstrings=True)


class Freshness(Model):
    """The only part of a forecast that depends on the wall clock."""

    source: Source
    published_at: datetime
    expires_at: datetime | None
    """When the next forecast is overdue. Null unless the source is live."""
    fresh: bool = False
    """Whether it was current when the gateway sent it. Absent in Redis and in files."""


class Returns(Model):
    kind: Literal["simple", "difference"]
    quantiles: Cube
    """[horizon][symbol][level], cumulative from ``last``."""
    mean: Table
    """[horizon][symbol]"""


class Prices(Model):
    quantiles: Cube
    """[horizon][symbol][level]"""


class Risk(Model):
    """A portfolio. Losses are positive. ``equal`` has only ``var`` and ``es``."""

    var: dict[str, list[float]]
    """By confidence level, then [horizon]."""
    es: dict[str, list[float]]
    horizons: list[int] | None = None
    """Where absent, the forecast's."""
    symbols: list[str] | None = None
    """The symbols held, in the order of ``weights``, ``quantities`` and ``contributions``."""
    weights: list[float] | None = None
    quantities: list[float] | None = None
    quantiles: Table | None = None
    """Of P&L: [horizon][level], at the forecast's ``levels``."""
    mean: list[float] | None = None
    contributions: dict[str, Table] | None = None
    """To ES, which they sum to: by confidence level, then [horizon][symbol]."""
    drawdown: dict[str, list[float]] | None = None
    """The deepest fall from a peak along the path: by confidence level, then [horizon]."""


class ForecastMessage(Model):
    type: Literal["forecast"]
    schema_version: Literal[1] = Field(alias="schema")
    panel: str
    seq: int
    time: str
    """The end of the bar, in RFC 3339; the step number for input that has no times."""
    symbols: list[str]
    horizons: list[int]
    levels: list[float]
    last: list[float]
    returns: Returns | None = None
    prices: Prices | None = None
    portfolios: dict[str, Risk] = {}
    diagnostics: dict[str, Any] = {}
    track_record: dict[str, Any] = {}
    quality: dict[str, Any]
    part: int = 1
    parts: int = 1
    """Above 1 if the forecast is too large for one message, and is split by symbol."""
    freshness: Freshness

    @property
    def fresh(self) -> bool:
        """It was current when it was sent, and by this machine's clock has not expired since."""
        expires = self.freshness.expires_at
        return self.freshness.fresh and expires is not None and datetime.now(UTC) < expires


class Status(Model):
    """A ``status`` comes on joining and with each change, a ``heartbeat`` at intervals."""

    type: Literal["status", "heartbeat"]
    panel: str
    state: PanelState
    detail: str
    seq: int
    """Of the panel's newest forecast; 0 if there is none."""
    epoch: str | None
    """Changes when ``seq`` starts again from 1."""
    fresh: bool
    """Whether that forecast is current."""
    source: Source | None
    bar: str | None
    bars_until_forecast: int | None
    heartbeat_seconds: float
    sent_at: datetime


class Gap(Model):
    """The next forecast is not the one that follows ``after``."""

    type: Literal["gap"]
    panel: str
    reason: Literal["trimmed", "skipped", "reset"]
    after: int
    next: int


class Error(Model):
    type: Literal["error"]
    code: ErrorCode
    message: str
    id: int | str | None = None
    seq: int | None = None
    resume_after: int | None = None


class PortfolioAnswer(Model):
    """Confirms a change. New positions are measured on the last forecast sent, if there is one."""

    type: Literal["portfolio"]
    id: int | str | None
    name: str
    seq: int | None
    fresh: bool
    risk: Risk | None


class Answer(Model):
    id: int | str | None
    panel: str
    seq: int
    fresh: bool


class Scenarios(Answer):
    type: Literal["scenarios"]
    values: Literal["returns", "prices"]
    symbols: list[str]
    horizons: list[int]
    last: list[float]
    part: int
    parts: int
    paths: Cube
    """[scenario][horizon][symbol]"""
    weights: list[float]
    """Of each path. Over all the parts they sum to 1."""


class Analog(Model):
    time: str
    weight: float
    returns: Table
    """What followed it, at today's scale: [horizon][symbol]."""


class Analogs(Answer):
    type: Literal["analogs"]
    symbols: list[str]
    horizons: list[int]
    analogs: list[Analog]


class Correlation(Answer):
    type: Literal["correlation"]
    horizon: int
    symbols: list[str]
    part: int
    parts: int
    matrix: Table
    """This part's rows."""


class Probability(Answer):
    type: Literal["probability"]
    symbol: str
    horizon: int
    above: float | None
    below: float | None
    probability: float
    resolution: float | None = None
    """The smallest chance that the paths can resolve."""
    beyond_paths: bool = False
    """No path lies on one side of the threshold. That side's chance is unknown, and not zero."""
    note: str | None = None
    """Says so in words."""


class CorrespondenceRow(Model):
    key: list[int]
    """The backward regime of each factor."""
    counts: list[list[int]]
    """Origins that went on to each forward regime: [factor][regime]."""


class Correspondence(Answer):
    type: Literal["correspondence"]
    table: list[CorrespondenceRow]


Message = Annotated[
    ForecastMessage
    | Status
    | Gap
    | Error
    | PortfolioAnswer
    | Scenarios
    | Analogs
    | Correlation
    | Probability
    | Correspondence,
    Field(discriminator="type"),
]

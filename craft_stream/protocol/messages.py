"""What a gateway sends. Later releases may add fields and types, so readers must allow them."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from craft_stream.protocol.positions import Measure

PanelState = Literal["warming_up", "live", "stale", "market_shut", "feed_down", "ended"]
ErrorCode = Literal[
    "bad_request",
    "unauthorized",
    "forbidden",
    "not_found",
    "conflict",
    "too_large",
    "rate_limited",
    "too_slow",
    "unavailable",
]
Source = Literal["live", "backfill", "replay"]
PortfolioStatus = Literal["ok", "stale", "unmeasurable"]
LimitState = Literal["within", "breached", "unmeasurable"]
Zone = Literal["green", "yellow", "red"]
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


class ModelStamp(Model):
    version: int
    """Rises whenever a release would give other forecasts from the same bars."""
    settings_hash: str
    """Of the model's settings."""


class _LimitFigures(Model):
    measure: Measure
    level: float
    horizon: int
    limit: float
    value: float | None
    use: float | None
    """The value over the limit."""


class LimitUse(_LimitFigures):
    state: LimitState
    """``unmeasurable`` whenever the portfolio's status is not ``ok``."""


class LimitChange(_LimitFigures):
    portfolio: str
    version: int
    state: LimitState | Literal["removed"]
    previous: LimitState | None
    """Null for a new limit."""
    reason: str


class VarOutcome(Model):
    pnl: float
    var: float


class PortfolioRecord(Model):
    """The 99% one-bar VaR against the P&L that followed, over the last 250 bars scored."""

    status: Literal["too_early", "ok", "warning", "failed"]
    zone: Zone | None
    """The Basel traffic light."""
    scored: int
    breaches: int
    last: VarOutcome | None
    """Scored at this bar, on the positions of the forecast before."""


class Risk(Model):
    """A portfolio. Losses are positive. ``equal`` has only ``var`` and ``es``."""

    var: dict[str, list[float]]
    """By confidence level, then [horizon]. Empty if the status is ``unmeasurable``."""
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
    exposures: list[float] | None = None
    """Each position's value at the last prices, or its weight."""
    currency: str | None = None
    status: PortfolioStatus | None = None
    reason: str = ""
    """Why the status is not ``ok``."""
    missing: list[str] = []
    """Symbols that are held, but not forecast."""
    stale: dict[str, int] = {}
    """The symbols and exchange rates in use that lack a price, and for how many bars."""
    stale_bars: int | None = None
    """The longest of those."""
    flat: list[str] = []
    warnings: list[str] = []
    limits: list[LimitUse] = []
    version: int | None = None
    """Of a stored portfolio: the one that was measured."""
    track_record: PortfolioRecord | None = None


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
    events: list[dict[str, Any]] = []
    """The scheduled events within the horizons."""
    model: ModelStamp | None = None
    limit_events: list[LimitChange] = []
    instruments_version: int = 0
    """Of the panel's stored instruments, if it has any."""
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


class LimitEvent(LimitChange):
    """A limit of a stored portfolio changed its state. It comes before its forecast."""

    type: Literal["limit"]
    panel: str
    seq: int
    index: int
    """Its place among the events of that forecast."""
    time: str
    source: Source


class Error(Model):
    type: Literal["error"]
    code: ErrorCode
    message: str
    id: int | str | None = None
    seq: int | None = None
    resume_after: int | None = None
    version: int | None = None
    """With ``conflict``: the stored one."""


class PortfolioAnswer(Model):
    """Confirms a change. New positions are measured on the last forecast sent, if there is one."""

    type: Literal["portfolio"]
    id: int | str | None
    name: str
    seq: int | None
    fresh: bool
    risk: Risk | None


class StoreAnswer(Model):
    """Confirms that a portfolio was stored or deleted."""

    type: Literal["stored"]
    id: int | str | None
    name: str
    version: int
    from_seq: int | None
    """The first forecast with the change. Null if a later change has replaced it already."""
    warnings: list[str]


class StoredPortfolio(Model):
    version: int
    from_seq: int
    changed_at: datetime
    changed_by: Literal["config", "client", "split"]
    portfolio: dict[str, Any]
    """As ``store_portfolio`` takes it."""
    risk: Risk | None
    """Its main figures in the newest forecast, which may have measured an earlier version."""


class PortfolioList(Model):
    type: Literal["portfolios"]
    id: int | str | None = None
    panel: str
    seq: int
    fresh: bool
    portfolios: dict[str, StoredPortfolio]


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


class Stress(Answer):
    """The forecast, given the moves."""

    type: Literal["stress"]
    moves: dict[str, float]
    horizon: int
    distance: float
    """How unusual the moves are together, in standard deviations."""
    symbols: list[str]
    horizons: list[int]
    levels: list[float]
    last: list[float]
    returns: Returns
    portfolios: dict[str, Risk]


class TradeRisk(Answer):
    type: Literal["trade"]
    portfolio: str
    before: Risk
    after: Risk
    var_change: dict[str, list[float]]
    """After less before: by confidence level, then [horizon]. Empty if either is unmeasurable."""
    es_change: dict[str, list[float]]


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
    | LimitEvent
    | PortfolioAnswer
    | StoreAnswer
    | PortfolioList
    | Stress
    | TradeRisk
    | Scenarios
    | Analogs
    | Correlation
    | Probability
    | Correspondence,
    Field(discriminator="type"),
]

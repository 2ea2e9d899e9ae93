"""What a client may say: the query of its subscription, and its requests."""

from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError, model_validator

from craft_stream.errors import InputError
from craft_stream.protocol import limits
from craft_stream.protocol.positions import Amounts, Horizon, Portfolio, PortfolioName, Strict
from craft_stream.settings import CommaSeparated

Section = Literal["returns", "prices", "portfolios", "diagnostics", "track_record"]
Whole = Annotated[int, Field(strict=True, ge=0, lt=2**63)]
RequestId = Whole | Annotated[str, Field(max_length=64)]

MAX_BYTES_HEADER = "Craft-Max-Bytes"
"""Stands for ``max_bytes``. An earlier gateway ignores it, but would refuse the parameter."""


def explain(error: ValidationError) -> InputError:
    """The first problem in one line."""
    problem = error.errors()[0]
    place = ".".join(str(part)[:64] for part in problem["loc"])
    cause = problem["msg"].removeprefix("Value error, ")[:300]
    return InputError(f"{place}: {cause}" if place else cause)


class Selection(Strict):
    """The part of each forecast that a client wants. Empty means all."""

    symbols: Annotated[tuple[str, ...], CommaSeparated] = ()
    horizons: Annotated[tuple[int, ...], CommaSeparated] = ()
    sections: Annotated[tuple[Section, ...], CommaSeparated] = ()

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        for name, items in (("symbols", self.symbols), ("horizons", self.horizons)):
            if len(set(items)) < len(items):
                raise ValueError(f"{name}: one is named twice")
        return self

    @property
    def selection(self) -> "Selection":
        """Without the other fields of a query."""
        chosen = Selection(symbols=self.symbols, horizons=self.horizons, sections=self.sections)
        return EVERYTHING if chosen == EVERYTHING else chosen


EVERYTHING = Selection.model_construct()


class ForecastQuery(Selection):
    """The query of ``/v1/panels/NAME/forecast``. Without ``seq`` or ``time``, the newest."""

    seq: int | None = Field(None, ge=1, lt=2**63)
    time: str | None = Field(None, max_length=64)

    @model_validator(mode="after")
    def _one_forecast(self) -> Self:
        if self.seq is not None and self.time is not None:
            raise ValueError("give seq or time, not both")
        return self


class Subscription(Selection):
    """The query of ``/v1/stream``."""

    panel: str | None = None
    after: int | None = Field(None, ge=0, lt=2**63)
    epoch: str | None = None
    on_slow: Literal["close", "latest"] = "close"
    ack: bool = False
    paused: bool = False
    max_bytes: int = Field(limits.MESSAGE_BYTES, ge=limits.MESSAGE_BYTES)
    """The largest message that the client takes."""

    @property
    def resumes(self) -> bool:
        return self.after is not None or self.epoch is not None


class _Request(Strict):
    id: RequestId | None = Field(None, description="Repeated in the answer.")


class Start(_Request):
    """Begin the stream of a subscription made with ``paused=true``."""

    type: Literal["start"]


class Ack(_Request):
    """Done with this forecast: a subscription made with ``ack=true`` may have the next."""

    type: Literal["ack"]
    seq: Whole


class SetPortfolio(_Request, Portfolio):
    """Add or replace a portfolio that only this connection sees."""

    type: Literal["set_portfolio"]
    name: PortfolioName


class RemovePortfolio(_Request):
    type: Literal["remove_portfolio"]
    name: PortfolioName


class Write(_Request):
    name: PortfolioName
    version: Whole = Field(description="The stored version that this replaces; 0 if there is none.")
    write_id: str | None = Field(
        None, min_length=1, max_length=64, description="Makes it safe to send the request again."
    )


class StorePortfolio(Write, Portfolio):
    """Add or replace a portfolio for everyone. It needs the write token."""

    type: Literal["store_portfolio"]

    @property
    def portfolio(self) -> Portfolio:
        return Portfolio(**{name: getattr(self, name) for name in Portfolio.model_fields})


class DeletePortfolio(Write):
    """Remove a stored portfolio. It needs the write token."""

    type: Literal["delete_portfolio"]


class ListPortfolios(_Request):
    """The stored portfolios, or the one named."""

    type: Literal["portfolios"]
    name: PortfolioName | None = None


class Question(_Request):
    seq: Whole | None = Field(None, description="The forecast asked about. Default: the newest.")


class GetScenarios(Question):
    """Whole joint paths: seeded draws, or without ``count`` the full weighted set."""

    type: Literal["scenarios"]
    count: int | None = Field(None, strict=True, ge=1, le=limits.SCENARIOS)
    seed: Whole | None = None
    values: Literal["returns", "prices"] = "returns"
    symbols: tuple[str, ...] = ()
    horizons: tuple[Horizon, ...] = ()


class GetAnalogs(Question):
    """The past origins that weigh most in the forecast."""

    type: Literal["analogs"]
    count: int = Field(10, strict=True, ge=1, le=limits.ANALOGS)
    symbols: tuple[str, ...] = ()


class GetCorrelation(Question):
    type: Literal["correlation"]
    horizon: Horizon
    symbols: tuple[str, ...] = ()


class GetProbability(Question):
    """The chance that a symbol's return ends above or below a threshold."""

    type: Literal["probability"]
    symbol: str
    horizon: Horizon
    above: float | None = Field(None, strict=True)
    below: float | None = Field(None, strict=True)

    @model_validator(mode="after")
    def _one_threshold(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise ValueError("give either above or below")
        return self

    @property
    def threshold(self) -> float:
        return (self.below if self.above is None else self.above) or 0.0


class GetStress(Question):
    """The forecast and the portfolios' risk, if these symbols have these returns at the horizon."""

    type: Literal["stress"]
    moves: dict[str, Annotated[float, Field(strict=True)]] = Field(
        min_length=1, max_length=limits.STRESSED_SYMBOLS
    )
    horizon: Horizon = 1
    symbols: tuple[str, ...] = ()
    horizons: tuple[Horizon, ...] = ()
    portfolios: tuple[PortfolioName, ...] | None = Field(
        None, description="Default: the stored ones and this connection's."
    )


class GetTrade(Question, Amounts):
    """What adding these amounts to a portfolio would do to its risk. Nothing is changed."""

    type: Literal["trade"]
    portfolio: PortfolioName


class GetCorrespondence(Question):
    """How often each forward regime followed each backward one."""

    type: Literal["correspondence"]


Request = Annotated[
    Start
    | Ack
    | SetPortfolio
    | RemovePortfolio
    | StorePortfolio
    | DeletePortfolio
    | ListPortfolios
    | GetStress
    | GetTrade
    | GetScenarios
    | GetAnalogs
    | GetCorrelation
    | GetProbability
    | GetCorrespondence,
    Field(discriminator="type"),
]

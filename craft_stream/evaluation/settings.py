"""The settings of backtests and tuning."""

from typing import Annotated, ClassVar, Literal, get_args

from pydantic import Field

from craft_stream.settings import CommaSeparated, Settings

BaselineName = Literal[
    "garch_fhs",
    "ewma_fhs",
    "bootstrap",
    "direct_analog",
    "svd_analog",
    "var_bootstrap",
    "random_forest",
]
RivalName = Literal[
    "portfolio_garch", "portfolio_time_of_day", "time_of_day_fhs", "dcc_fhs", "calendar_fhs"
]
FamilyName = Literal["equal", "pair", "long_short", "momentum", "least_variance"]


class OriginSettings(Settings):
    title: ClassVar[str] = "What is scored"

    origins: int = Field(
        500, ge=0, description="Most forecasts to score, spread over the history. 0 scores all."
    )
    skip_bars: int = Field(
        0, ge=0, description="Bars to learn from before scoring starts, if more than the warm-up."
    )
    last_bars: int = Field(
        8000, ge=0, description="Use only this many of the newest bars. 0 uses all."
    )


class TuningOriginSettings(OriginSettings):
    """A search has no baselines to pay for, and has to tell close rivals apart."""

    origins: int = Field(2000, ge=0, description=OriginSettings.model_fields["origins"].description)


class BacktestSettings(Settings):
    title: ClassVar[str] = "Backtest"

    baselines: Annotated[tuple[BaselineName, ...], CommaSeparated] = Field(
        get_args(BaselineName), description="The models to compare with."
    )
    rivals: Annotated[tuple[RivalName, ...], CommaSeparated] = Field(
        get_args(RivalName), description="A risk desk's models, compared on every portfolio."
    )
    families: Annotated[tuple[FamilyName, ...], CommaSeparated] = Field(
        get_args(FamilyName), description="The standard portfolios to score, besides your own."
    )


class TuneSettings(Settings):
    title: ClassVar[str] = "Tuning"

    trials: int = Field(
        30, ge=2, le=10_000, description="Settings to try, the starting ones first."
    )
    objective: Literal["tail_pinball", "crps", "energy"] = Field(
        "tail_pinball", description="The loss to minimise."
    )
    holdout: float = Field(
        0.25, ge=0.05, le=0.8, description="The final share of origins, unseen by the search."
    )


class WorkerSettings(Settings):
    title: ClassVar[str] = "Workers"

    workers: int | None = Field(
        None, ge=1, le=256, description="Local processes. Default: one per core, up to 8."
    )
    scheduler: str | None = Field(None, description="Use the Dask cluster at this address instead.")

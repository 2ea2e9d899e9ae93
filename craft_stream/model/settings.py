"""The settings that shape a forecast."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from craft_stream.settings import CommaSeparated, Settings

Returns = Literal["simple", "difference"]
Level = Annotated[float, Field(gt=0, lt=1)]


class ModelSettings(Settings):
    title: ClassVar[str] = "Model"

    preset: Literal["adaptive", "paper"] = Field(
        "adaptive", description="adaptive rescales paths to today's risk; paper is canonical CRAFT."
    )
    returns: Returns = Field(
        "simple", description="Use difference for yields, spreads and prices that cross zero."
    )
    window: int = Field(10, ge=1, le=250, description="Bars in a backward or forward profile.")
    horizons: Annotated[tuple[int, ...], CommaSeparated] = Field(
        (), description="Bars ahead to forecast, as in 1,5,10. Default: every step to the window."
    )
    quantiles: Annotated[tuple[Level, ...], CommaSeparated] = Field(
        (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99),
        min_length=1,
        max_length=199,
        description="Quantile levels to publish.",
    )
    history: int = Field(2000, ge=20, le=100_000, description="Past origins kept as analogs.")
    warmup: int = Field(250, ge=1, description="Bars to see before the first forecast.")
    factors: int = Field(2, ge=1, le=6, description="SVD factors in each profile space.")
    regimes: int = Field(3, ge=1, le=8, description="Most regimes a factor.")
    min_segment: int = Field(8, ge=2, le=250, description="Shortest regime segment, in bars.")
    refit_every: int = Field(100, ge=1, description="Bars between scheduled regime refits.")
    refit_lag: int = Field(
        5, ge=0, le=100, description="Bars from a refit's start until it takes effect."
    )
    shrinkage: float = Field(1.0, ge=0, description="Pull towards the overall class shares (α).")
    min_support: int = Field(20, ge=0, description="Origins a regime key must exceed (n_min).")
    distance_weight: float = Field(1.0, ge=0, le=100, description="Weight of similarity (ρ).")
    seed: int = Field(0, ge=0, description="Seed of scenario draws.")

    @field_validator("horizons", "quantiles")
    @classmethod
    def _ascending(cls, values: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(sorted(set(values)))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not all(1 <= horizon <= self.window for horizon in self.horizons):
            raise ValueError(f"horizons must lie between 1 and the window ({self.window})")
        return self

    @property
    def forecast_horizons(self) -> tuple[int, ...]:
        return self.horizons or tuple(range(1, self.window + 1))

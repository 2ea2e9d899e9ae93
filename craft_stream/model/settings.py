"""The settings that shape a forecast."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from craft_stream.errors import InputError
from craft_stream.settings import CommaSeparated, Settings

Returns = Literal["simple", "difference"]
RankRule = Literal["fixed", "variance", "bic", "elbow", "kaiser", "strength", "hybrid"]
Validated = Literal["shrinkage", "targets", "hamming"]
Level = Annotated[float, Field(ge=1e-6, le=1 - 1e-6)]

PAPER_DEFAULTS = {"shrinkage": 1.0, "distance_weight": 1.0, "calibration_rate": 0.0}
OUTPUT_SETTINGS = frozenset({"quantiles", "seed"})
"""They choose what is read off a forecast, and change nothing that is learnt."""
MAX_CELLS = 100_000_000
"""Symbols × window × history."""


class ModelSettings(Settings):
    title: ClassVar[str] = "Model"

    preset: Literal["adaptive", "paper"] = Field(
        "adaptive",
        description="adaptive rescales paths to today's volatility; paper is canonical CRAFT.",
    )
    returns: Returns = Field(
        "simple", description="Use difference for yields, spreads and prices that cross zero."
    )
    universe: Literal["fixed", "open"] = Field(
        "fixed", description="fixed waits for every symbol; open lets symbols list, end and change."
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
    factors: int = Field(2, ge=1, le=8, description="SVD factors in each profile space.")
    regimes: int = Field(3, ge=1, le=8, description="Most regimes per factor.")
    min_segment: int = Field(8, ge=2, le=250, description="Shortest regime segment, in bars.")
    refit_every: int = Field(100, ge=1, description="Bars between scheduled regime refits.")
    refit_lag: int = Field(
        5, ge=0, le=100, description="Bars from a refit's start until it takes effect."
    )
    shrinkage: float = Field(
        20.0, ge=0, le=1e9, description="Pull towards the overall class shares, α (paper: 1)."
    )
    min_support: int = Field(20, ge=0, description="Origins a regime key must exceed, n_min.")
    regime_weight: float = Field(1.0, ge=0, le=100, description="Weight of regime compatibility.")
    distance_weight: float = Field(
        1.0, ge=0, le=100, description="Weight of similarity to today's profile, ρ."
    )
    calibration_rate: float = Field(
        1.0, ge=0, le=10, description="Speed of the conformal correction; 0 is off (paper: 0)."
    )
    volume_exponent: float = Field(
        0.0, ge=-5, le=5, description="Tilt analogs by their volume to this power, γ."
    )
    tail_penalty: float = Field(0.0, ge=0, le=100, description="Damp extreme analogs, λ.")
    rank_rule: RankRule = Field(
        "fixed", description="Keep all the factors, or let a rule choose at most that many."
    )
    forward_factors: int | None = Field(
        None, ge=1, le=8, description="Factors in the forward space, if not the same."
    )
    segmentation: Literal["pelt", "binary"] = Field("pelt", description="Change-point search.")
    validated: Annotated[tuple[Validated, ...], CommaSeparated] = Field(
        (), description="What validation chooses at each refit: shrinkage, targets, hamming."
    )
    joint_targets: bool = Field(
        False, description="Model the forward labels jointly where support allows."
    )
    seed: int = Field(0, ge=0, description="Seed of scenario draws.")

    @model_validator(mode="before")
    @classmethod
    def _preset_defaults(cls, values: Any) -> Any:
        is_paper = isinstance(values, dict) and values.get("preset") == "paper"
        return PAPER_DEFAULTS | values if is_paper else values

    @field_validator("horizons", "quantiles", "validated")
    @classmethod
    def _ascending(cls, values: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(sorted(set(values)))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not all(1 <= horizon <= self.window for horizon in self.horizons):
            raise ValueError(f"horizons must lie between 1 and the window ({self.window})")
        if self.universe == "open" and not self.adaptive:
            raise ValueError("--universe open needs the adaptive preset; leave out --preset paper")
        if self.history < 2 * self.min_segment:
            raise ValueError(f"history must be at least twice min_segment ({self.min_segment})")
        least = 2 * self.window + max(2 * self.min_segment, 10) + self.refit_lag
        if self.warmup < least:
            raise ValueError(
                f"warmup must be at least {least} bars for this window, min_segment and refit_lag"
            )
        return self

    def check_size(self, n_symbols: int) -> None:
        if n_symbols * self.window * self.history > MAX_CELLS:
            raise InputError(
                f"the panel is too large: {n_symbols:,} symbols × window {self.window} × history "
                f"{self.history:,} may be at most {MAX_CELLS:,}, which takes about 3 GB; lower "
                "--history or --window, or use fewer symbols"
            )

    @property
    def adaptive(self) -> bool:
        return self.preset == "adaptive"

    @property
    def differences(self) -> bool:
        return self.returns == "difference"

    @property
    def forecast_horizons(self) -> tuple[int, ...]:
        return self.horizons or tuple(range(1, self.window + 1))

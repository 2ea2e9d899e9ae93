"""Portfolios as a config file or a client states them."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from craft_stream.errors import InputError
from craft_stream.settings import ConfigOnly, Settings

EQUAL = "equal"
"""The name of the equal-weight portfolio, which every forecast carries."""

PortfolioName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.\-]{1,64}$")]
Amount = Annotated[float, Field(strict=True, ge=-1e18, le=1e18)]
Horizon = Annotated[int, Field(strict=True, ge=1)]
Confidence = Annotated[float, Field(ge=0.5, le=0.999999)]


def check_known(kind: str, asked: Sequence[object], known: Sequence[object]) -> None:
    """Refuse a symbol or horizon that the panel does not have."""
    have = set(known)
    for item in asked:
        if item not in have:
            shown = ", ".join(map(str, known[:20])) + (", ..." if len(known) > 20 else "")
            raise InputError(f"unknown {kind} {repr(item)[:80]}; the panel has {shown}")


class Portfolio(BaseModel):
    """Positions by symbol. Negative amounts are short, and symbols left out are flat."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    weights: dict[str, Amount] | None = Field(
        None, description="Shares of capital; P&L is then a share of capital too."
    )
    quantities: dict[str, Amount] | None = Field(
        None, description="Units held; P&L is then in the currency of the prices."
    )
    levels: tuple[Confidence, ...] = Field(
        (0.95, 0.975, 0.99), min_length=1, max_length=8, description="Levels of VaR and ES."
    )
    horizons: tuple[Horizon, ...] = Field(
        (), max_length=250, description="Bars ahead. Default: all the panel's horizons."
    )

    @field_validator("levels", "horizons")
    @classmethod
    def _ascending(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(values)))

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.weights is None) == (self.quantities is None):
            raise ValueError("give either weights or quantities")
        return self

    @property
    def kind(self) -> Literal["weights", "quantities"]:
        return "quantities" if self.weights is None else "weights"

    @property
    def positions(self) -> dict[str, float]:
        return self.weights or self.quantities or {}

    def check(self, name: str, symbols: Sequence[str], horizons: Sequence[int]) -> None:
        try:
            check_known("symbol", list(self.positions), symbols)
            check_known("horizon", self.horizons, horizons)
        except InputError as error:
            raise InputError(f"portfolio {name!r}: {error}") from None


class PortfolioSettings(Settings):
    title: ClassVar[str] = "Portfolios"

    portfolios: Annotated[dict[PortfolioName, Portfolio], ConfigOnly] = Field(
        default_factory=dict,
        max_length=32,
        description="Named portfolios, measured in every forecast: a [portfolios.NAME] table each.",
    )

    @field_validator("portfolios")
    @classmethod
    def _leaves_equal_alone(cls, portfolios: dict[str, Portfolio]) -> dict[str, Portfolio]:
        if EQUAL in portfolios:
            raise ValueError(f"the name {EQUAL!r} is taken by the equal-weight portfolio")
        return portfolios

    def check(self, symbols: Sequence[str], horizons: Sequence[int]) -> None:
        """Refuse a portfolio that the panel cannot measure."""
        for name, portfolio in self.portfolios.items():
            portfolio.check(name, symbols, horizons)

"""Portfolios as a config file or a client states them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from craft_stream.errors import InputError
from craft_stream.market.instruments import Currency, Instrument, Instruments
from craft_stream.protocol import limits
from craft_stream.settings import ConfigOnly, Settings

if TYPE_CHECKING:
    from craft_stream.risk.valuation import Quotes, Valuation

EQUAL = "equal"
"""The name of the equal-weight portfolio, which every forecast carries."""
_DEFAULT_LEVELS = {"var": 0.99, "es": 0.975}

PortfolioName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.\-]{1,64}$")]
Amount = Annotated[float, Field(strict=True, ge=-1e18, le=1e18)]
Loss = Annotated[float, Field(strict=True, ge=1e-12, le=1e30)]
Horizon = Annotated[int, Field(strict=True, ge=1)]
Confidence = Annotated[float, Field(ge=0.5, le=0.999999)]
Measure = Literal["var", "es"]


def check_known(kind: str, asked: Sequence[object], known: Sequence[object]) -> None:
    """Refuse a symbol or horizon that the panel does not have."""
    have = set(known)
    for item in asked:
        if item not in have:
            shown = ", ".join(map(str, known[:20])) + (", ..." if len(known) > 20 else "")
            raise InputError(f"unknown {kind} {repr(item)[:80]}; the panel has {shown}")


def check_name(name: str) -> None:
    if name == EQUAL:
        raise InputError(f"the name {EQUAL!r} is taken by the equal-weight portfolio")


class Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Limit(Strict):
    """The most that a VaR or an ES may be, in the units of the portfolio's P&L."""

    var: Loss | None = None
    es: Loss | None = None
    level: Confidence | None = Field(None, description="Default: 0.99 for VaR, 0.975 for ES.")
    horizon: Horizon | None = Field(None, description="Default: the portfolio's first.")

    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        if (self.var is None) == (self.es is None):
            raise ValueError("give a limit either var or es")
        return self

    @property
    def measure(self) -> Measure:
        return "es" if self.var is None else "var"

    @property
    def amount(self) -> float:
        return self.var or self.es or 0.0

    @property
    def confidence(self) -> float:
        return self.level or _DEFAULT_LEVELS[self.measure]


class Amounts(Strict):
    """Positions by symbol. Negative amounts are short, and symbols left out are flat."""

    weights: dict[str, Amount] | None = Field(
        None, description="Shares of capital; P&L is then a share of capital too."
    )
    quantities: dict[str, Amount] | None = Field(None, description="Units held; P&L is then money.")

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


class Portfolio(Amounts):
    """Positions, and how their risk is to be measured."""

    levels: tuple[Confidence, ...] = Field(
        (0.95, 0.975, 0.99), min_length=1, max_length=8, description="Levels of VaR and ES."
    )
    horizons: tuple[Horizon, ...] = Field(
        (), max_length=250, description="Bars ahead. Default: all the panel's horizons."
    )
    currency: Currency | None = Field(
        None, description="Convert P&L to this, at each path's own rates. Default: no conversion."
    )
    instruments: dict[str, Instrument] = Field(
        {}, description="Entries that replace the panel's, for this portfolio alone."
    )
    limits: tuple[Limit, ...] = Field((), max_length=8)
    max_stale_bars: int = Field(
        2, strict=True, ge=0, description="It is stale once a price is missing for longer."
    )

    @field_validator("levels", "horizons")
    @classmethod
    def _ascending(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(values)))

    def valuation(self, quotes: "Quotes", instruments: Instruments) -> "Valuation":
        """``instruments`` are the panel's."""
        from craft_stream.risk.valuation import Valuation  # `--help` should not wait for numpy

        return Valuation(
            quotes,
            {symbol: amount for symbol, amount in self.positions.items() if amount},
            in_quantities=self.kind == "quantities",
            currency=self.currency,
            instruments={**instruments, **self.instruments} if self.instruments else instruments,
        )

    def check(
        self,
        name: str,
        symbols: Sequence[str],
        horizons: Sequence[int],
        instruments: Instruments,
        is_open: bool = False,
    ) -> tuple[str, ...]:
        """Refuse what a panel with these axes could never measure. Returns any warnings.

        A panel that ``is_open`` may yet be given a symbol that it lacks.
        """
        import numpy as np

        from craft_stream.risk.valuation import Quotes

        of_limits = [limit.horizon for limit in self.limits if limit.horizon]
        warnings = []
        if is_open and (absent := sorted(self.positions.keys() - set(symbols))):
            symbols = [*symbols, *absent]
            shown = ", ".join(repr(one)[:80] for one in absent[:20]) + ", ..." * (len(absent) > 20)
            warnings.append(f"the panel lacks {shown}, without which it cannot be measured")
        any_prices = Quotes(tuple(symbols), np.ones(len(symbols)), False, [0] * len(symbols), ())
        try:
            check_known("symbol", list(self.positions), symbols)
            check_known("horizon", [*self.horizons, *of_limits], horizons)
            return (*warnings, *self.valuation(any_prices, instruments).warnings)
        except InputError as error:
            raise InputError(f"portfolio {name!r}: {error}") from None


class PortfolioSettings(Settings):
    title: ClassVar[str] = "Portfolios"

    portfolios: Annotated[dict[PortfolioName, Portfolio], ConfigOnly] = Field(
        default_factory=dict,
        max_length=limits.STORED_PORTFOLIOS,
        description="Named portfolios, measured in every forecast: a [portfolios.NAME] table each.",
    )
    instruments: Annotated[dict[str, Instrument], ConfigOnly] = Field(
        default_factory=dict,
        description="A symbol's currency and multiplier: an [instruments.SYMBOL] table each.",
    )

    @field_validator("portfolios")
    @classmethod
    def _leaves_equal_alone(cls, portfolios: dict[str, Portfolio]) -> dict[str, Portfolio]:
        for name in portfolios:
            check_name(name)
        return portfolios

    def check(
        self, symbols: Sequence[str], horizons: Sequence[int], is_open: bool = False
    ) -> list[str]:
        """Refuse a portfolio that the panel cannot measure. Returns any warnings."""
        return [
            f"portfolio {name!r}: {warning}"
            for name, portfolio in self.portfolios.items()
            for warning in portfolio.check(name, symbols, horizons, self.instruments, is_open)
        ]

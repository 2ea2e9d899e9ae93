"""What a worker is asked to run, and how that panel's forecasts are encoded."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from craft_stream.clock import SYSTEM_CLOCK, Clock
from craft_stream.model.engine import MODEL_VERSION
from craft_stream.model.forecast import Forecast
from craft_stream.model.settings import ModelSettings
from craft_stream.portfolios.monitor import Measurement
from craft_stream.protocol.encoding import encode_forecast
from craft_stream.protocol.messages import Source
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.store.meta import fingerprint
from craft_stream.store.settings import KEPT_FORECAST_BYTES

REPLAY = "replay"
"""The ``source`` of a panel that is fed from files."""


@dataclass(frozen=True)
class PanelSpec:
    name: str
    symbols: tuple[str, ...]
    model: ModelSettings
    source: str
    """What feeds it, such as a venue's name. A stored panel takes no other source."""
    bar_size: int | None
    timed: bool = True
    portfolios: PortfolioSettings | None = None
    """Those of the config, which only seed the stored ones."""
    grace: int = 0
    keep_forecasts: int = 1000
    keep_bytes: int | None = KEPT_FORECAST_BYTES

    @property
    def is_open(self) -> bool:
        return self.model.universe == "open"

    def check_portfolios(self) -> list[str]:
        """Refuse one of the config's that the panel can never measure. Returns any warnings."""
        if not self.portfolios:
            return []
        return self.portfolios.check(self.symbols, self.model.forecast_horizons, self.is_open)

    def forecast_source(self, backfill: bool) -> Source:
        if self.source == REPLAY:
            return "replay"
        return "backfill" if backfill else "live"

    def encode(
        self,
        forecast: Forecast,
        measurement: Measurement | None = None,
        backfill: bool = False,
        clock: Clock = SYSTEM_CLOCK,
    ) -> bytes:
        return encode_forecast(
            forecast,
            self.name,
            *(measurement or ()),
            model=self._model_stamp,
            source=self.forecast_source(backfill),
            bar_size=self.bar_size,
            grace=self.grace,
            clock=clock,
        )

    @cached_property
    def _model_stamp(self) -> dict[str, Any]:
        return {"version": MODEL_VERSION, "settings_hash": fingerprint(self.model)}

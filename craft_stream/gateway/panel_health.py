"""What clients are told about a panel: its state, and whether its forecast is fresh."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

from craft_stream.clock import Clock
from craft_stream.market.times import format_duration, format_time, from_datetime
from craft_stream.protocol.encoding import limit_messages
from craft_stream.protocol.freshness import freshness_of
from craft_stream.protocol.positions import check_known
from craft_stream.protocol.requests import Selection
from craft_stream.store.worker_report import PanelStatus

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast
    from craft_stream.model.settings import ModelSettings

_NOT_FORECASTING = ("stale", "feed_down", "ended")


@dataclass(eq=False)
class CommittedForecast:
    """``forecast``, the whole distribution, is there if this process made it a moment ago."""

    seq: int
    payload: bytes
    forecast: "Forecast | None" = None

    @cached_property
    def freshness(self) -> dict[str, Any]:
        return freshness_of(self.payload)

    @cached_property
    def limit_events(self) -> list[bytes]:
        return limit_messages(self.payload)

    @cached_property
    def expires(self) -> int | None:
        moment = self.freshness["expires_at"]
        return from_datetime(datetime.fromisoformat(moment)) if moment else None


@dataclass(frozen=True)
class PanelHealth:
    """The last reading of a panel's status from Redis."""

    panel: str
    clock: Clock
    status: PanelStatus | None = None
    read_error: str = field(default="", kw_only=True)
    """Why the last attempt to read it failed; ``status`` is then an earlier reading."""

    @property
    def seq(self) -> int:
        return self.status.position.seq if self.status else 0

    @property
    def epoch(self) -> str | None:
        return self.status.definition.epoch if self.status else None

    @property
    def symbols(self) -> tuple[str, ...]:
        """The panel's. In an open universe, a forecast may have fewer."""
        return self.status.definition.symbols if self.status else ()

    @cached_property
    def model(self) -> "ModelSettings | None":
        return self.status.definition.model_settings() if self.status else None

    @property
    def horizons(self) -> tuple[int, ...]:
        return self.model.forecast_horizons if self.model else ()

    @property
    def is_open(self) -> bool:
        return self.model is not None and self.model.universe == "open"

    def check(self, selection: Selection, looks_back: bool) -> None:
        """Refuse symbols and horizons that the panel, if it is known yet, does not have.

        A client that ``looks_back`` may name a symbol that has since left an open universe.
        """
        if self.status:
            if not (looks_back and self.is_open):
                check_known("symbol", selection.symbols, self.symbols)
            check_known("horizon", selection.horizons, self.horizons)

    def state(self, newest: CommittedForecast | None) -> tuple[str, str]:
        """The state and detail that the worker reported, unless there is reason to doubt them."""
        if self.read_error:
            return "stale", self.read_error
        # A forecast committed since the reading is more recent evidence than the reading is.
        newer_source = newest.freshness["source"] if newest and newest.seq > self.seq else None
        if newer_source and not (self.status and self.status.alive):
            if newer_source != "backfill":
                return "live", ""
            return ("stale", "catching up on missed bars") if self.seq else ("warming_up", "")
        if self.status is None:
            return "warming_up", "waiting for the first bar"
        report = self.status.report
        if self.status.is_abandoned:
            return "stale", "no worker is running this panel"
        if self.status.alive and report.blocked:
            return "stale", report.blocked
        if report.state == "warming_up" and newer_source in ("live", "replay"):
            return "live", ""
        if report.state == "live" and newest and self._has_expired(newest):
            return "stale", "the next bar is overdue"
        return report.state, report.detail

    def _has_expired(self, forecast: CommittedForecast) -> bool:
        return forecast.expires is not None and forecast.expires <= self.clock.now()

    def is_stopped(self, newest: CommittedForecast | None) -> bool:
        return self.state(newest)[0] in _NOT_FORECASTING

    def is_fresh(self, entry: CommittedForecast, newest: CommittedForecast | None) -> bool:
        """Live, unexpired, not superseded, and from a panel that is still forecasting."""
        if self.read_error or entry.expires is None or self._has_expired(entry):
            return False
        if entry.seq < max(self.seq, newest.seq if newest else 0):
            return False
        return entry.seq > self.seq or not self.is_stopped(entry)

    def message(self, newest: CommittedForecast | None) -> dict[str, Any]:
        state, detail = self.state(newest)
        is_fresh = bool(newest and self.is_fresh(newest, newest))
        status = self.status
        bar_size = status.definition.bar_size if status else None
        waiting = status.report.bars_until_forecast if status else None
        return {
            "panel": self.panel,
            "state": state,
            "detail": detail,
            "seq": max(self.seq, newest.seq if newest else 0),
            "epoch": self.epoch,
            "fresh": is_fresh and state not in _NOT_FORECASTING,
            "source": newest.freshness["source"] if newest else None,
            "bar": format_duration(bar_size) if bar_size else None,
            "bars_until_forecast": 0 if newest else waiting,
            "sent_at": format_time(self.clock.now()),
        }

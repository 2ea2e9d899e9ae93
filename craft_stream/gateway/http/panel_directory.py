"""A look at every panel in Redis, for the list of panels, the metrics and readiness."""

import asyncio
from dataclasses import dataclass, field
from typing import Any

from craft_stream.errors import InputError
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.outline import outline
from craft_stream.gateway.panel_health import CommittedForecast, PanelHealth
from craft_stream.protocol.encoding import encode

_BY_SYMBOL = ("symbols", "weights", "quantities", "exposures", "contributions")
_FLAGGED = {kind: kind for kind in ("stale", "flat", "young", "left_out")} | {
    "suspected_split": "suspected_splits"
}
_READ_AT_ONCE = 16
_REUSE_FACTOR = 10
"""A reading of more panels than that is reused for this many times as long as it took,"""
_LONGEST_REUSE_SECONDS = 5.0
"""but for no longer than this after its end."""


@dataclass(frozen=True)
class PanelSummary:
    health: PanelHealth
    newest: CommittedForecast | None = None
    """The newest forecast, cut down to its freshness."""
    track_record: dict[str, Any] | None = None
    portfolios: dict[str, Any] = field(default_factory=dict)
    """The named ones in the newest forecast, without their largest arrays."""
    symbol_counts: dict[str, int] = field(default_factory=dict)
    """How many the newest forecast has, and how many of them it flags or leaves out."""

    def message(self) -> dict[str, Any]:
        axes = {"symbols": self.health.symbols, "horizons": self.health.horizons}
        return self.health.message(self.newest) | axes


class PanelDirectory:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._reading = asyncio.Lock()
        self._summaries: list[PanelSummary] = []
        self._reuse_until = 0.0

    async def panels(self) -> list[PanelSummary]:
        """A reading of many panels is reused for a while, so that polling cannot swamp Redis."""
        async with self._reading:
            started = self._hub.clock.monotonic()
            if started >= self._reuse_until:
                self._summaries = await self._read_all()
                if len(self._summaries) > _READ_AT_ONCE:
                    spent = self._hub.clock.monotonic() - started
                    lasts = min(_REUSE_FACTOR * spent, spent + _LONGEST_REUSE_SECONDS)
                    self._reuse_until = started + lasts
            return self._summaries

    async def why_not_ready(self) -> str:
        """Why a local panel is not being committed. It names none, since anyone may ask."""
        statuses = await asyncio.gather(*map(self._hub.reader.status, self._hub.local_panels))
        for status in filter(None, statuses):
            if status.alive and status.report.blocked:
                return "Redis refuses a panel's commits"
            if status.is_abandoned:
                return "a panel has no worker"
        return ""

    async def _read_all(self) -> list[PanelSummary]:
        names = await self._hub.panel_names()
        summaries: list[PanelSummary] = []
        for first in range(0, len(names), _READ_AT_ONCE):
            batch = names[first : first + _READ_AT_ONCE]
            summaries += await asyncio.gather(*map(self._read, batch))
        return summaries

    async def _read(self, panel: str) -> PanelSummary:
        try:
            health = await self._hub.read_health(panel)
            newest = await self._hub.newest(panel)
        except InputError as error:  # one damaged panel must not hide the others
            return PanelSummary(PanelHealth(panel, self._hub.clock, read_error=str(error)))
        if newest is None:
            return PanelSummary(health)
        message = outline(newest.payload)
        stub = encode({"seq": newest.seq, "freshness": message["freshness"]})
        portfolios = {
            name: {key: value for key, value in risk.items() if key not in _BY_SYMBOL}
            for name, risk in message["portfolios"].items()
            if "version" in risk
        }
        cut_down = CommittedForecast(newest.seq, stub)
        counts = {kind: len(message["quality"].get(key, ())) for kind, key in _FLAGGED.items()}
        counts["forecast"] = len(message["symbols"])
        return PanelSummary(health, cut_down, message["track_record"], portfolios, counts)

"""Telling subscribers and the log what a live panel's feed is doing."""

import logging
from collections.abc import Sequence

from craft_stream.market.times import MINUTE, SECOND, format_duration, format_time
from craft_stream.market.watermark import NEVER
from craft_stream.protocol.messages import PanelState
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.worker.pipeline import BarSink

CONNECTING = "connecting"

logger = logging.getLogger(__name__)


class FeedStatus:
    def __init__(self, plan: PanelPlan, sink: BarSink) -> None:
        self._plan = plan
        self._sink = sink
        self._state: PanelState | None = None
        self._detail = ""
        self._logged_tenth = -1
        self._warnings: dict[str, str] = {}

    def warn(self, topic: str, text: str) -> None:
        """Logged once, and part of the status until the topic's text is empty."""
        if text and text != self._warnings.get(topic):
            logger.warning("%s: %s.", self._plan.name, text)
        self._warnings[topic] = text

    async def report(
        self,
        now: int,
        *,
        down: str | None = None,
        last_trade: int = NEVER,
        doubt: str = "",
        remarks: Sequence[str] = (),
    ) -> None:
        """``down`` is why the feed is down, and ``doubt`` why its prices may be out of date."""
        if (newest := self._sink.last_time) is not None:
            self.warn("events", self._sink.inputs.calendars.run_out(newest) or "")
        remarks = [*remarks, *self._warnings.values()]
        options = self._plan.options
        hours = self._plan.grid.hours
        silence = now - last_trade if last_trade != NEVER else 0
        if hours and (opens := hours.next_open(now)) > now:
            await self.set("market_shut", f"{hours.name} opens at {format_time(opens)}")
        elif down == CONNECTING and self._sink.bars_until_forecast:
            await self.set("warming_up", down)
        elif down is not None:
            await self.set("feed_down", down)
        elif silence > max(options.feed.feed_timeout, 2 * self._plan.bar_size):
            is_shut = not hours and silence > options.read.max_silence
            since = f"no trades since {format_time(last_trade - last_trade % SECOND)}"
            await self.set("market_shut" if is_shut else "stale", _joined(since, *remarks))
        elif doubt:
            await self.set("stale", _joined(doubt, *remarks))
        else:
            await self.set("live", _joined(self._warm_up_left(), *remarks))

    async def catching_up(self, detail: str) -> None:
        """The panel is taking in its past. One that has forecast before is not warming up."""
        await self.set("warming_up" if self._sink.bars_until_forecast else "stale", detail)

    async def set(self, state: PanelState, detail: str) -> None:
        if (state, detail) == (self._state, self._detail):
            return
        is_news = state != self._state or self._detail == CONNECTING
        is_warming_up = state == "live" and self._sink.bars_until_forecast
        if is_news and state != "feed_down" and not is_warming_up:
            text = ": ".join(filter(None, [state.replace("_", " "), detail]))
            logger.info("%s: %s.", self._plan.name, text)
        self._state = state
        self._detail = detail
        await self._sink.report(state, detail)

    def _warm_up_left(self) -> str:
        """How long the warm-up has to go. Also logged, at each tenth of the way."""
        left = self._sink.bars_until_forecast
        if not left:
            return ""
        wait = left * self._plan.bar_size
        unit = MINUTE if wait > 2 * MINUTE else SECOND
        text = (
            f"{left:,} more bars until the first forecast, about "
            f"{format_duration(-(-wait // unit) * unit)} of trading"
        )
        if (tenth := 10 * left // self._plan.options.model.warmup) != self._logged_tenth:
            hint = " (--history-file can spare the wait)" if self._logged_tenth < 0 else ""
            logger.info("%s: warming up: %s%s.", self._plan.name, text, hint)
            self._logged_tenth = tenth
        return text


def _joined(*remarks: str) -> str:
    return "; ".join(filter(None, remarks))

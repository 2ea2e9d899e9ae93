"""Keeps a live panel's calendars up to date, from its files and from its venue."""

import asyncio
import logging
from collections.abc import Iterable

from craft_stream.clock import Clock
from craft_stream.errors import InputError, ServiceError
from craft_stream.files.schedules.bar_timing import BarTiming
from craft_stream.market.actions import Action, ActionCalendar
from craft_stream.market.feed import MALFORMED, RequestRefusedError, TryAgainError
from craft_stream.market.times import DAY, HOUR
from craft_stream.model.calendars import Calendars
from craft_stream.sources.live.feed_status import FeedStatus
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.venue import Venue
from craft_stream.worker.bar_inputs import BarInputs

REFRESH_SECONDS = 900.0
RETRY_SECONDS = 60.0
_PATIENCE_SECONDS = 20.0
_REFRESHED = 10 * DAY
"""Older actions are fetched only once."""

logger = logging.getLogger(__name__)


class LiveCalendars:
    def __init__(self, plan: PanelPlan, venue: Venue, status: FeedStatus, clock: Clock) -> None:
        self._plan = plan
        self._venue = venue
        self._status = status
        self._timing = BarTiming.of(plan.bar_size, plan.grid.end_of(clock.now()), plan.options.read)
        self._from_files = Calendars()
        self._from_venue: set[Action] | None = None
        self._last_time: int | None = None
        self._has_failed = False
        # A split cannot be applied to differences, so those keep the venue's adjusted candles.
        self._asks_venue = bool(plan.feed.rest_url) and not plan.options.model.differences

    async def load(self, last_time: int | None) -> None:
        """``last_time`` is that of the panel's newest bar."""
        await asyncio.to_thread(self._place_schedule)
        self._last_time = last_time
        assumed = self._venue.clock.now()
        await self._ask_venue()
        if abs(self._venue.clock.now() - assumed) > DAY:  # the reply showed the venue's own time
            self._from_venue = None
            await self._ask_venue()

    def current(self) -> Calendars:
        """Where the file and the venue both have an action for a day, the file's counts."""
        if self._from_venue is None:
            return self._from_files
        written = self._from_files.actions.actions if self._from_files.actions else []
        days = set(map(_symbol_and_day, written))
        fetched = (one for one in self._from_venue if _symbol_and_day(one) not in days)
        return self._from_files.with_actions(ActionCalendar([*written, *fetched]))

    async def follow_files(self, inputs: BarInputs) -> None:
        files = self._plan.schedule_files
        while files.events or files.actions:
            await files.wait_for_change()
            try:
                await asyncio.to_thread(files.read)
                await asyncio.to_thread(self._place_schedule)
            except InputError as error:
                self._status.warn("files", f"the last good calendars stay in use, since {error}")
                continue
            self._status.warn("files", "")
            inputs.calendars = self.current()
            logger.info("%s: the events and actions have been read again.", self._plan.name)

    async def follow_venue(self, inputs: BarInputs) -> None:
        while self._asks_venue:
            await asyncio.sleep(RETRY_SECONDS if self._has_failed else REFRESH_SECONDS)
            known = self._from_venue
            await self._ask_venue()
            if self._from_venue != known:
                inputs.calendars = self.current()

    def _place_schedule(self) -> None:
        plan = self._plan
        self._from_files, warnings = plan.schedule_files.schedule.calendars(
            plan.spec.symbols, self._timing, plan.options.model
        )
        for warning in warnings:
            logger.warning("%s: %s.", plan.name, warning)

    async def _ask_venue(self) -> None:
        if not self._asks_venue:
            return
        plan, now = self._plan, self._venue.clock.now()
        start = now - _REFRESHED
        if self._from_venue is None:
            start = min(start - plan.library_span, self._last_time or now)
        get = self._venue.rest.getter("", _PATIENCE_SECONDS)
        try:
            fetched = await plan.feed.actions(get, plan.venue_symbols, max(start, 0), now)
        except NotImplementedError:
            self._asks_venue = False
            return
        except (TryAgainError, RequestRefusedError, InputError, ServiceError, *MALFORMED) as error:
            self._has_failed = True
            cause = "a reply is malformed" if isinstance(error, MALFORMED) else error
            self._status.warn("venue", f"the venue's corporate actions cannot be had ({cause})")
            return
        self._has_failed = False
        self._status.warn("venue", "")
        older = {one for one in self._from_venue or () if one.time < start}
        self._from_venue = older | self._in_own_spelling(fetched)

    def _in_own_spelling(self, actions: Iterable[Action]) -> set[Action]:
        own = dict(zip(self._plan.venue_symbols, self._plan.spec.symbols, strict=True))
        return {one._replace(symbol=own[one.symbol]) for one in actions if one.symbol in own}


def _symbol_and_day(action: Action) -> tuple[str, int]:
    """A date starts within twelve hours of its midnight in UTC."""
    return action.symbol, (action.time + 12 * HOUR) // DAY

"""The venue's time, which is the one that bars go by."""

import logging
from collections import deque
from contextlib import suppress
from email.utils import parsedate_to_datetime
from statistics import median_low

from craft_stream.clock import Clock
from craft_stream.market.times import MINUTE, SECOND, from_datetime

NOTICEABLE_SKEW = 5 * SECOND
SAMPLES = 15
_ENOUGH_SAMPLES = 3

logger = logging.getLogger(__name__)


class VenueClock:
    """Runs on from the stamps in the stream, so a wrong local clock does no harm.

    It counts with the monotonic clock, which stands still while the machine sleeps. So when the
    local clock or the venue's HTTP date jumps ahead, the stamps are forgotten.
    """

    def __init__(self, name: str, local: Clock, delay: int) -> None:
        self._name = name
        self._local = local
        self._delay = delay
        self._offsets: deque[int] = deque(maxlen=SAMPLES)
        """Like all offsets here, from the monotonic clock."""
        self._date_offset: int | None = None
        self._local_offset = local.now() - self._elapsed()
        self._jump = 0
        self._has_ever_jumped = False
        self._is_reported = False

    @property
    def is_set(self) -> bool:
        """Whether the stream has had a stamp yet."""
        self._look_for_jump()
        return bool(self._offsets)

    @property
    def is_guess(self) -> bool:
        """The local clock has jumped, and nothing from the venue has borne it out."""
        return not self.is_set and self._has_ever_jumped and self._date_offset is None

    def observe(self, stamp: int) -> None:
        if not self._jump:
            self._offsets.append(stamp - self._elapsed())

    def observe_date(self, header: str) -> None:
        """An HTTP date, which serves until the stream has a stamp."""
        with suppress(ValueError):
            offset = from_datetime(parsedate_to_datetime(header)) - self._elapsed()
            if self.is_set and self._date_offset is not None:
                expected = max(self._date_offset, max(self._offsets) + self._delay)
                if offset > expected + MINUTE:
                    self._forget_stamps(offset - expected)
            self._date_offset = offset

    def take_jump(self) -> str:
        """Says, once, that time has jumped. Stamps count again from then: use a new connection."""
        self._look_for_jump()
        jump, self._jump = self._jump, 0
        if not jump:
            return ""
        return f"time jumped by {jump / SECOND:,.0f} s, as it does when the machine has slept"

    def now(self) -> int:
        self._look_for_jump()
        elapsed = self._elapsed()
        offset = self._local_offset if self._date_offset is None else self._date_offset
        rough = elapsed + offset - self._delay
        if not self._offsets:
            return rough
        estimate = elapsed + median_low(self._offsets)
        return estimate if len(self._offsets) > 1 else min(estimate, rough + MINUTE)

    def skew_warning(self) -> str:
        """Empty unless the local clock is noticeably off. Logs when it starts to be."""
        skew = self._local.now() - self._delay - self.now()
        if len(self._offsets) < _ENOUGH_SAMPLES or abs(skew) < NOTICEABLE_SKEW / 2:
            self._is_reported = False
        elif abs(skew) > NOTICEABLE_SKEW or self._is_reported:
            text = f"the local clock is {abs(skew) / SECOND:,.0f} s " + (
                "ahead of the feed, or the feed is that late" if skew > 0 else "behind the feed"
            )
            if not self._is_reported:
                logger.warning("%s: %s. Bars follow the feed's time.", self._name, text)
            self._is_reported = True
            return text
        return ""

    def _look_for_jump(self) -> None:
        offset = self._local.now() - self._elapsed()
        if offset - self._local_offset > NOTICEABLE_SKEW:
            self._forget_stamps(offset - self._local_offset)
            self._date_offset = None
        self._local_offset = offset

    def _forget_stamps(self, jump: int) -> None:
        self._offsets.clear()
        self._jump = jump
        self._has_ever_jumped = True

    def _elapsed(self) -> int:
        return round(self._local.monotonic() * SECOND)

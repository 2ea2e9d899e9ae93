"""The venue's time, which is the one that bars go by."""

import logging
from collections import deque
from statistics import median_low

from craft_stream.clock import Clock
from craft_stream.market.times import MINUTE, SECOND

NOTICEABLE_SKEW = 5 * SECOND
SAMPLES = 15
_ENOUGH_SAMPLES = 3

logger = logging.getLogger(__name__)


class VenueClock:
    """Runs on from the stamps in the stream, so a wrong or jumping local clock does no harm."""

    def __init__(self, name: str, local: Clock) -> None:
        self._name = name
        self._local = local
        self._offsets: deque[int] = deque(maxlen=SAMPLES)
        self._rough_offset: int | None = None
        self._is_reported = False

    @property
    def is_set(self) -> bool:
        """Whether the stream has had a stamp yet."""
        return bool(self._offsets)

    def observe(self, stamp: int) -> None:
        self._offsets.append(stamp - self._elapsed())

    def observe_roughly(self, stamp: int) -> None:
        """An HTTP date, which serves until the stream has a stamp."""
        self._rough_offset = stamp - self._elapsed()

    def now(self) -> int:
        elapsed = self._elapsed()
        rough = self._local.now() if self._rough_offset is None else elapsed + self._rough_offset
        if not self._offsets:
            return rough
        estimate = elapsed + median_low(self._offsets)
        return estimate if len(self._offsets) > 1 else min(estimate, rough + MINUTE)

    def skew_warning(self) -> str:
        """Empty unless the local clock is noticeably off. Logs when it starts to be."""
        skew = self._local.now() - self.now()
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

    def _elapsed(self) -> int:
        return round(self._local.monotonic() * SECOND)

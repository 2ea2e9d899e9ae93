"""What the panels of one venue share."""

from craft_stream.market.feed import Feed
from craft_stream.sources.live.rest import Rest
from craft_stream.sources.live.venue_clock import VenueClock
from craft_stream.sources.live.venue_socket import Link


class Venue:
    def __init__(self, name: str, feed: Feed) -> None:
        self.clock = VenueClock(name)
        self.link = Link(name, feed, self.clock)
        self.rest = Rest(feed, self.clock)

    async def close(self) -> None:
        await self.link.close()
        await self.rest.close()

"""What the panels of one venue share."""

from craft_stream.clock import Clock
from craft_stream.market.feed import Feed
from craft_stream.sources.live.venues.rest import RestClient
from craft_stream.sources.live.venues.venue_clock import VenueClock
from craft_stream.sources.live.venues.venue_socket import VenueSocket


class Venue:
    def __init__(self, name: str, feed: Feed, clock: Clock) -> None:
        self.clock = VenueClock(name, clock, feed.stream_delay())
        self.socket = VenueSocket(name, feed, clock, self.clock)
        self.rest = RestClient(feed, clock, self.clock)

    async def close(self) -> None:
        await self.socket.close()
        await self.rest.close()

"""``craft-stream serve``"""

import sys

from craft_stream.cli.options import with_settings
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.store.settings import StoreSettings


@with_settings
def serve(store: StoreSettings, gateway: GatewaySettings) -> None:
    """Serve the forecasts in Redis to websocket clients.

    A gateway keeps no state of its own, so run as many as you need.
    """
    from craft_stream.cli.signals import run_until_stopped

    run_until_stopped(_serve(store, gateway))


async def _serve(store: StoreSettings, settings: GatewaySettings) -> None:
    import asyncio

    from craft_stream.gateway.access import check_exposure
    from craft_stream.gateway.server import Gateway
    from craft_stream.store.connection import connect
    from craft_stream.store.reader import Reader

    check_exposure(settings)
    async with connect(store) as client:
        reader = Reader(client)
        async with Gateway(reader, settings) as gateway:
            panels = await reader.panels()
            print(f"Dashboard: {gateway.url}", file=sys.stderr)
            print(
                f"Stream:    {gateway.stream_url(panels[0] if panels else 'NAME')}", file=sys.stderr
            )
            if not panels:
                print("There is no panel yet; each is served as it appears.", file=sys.stderr)
            await asyncio.Future()

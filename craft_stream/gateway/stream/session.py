"""The life of one websocket connection, and the ways it ends."""

import asyncio
from contextlib import suppress

from websockets import CloseCode, ConnectionClosed
from websockets.asyncio.server import ServerConnection

from craft_stream.errors import InputError
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.refusal import Refusal, as_refusal
from craft_stream.gateway.stream.client_socket import Link, Stalled
from craft_stream.gateway.stream.handlers import Requests
from craft_stream.gateway.stream.subscriber import Subscriber
from craft_stream.protocol.requests import Subscription


async def run_session(
    hub: Hub, connection: ServerConnection, panel: str, subscription: Subscription
) -> None:
    link = Link(connection)
    try:
        async with hub.channel(panel) as channel:
            subscriber = Subscriber(hub, channel, link, subscription)
            await _serve(hub, subscriber)
    except ConnectionClosed:
        return
    except Stalled:
        hub.counts["too_slow"] += 1
        after = subscriber.cursor or 0
        reason = f"too slow; resume with after={after}"
        farewell = Refusal("too_slow", reason, resume_after=after)
        await link.close(CloseCode.TRY_AGAIN_LATER, reason, farewell.message)
    except (Refusal, InputError) as error:
        farewell = as_refusal(error)
        code = farewell.message["code"]
        closing = CloseCode.TRY_AGAIN_LATER if code == "unavailable" else CloseCode.POLICY_VIOLATION
        await link.close(closing, code, farewell.message)
    else:
        # A stock client raises on any code but 1000 and 1001.
        await link.close(CloseCode.GOING_AWAY, "the gateway is stopping")


async def _serve(hub: Hub, subscriber: Subscriber) -> None:
    """Stream and answer side by side, until either stops."""
    hub.subscribers.add(subscriber)
    subscriber.channel.subscribers.add(subscriber)
    work = (
        subscriber.stream(),
        Requests(hub, subscriber).serve(),
        subscriber.link.connection.wait_closed(),
    )
    tasks = [asyncio.create_task(part) for part in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        subscriber.channel.subscribers.discard(subscriber)
        hub.subscribers.discard(subscriber)
        hub.progress.set()
        for task in tasks:
            if not task.cancel():
                with suppress(asyncio.CancelledError):
                    task.exception()  # marks it as seen
    for task in done:
        task.result()

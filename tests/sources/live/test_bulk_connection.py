"""Our own cutting of frames, against the library's server."""

import asyncio

import numpy as np
import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosedOK

from craft_stream.market.feed import TryAgainError
from craft_stream.sources.live.venues.bulk_connection import MAX_MESSAGE_BYTES, BulkConnection
from tests.support.live import in_loop


async def receive(handler, messages, kind=BulkConnection):
    async with serve(handler, "127.0.0.1", 0) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        options = {"proxy": None, "compression": None, "close_timeout": 0.1}
        async with connect(url, create_connection=kind, **options) as socket:
            while True:
                messages += await socket.receive_all()


@pytest.mark.parametrize("piece", [1, 7, 10**6])
@in_loop
async def test_every_message_arrives_whole_however_the_stream_is_cut(piece):
    rng = np.random.default_rng(0)
    sent = [rng.bytes(size) for size in (0, 1, 125, 126, 127, 65_535, 65_536)]

    class Trickled(BulkConnection):
        def data_received(self, data):
            for start in range(0, len(data), piece):
                super().data_received(data[start : start + piece])

    async def handler(socket):
        async def fragments():
            yield "é"
            await (await socket.ping())
            yield "b" * 300

        for message in [*sent, "text", fragments()]:
            await socket.send(message)
        await socket.close(1001, "bye")

    with pytest.raises(ConnectionClosedOK, match="bye"):
        await receive(handler, messages := [], Trickled)
    assert messages == [*sent, b"text", ("é" + "b" * 300).encode()]


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"\x81\x7f" + (MAX_MESSAGE_BYTES + 1).to_bytes(8), "16 MiB"),
        (b"\xc1\x01x", "invalid"),
        (b"\x83\x01x", "invalid"),
        (b"\x80\x01x", "invalid"),
        (b"\x01\x01x\x81\x01y", "invalid"),
    ],
    ids=["too long", "reserved bit", "reserved opcode", "stray continuation", "interleaved"],
)
@in_loop
async def test_an_oversized_or_invalid_frame_ends_the_connection_at_once(raw, cause):
    async def handler(socket):
        await socket.send("before")
        socket.transport.write(raw)
        await socket.wait_closed()

    with pytest.raises(TryAgainError, match=cause):
        await asyncio.wait_for(receive(handler, messages := []), 60)
    assert messages == [b"before"]

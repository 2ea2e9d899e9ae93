"""A TCP proxy before a test's own Redis that can lose the reply to a request it passed on."""

import asyncio
from contextlib import asynccontextmanager, suppress


class LossyProxy:
    def __init__(self, port):
        self.url = ""
        self.loses = lambda request: False
        self.lost = 0
        self._port = port

    @asynccontextmanager
    async def serving(self):
        async with await asyncio.start_server(self._relay, "127.0.0.1", 0) as server:
            self.url = f"redis://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            yield self

    async def _relay(self, from_client, to_client):
        from_redis, to_redis = await asyncio.open_connection("127.0.0.1", self._port)
        doomed = False

        async def requests():
            nonlocal doomed
            with suppress(ConnectionError):
                while data := await from_client.read(2**22):
                    doomed = doomed or self.loses(data)
                    to_redis.write(data)
            to_redis.close()

        forwarding = asyncio.create_task(requests())
        with suppress(ConnectionError, asyncio.CancelledError):
            while (reply := await from_redis.read(2**22)) and not doomed:
                to_client.write(reply)
        self.lost += doomed
        forwarding.cancel()
        to_client.close()
        to_redis.close()

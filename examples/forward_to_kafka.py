"""Forward a panel's forecasts to a Kafka topic. Needs craft-stream[kafka].

    python examples/forward_to_kafka.py ws://127.0.0.1:8765 PANEL BROKER:9092 TOPIC

Each message is one forecast as JSON, keyed by the panel, so that they stay in order. A restart
repeats the newest forecast: consumers can tell by its seq. It is fresh only until its
freshness.expires_at, whatever freshness.fresh said when it was forwarded.
"""

import asyncio
import sys

from aiokafka import AIOKafkaProducer

from craft_stream import AsyncClient


async def forward(gateway: str, panel: str, brokers: str, topic: str) -> None:
    async with (
        AIOKafkaProducer(bootstrap_servers=brokers, acks="all") as producer,
        AsyncClient(gateway, panel=panel) as client,
    ):
        async for event in client:
            if event.type == "forecast":
                value = event.model_dump_json(by_alias=True, exclude_unset=True).encode()
                await producer.send_and_wait(topic, value, key=panel.encode())
            elif event.type in ("disconnected", "gap", "error"):
                print(event, file=sys.stderr)


if __name__ == "__main__":
    asyncio.run(forward(*sys.argv[1:]))

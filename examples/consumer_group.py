"""Share a panel's forecasts among workers, straight from Redis, with no gateway.

    python examples/consumer_group.py REDIS_URL PANEL CONSUMER

Each forecast goes to one consumer of the group, at least once. A consumer that is started again
under its name first gets those it had not acknowledged.
"""

import json
import sys
from datetime import UTC, datetime

import redis

GROUP = "risk"

url, panel, consumer = sys.argv[1:]
stream = f"craft:{{{panel}}}:forecasts"
server = redis.Redis.from_url(url, protocol=2)


def handle(forecast: dict) -> None:
    # No gateway has judged it, so compare its expiry with the clock.
    expires = forecast["freshness"]["expires_at"]
    is_fresh = expires is not None and datetime.now(UTC) < datetime.fromisoformat(expires)
    var = forecast["portfolios"]["equal"]["var"]["0.99"][0]
    print(forecast["seq"], "VaR", var, "" if is_fresh else "(not current)", flush=True)


try:
    server.xgroup_create(stream, GROUP, id="0", mkstream=True)
except redis.ResponseError as error:
    if "BUSYGROUP" not in str(error):
        raise

position = "0"  # this consumer's unacknowledged entries; then ">", the new ones
while True:
    reply = server.xreadgroup(GROUP, consumer, {stream: position}, count=32, block=2000)
    entries = reply[0][1] if reply else []
    if not entries:
        position = ">"
    for entry_id, fields in entries:
        if fields:
            handle(json.loads(fields[b"json"]))
        else:
            print(f"{entry_id.decode()} was trimmed before it was handled", file=sys.stderr)
        server.xack(stream, GROUP, entry_id)

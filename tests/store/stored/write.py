"""Write the stored state that every later release must open.

    python -m tests.store.stored.write

Run it once for a release that changes the format or the model version, and keep the older files.
"""

import base64
import json
import tempfile
from pathlib import Path

from craft_stream.model.engine import MODEL_VERSION
from craft_stream.store.meta import FORMAT_VERSION
from tests.support.redis_servers import RedisServer
from tests.support.workers import KEYS, frequent_snapshots, play

FOLDER = Path(__file__).parent
BARS = 60


def text(value):
    """Plain commands rather than an RDB file, which only one kind of server could read."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(value).decode()}


def load(client, path):
    for line in path.read_text().splitlines():
        parts = json.loads(line)
        client.execute_command(
            *(
                base64.b64decode(part["base64"]) if isinstance(part, dict) else part
                for part in parts
            )
        )


def commands(client):
    yield ["SADD", "craft:panels", "p"]
    yield ["SET", KEYS.status, text(client.get(KEYS.status))]
    for key in (KEYS.meta, KEYS.counts, KEYS.snapshots):
        for field, value in sorted(client.hgetall(key).items()):
            yield ["HSET", key, text(field), text(value)]
    for key, count in ((KEYS.bars, BARS), (KEYS.forecasts, 2)):
        for name, fields in client.xrange(key)[-count:]:
            yield ["XADD", key, text(name), *(text(part) for part in fields.popitem())]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, RedisServer(Path(name)) as server:
        with frequent_snapshots():
            play(server.url, BARS)
        path = FOLDER / f"format-{FORMAT_VERSION}-model-{MODEL_VERSION}.jsonl"
        path.write_text("".join(json.dumps(one) + "\n" for one in commands(server.client)))
        print(f"wrote {path}")

"""Write the stored state that every later release must open.

    python -m tests.store.stored.write

Run it once for a release that changes the format or the model version, and keep the older files.
"""

import base64
import json
import tempfile
from pathlib import Path

from craft_stream.model.engine import MODEL_VERSION
from craft_stream.store.keys import panel_keys
from craft_stream.store.meta import FORMAT_VERSION
from tests.support.redis_servers import RedisServer
from tests.support.workers import frequent_snapshots, play

FOLDER = Path(__file__).parent
BARS = 60
FORECASTS = 2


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


def commands(client, panel):
    """They restore every key but the lease, with only the newest forecasts."""
    keys = panel_keys(panel)
    yield ["SADD", "craft:panels", panel]
    for key in (key for key in keys if key != keys.lease):
        match client.type(key):
            case b"string":
                yield ["SET", key, text(client.get(key))]
            case b"hash":
                for field, value in sorted(client.hgetall(key).items()):
                    yield ["HSET", key, text(field), text(value)]
            case b"stream":
                entries = client.xrange(key)
                for name, fields in entries[-FORECASTS:] if key == keys.forecasts else entries:
                    parts = (text(part) for pair in fields.items() for part in pair)
                    yield ["XADD", key, text(name), *parts]


def save(client, panel, folder):
    path = folder / f"format-{FORMAT_VERSION}-model-{MODEL_VERSION}.jsonl"
    path.write_text("".join(json.dumps(one) + "\n" for one in commands(client, panel)))
    print(f"wrote {path}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, RedisServer(Path(name)) as server:
        with frequent_snapshots():
            play(server.url, BARS)
        save(server.client, "p", FOLDER)

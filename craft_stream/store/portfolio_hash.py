"""The hash that holds a panel's portfolios, which gateways write as well as the panel's owner.

A write names the revision that it read, so none is lost. So does each commit of a bar (see
``lease``), so every forecast after a write has measured it. What a field means is not known here.
"""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from craft_stream.store.connection import RedisClient, redis_errors
from craft_stream.store.keys import PanelKeys, panel_keys
from craft_stream.store.lease import Command

REVISION = "#revision"
KEPT_CHANGES = 1000

# After the fixed arguments come pairs of a field and its new value, a JSON object, or '' to drop
# it. Only here is it known which forecast comes next, so `from_seq` is put into the object here.
_WRITE = """#!lua
local meta, lease, portfolios, changes = unpack(KEYS)
local expected, revision, kept = ARGV[1], ARGV[2], ARGV[3]
if (redis.call('HGET', portfolios, '#revision') or '') ~= expected then return 0 end
if redis.call('HEXISTS', lease, 'remeasuring') == 1 and ARGV[4] ~= 'owner' then return 0 end
local from_seq = (tonumber(redis.call('HGET', meta, 'seq')) or 0) + 1
for at = 5, #ARGV, 2 do
  local name, value = ARGV[at], ARGV[at + 1]
  if value == '' then
    redis.call('HDEL', portfolios, name)
  else
    if string.sub(value, 1, 12) ~= '{"from_seq":' then
      value = string.format('{"from_seq":%d,', from_seq) .. string.sub(value, 2)
      redis.call('XADD', changes, 'MAXLEN', kept, '*', 'name', name, 'json', value)
    end
    redis.call('HSET', portfolios, name, value)
  end
end
redis.call('HSET', portfolios, '#revision', revision)
return from_seq
"""


def new_revision() -> str:
    """Random, since a count could repeat after Redis has lost writes."""
    return uuid.uuid4().hex[:16]


@dataclass(frozen=True)
class PortfolioFields:
    revision: str = ""
    values: Mapping[str, bytes] = field(default_factory=dict)


def change_commands(keys: PanelKeys, changes: PortfolioFields) -> list[Command]:
    """The owner's own changes, for the commit of a bar. Each value has its ``from_seq``."""
    log = ("XADD", keys.changes, "MAXLEN", KEPT_CHANGES, "*")
    commands: list[Command] = []
    for name, value in changes.values.items():
        commands += [("HSET", keys.portfolios, name, value), (*log, "name", name, "json", value)]
    return [*commands, ("HSET", keys.portfolios, REVISION, changes.revision)]


class PortfolioHash:
    def __init__(self, client: RedisClient, panel: str) -> None:
        self.panel = panel
        self._client = client
        self._keys = panel_keys(panel)

    async def revision(self) -> str:
        with redis_errors():
            return (await self._client.hget(self._keys.portfolios, REVISION) or b"").decode()

    async def read(self) -> PortfolioFields:
        with redis_errors():
            stored = await self._client.hgetall(self._keys.portfolios)
        values = {name.decode(errors="replace"): value for name, value in stored.items()}
        return PortfolioFields(values.pop(REVISION, b"").decode(errors="replace"), values)

    async def changes(self) -> Sequence[tuple[str, bytes]]:
        """The newest ``KEPT_CHANGES``, oldest first: each field, and the value it was given."""
        with redis_errors():
            entries = await self._client.xrange(self._keys.changes)
        return [(fields[b"name"].decode(), fields[b"json"]) for _, fields in entries]

    async def write(
        self, expected: str, values: Mapping[str, bytes], *, is_owner: bool = False
    ) -> int | None:
        """Returns the first ``seq`` to be affected, or None if the caller must read again.

        A value that does not begin with ``from_seq`` is a change: it is given one, and logged.
        Others wait while the owner measures its bars again, so that writes cannot starve it.
        """
        keys = self._keys
        used = keys.meta, keys.lease, keys.portfolios, keys.changes
        fixed = expected, new_revision(), KEPT_CHANGES, "owner" if is_owner else ""
        pairs = [part for pair in values.items() for part in pair]
        with redis_errors():
            return await self._client.eval(_WRITE, len(used), *used, *fixed, *pairs) or None

"""One worker's exclusive right to write a panel, and the fenced transaction that enforces it."""

import hashlib
import os
import socket
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

from redis import exceptions

from craft_stream.store.connection import RedisClient, redis_errors
from craft_stream.store.keys import panel_keys
from craft_stream.store.meta import damaged

LEASE_SECONDS = 6.0

Command = Sequence[Any]
Mode = Literal["adopt", "commit", "restore"]
"""A new owner's first write, any later one, or one over state that Redis has lost part of."""

# The lease is a hash. Its fields `worker` and `load` give the owner, and `heir` and `heir_load` a
# standby that asks to succeed it. Workers of other releases read them too, so the names are fixed.
# `remeasuring` holds back changes of portfolios until the owner has caught up with the last one.

# Returns the holder with its load, or this worker with its new fence. The fence follows the
# server's clock, so it keeps rising even when Redis loses its data.
_CLAIM = """#!lua flags=allow-oom
local meta, lease = KEYS[1], KEYS[2]
local worker, lease_ms, load, dead_worker, asking = unpack(ARGV)
local held = redis.call('HMGET', lease, 'worker', 'load')
if held[1] and held[1] ~= worker and held[1] ~= dead_worker then
  if asking == '1' then redis.call('HSET', lease, 'heir', worker, 'heir_load', load) end
  return {held[1], tonumber(held[2]) or 0}
end
redis.call('HSET', lease, 'worker', worker, 'load', 0)
redis.call('PEXPIRE', lease, lease_ms)
local now = redis.call('TIME')
local fence = tonumber(redis.call('HGET', meta, 'fence')) or 0
return {worker, math.max(fence + 1, now[1] * 1000 + math.floor(now[2] / 1000))}
"""

_RELEASE = """#!lua flags=allow-oom
local lease = KEYS[2]
local worker, lease_ms, successor = unpack(ARGV)
if redis.call('HGET', lease, 'worker') ~= worker then return end
redis.call('DEL', lease)
if successor ~= '' then
  redis.call('HSET', lease, 'worker', successor, 'load', 0)
  redis.call('PEXPIRE', lease, lease_ms)
end
"""

# After the fixed arguments come the commands, each led by its length. Redis does not roll a
# script back, so all that could refuse one of them is checked before the first is run.
_TRANSACT = """
local meta, lease, journal, portfolios = KEYS[1], KEYS[2], KEYS[4], KEYS[8]
local worker, lease_ms, load, mode = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local fence, expected = tonumber(ARGV[5]), tonumber(ARGV[6])
local held = redis.call('HMGET', lease, 'worker', 'heir', 'heir_load')
local stored = redis.call('HMGET', meta, 'fence', 'bars')
local stored_fence, bars = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0
if stored_fence > fence or (held[1] ~= worker and (held[1] or mode == 'adopt')) then
  return {'fenced', bars}
end
redis.call('HSET', lease, 'worker', worker, 'load', load)
redis.call('PEXPIRE', lease, lease_ms)
if mode == 'commit' and (stored_fence < fence or bars < expected) then return {'behind', bars} end
if bars ~= expected then return {'moved', bars} end
if mode == 'commit' and redis.call('XRANGE', journal, bars .. '-1', '+', 'COUNT', 1)[1] then
  return redis.error_reply('FOREIGN entry in the journal')
end
if mode ~= 'adopt' and (redis.call('HGET', portfolios, '#revision') or '') ~= ARGV[7] then
  redis.call('HSET', lease, 'remeasuring', 1)
  return {'revised', bars}
end
redis.call('HDEL', lease, 'remeasuring')
local commands, at = {}, 8
while at <= #ARGV do
  local command = {unpack(ARGV, at + 1, at + ARGV[at])}
  if not redis.acl_check_cmd(unpack(command)) then
    return redis.error_reply('NOPERM this user may not run ' .. command[1] .. ' on ' .. command[2])
  end
  commands[#commands + 1] = command
  at = at + ARGV[at] + 1
end
for _, command in ipairs(commands) do redis.call(unpack(command)) end
if not held[2] then return {'done', bars} end
redis.call('HDEL', lease, 'heir', 'heir_load')
return {'done', bars, held[2], tonumber(held[3])}
"""
# With this first line a full server refuses the whole script before it starts.
_TRANSACT_IF_ROOM = "#!lua" + _TRANSACT
_TRANSACT_EVEN_IF_FULL = "#!lua flags=allow-oom" + _TRANSACT


@cache
def _digest(script: str) -> str:
    return hashlib.sha1(script.encode(), usedforsecurity=False).hexdigest()


class LeaseLost(Exception):
    """Another worker owns the panel now."""


@dataclass(frozen=True)
class OtherWorker:
    worker: str
    """Its id."""
    load: int
    """How many panels it owns."""


@dataclass(frozen=True)
class TransactionReply:
    verdict: Literal["done", "behind", "moved", "revised"]
    """``behind``: Redis lost what it had confirmed. ``moved``: it holds another number of bars.
    ``revised``: it holds other portfolios than those that were measured."""
    stored_bars: int
    successor: OtherWorker | None
    """A standby that asks to be given the panel."""


def _process_space() -> str:
    """Equal in two processes only if a process id means the same to both."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        identity = boot + os.readlink("/proc/self/ns/pid")
    except OSError:
        identity = f"{socket.gethostname()}{uuid.getnode()}"
    return hashlib.sha256(identity.encode()).hexdigest()[:12]


def new_worker_id() -> str:
    return f"{socket.gethostname()}:{os.getpid()}:{_process_space()}:{uuid.uuid4().hex[:8]}"


def describe_worker(worker: str) -> str:
    host, _, rest = worker.partition(":")
    return f"process {rest.partition(':')[0]} on {host}"


def _is_dead(worker: str) -> bool:
    """Whether it ran beside us and has gone. A wrong guess costs a takeover, never a write."""
    with suppress(ValueError, OverflowError, PermissionError):
        _, process, space, _ = worker.rsplit(":", 3)
        if os.name == "posix" and space == _process_space():
            try:
                os.kill(int(process), 0)
            except ProcessLookupError:
                return True
    return False


class Lease:
    def __init__(self, client: RedisClient, panel: str, worker: str) -> None:
        self.client = client
        self.panel = panel
        self.keys = panel_keys(panel)
        self.fence = 0
        self._worker = worker

    async def claim(self, load: int = 0, *, asking: bool = False) -> OtherWorker | None:
        """Take or prolong the lease, or else return its holder, ``asking`` it to hand over."""
        holder, fence_or_load = await self._run(_CLAIM, load, "", int(asking))
        if holder.decode() != self._worker and _is_dead(holder.decode()):
            holder, fence_or_load = await self._run(_CLAIM, load, holder, 0)
        if holder.decode() != self._worker:
            return OtherWorker(holder.decode(), fence_or_load)
        self.fence = fence_or_load
        return None

    async def release(self, successor: OtherWorker | None = None) -> None:
        await self._run(_RELEASE, successor.worker if successor else "")

    async def transact(
        self,
        commands: Sequence[Command],
        expected_bars: int,
        mode: Mode = "commit",
        *,
        load: int = 0,
        grows: bool = True,
        revision: str = "",
    ) -> TransactionReply:
        """Renew the lease, and run all the commands if Redis holds ``expected_bars``, or none.

        Raises ``LeaseLost`` if another worker holds the lease, or has held it since we claimed.
        Unless the write ``grows`` the data, a full server takes it too. ``revision`` is that of
        the portfolios which the commands rest on.
        """
        flat = [part for command in commands for part in (len(command), *command)]
        script = _TRANSACT_IF_ROOM if grows else _TRANSACT_EVEN_IF_FULL
        reply = await self._run(script, load, mode, self.fence, expected_bars, revision, *flat)
        verdict, stored_bars, *asker = reply
        if verdict == b"fenced":
            raise LeaseLost
        successor = OtherWorker(asker[0].decode(), asker[1]) if asker else None
        return TransactionReply(verdict.decode(), stored_bars, successor)

    async def _evaluate(self, script: str, *arguments: Any) -> Any:
        # Not redis-py's register_script: on a cluster it loads a script on every node, so one
        # node that is down would stop the panels of all the others.
        try:
            return await self.client.evalsha(_digest(script), *arguments)
        except exceptions.NoScriptError:
            return await self.client.eval(script, *arguments)

    async def _run(self, script: str, *arguments: Any) -> Any:
        """Every script takes all the panel's keys, then the worker's id and the lease's length."""
        common = (len(self.keys), *self.keys, self._worker, round(LEASE_SECONDS * 1000))
        with redis_errors():
            try:
                return await self._evaluate(script, *common, *arguments)
            except exceptions.ReadOnlyError:
                # After a failover the name leads to the new primary, but only on a new connection.
                if pool := getattr(self.client, "connection_pool", None):
                    await pool.disconnect(inuse_connections=False)
                raise
            except exceptions.ResponseError as error:
                if "ID specified in XADD" in str(error) or "FOREIGN" in str(error):
                    raise damaged(self.panel, "another program wrote to its streams") from None
                raise

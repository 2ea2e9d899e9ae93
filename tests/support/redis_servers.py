"""Real Redis-protocol servers on loopback, which never outlive the test run."""

import os
import shutil
import signal
import socket
import time
from contextlib import ExitStack, contextmanager

import pytest
import redis

from craft_stream.store.embedded import server_binary, start_tethered, stop_tethered

KINDS = ("valkey", "redis")
SLOTS = 16384


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def binary(kind):
    if kind == "valkey":
        return str(server_binary())
    if not (found := shutil.which("redis-server")):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("redis-server is not on PATH")
    return found


def _eventually(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)


class RedisServer:
    """``with RedisServer(tmp_path) as server``. Options are the server's, with _ for -."""

    def __init__(self, folder, kind="valkey", **options):
        self.folder = folder
        self.kind = kind
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.options = {"port": self.port, "bind": "127.0.0.1", "save": ""} | options
        self.client = redis.Redis("127.0.0.1", self.port, protocol=2, retry=None)
        self.process = None

    def start(self):
        """Also starts it again, on the same port, after ``stop`` or ``kill``."""
        self.folder.mkdir(parents=True, exist_ok=True)
        command = [binary(self.kind)]
        for name, value in self.options.items():
            command += [f"--{name.replace('_', '-')}", str(value)]
        self.process = start_tethered(command, self.folder / "server.log")
        _eventually(self._answers, "the server to start")
        return self

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "server.log").read_text()
        try:
            return self.client.ping()
        except (redis.AuthenticationError, redis.exceptions.NoPermissionError):
            return True
        except redis.ConnectionError:
            return False

    def stop(self):
        self.client.close()
        if self.process:
            self.process.send_signal(signal.SIGCONT)
            stop_tethered(self.process)
            self.process = None

    def kill(self):
        self.process.kill()
        self.stop()

    @contextmanager
    def stalled(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


@contextmanager
def redis_cluster(folder, kind="valkey"):
    """Three masters; yields them. The URL of any one names the cluster."""
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(
                RedisServer(folder / str(n), kind, cluster_enabled="yes", cluster_port=free_port())
            )
            for n in range(3)
        ]
        for n, node in enumerate(nodes):
            run = node.client.execute_command
            run("CLUSTER", "ADDSLOTSRANGE", SLOTS * n // 3, SLOTS * (n + 1) // 3 - 1)
            for other in nodes[:n]:
                run("CLUSTER", "MEET", "127.0.0.1", other.port, other.options["cluster_port"])
        _eventually(
            lambda: all(node.client.cluster("info")["cluster_state"] == "ok" for node in nodes),
            "the cluster to form",
        )
        yield nodes


@pytest.fixture
def valkey(tmp_path):
    with RedisServer(tmp_path / "valkey") as server:
        yield server


@pytest.fixture(params=KINDS)
def any_redis(request, tmp_path):
    with RedisServer(tmp_path / request.param, request.param) as server:
        yield server

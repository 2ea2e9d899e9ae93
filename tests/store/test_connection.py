import asyncio
import subprocess

import pytest
import redis

from craft_stream.errors import InputError, ServiceError
from craft_stream.protocol.freshness import without_freshness
from craft_stream.store import connection
from craft_stream.store.connection import address, connect, connect_url
from craft_stream.store.reader import Reader
from craft_stream.store.settings import StoreSettings
from tests.support.redis_servers import RedisServer, free_port, redis_cluster
from tests.support.workers import (
    KEYS,
    assert_unbroken,
    drive_panel,
    everything,
    feed,
    play,
    stored_forecasts,
    unbroken,
    until,
)

WORKER_RIGHTS = "~craft:* +@read +@write +@scripting +@connection +time"
GATEWAY_RIGHTS = "%R~craft:* +@read +@connection"


def newest(url):
    async def main():
        async with connect_url(url) as client:
            assert await Reader(client).status("p")
            return await Reader(client).newest("p")

    return asyncio.run(main())


def add_user(server, name, rights):
    server.client.execute_command("ACL", "SETUSER", name, "on", ">p@ss/word", *rights.split())
    return f"redis://{name}:p%40ss%2Fword@127.0.0.1:{server.port}"


@pytest.mark.parametrize(
    "url",
    [
        "127.0.0.1:1",
        "http://:hunter2@127.0.0.1",
        "redis://",
        "redis://:hunter2@127.0.0.1:port",
        "redis://:hunter2@127.0.0.1:1/zero",
        "redis://user:hunter2/x@127.0.0.1:1",
        "redis://user:12#hunter2@127.0.0.1:1",
        "unix://hunter2",
    ],
)
def test_a_malformed_url_is_refused_without_being_repeated(url):
    with pytest.raises(InputError, match="not a URL") as refusal:
        address(url)
    assert "hunter2" not in str(refusal.value)


def test_an_unknown_url_option_is_refused(valkey):
    with pytest.raises(InputError, match="option"):
        newest(f"{valkey.url}?colour=red")


def test_a_missing_certificate_is_named(valkey):
    with pytest.raises(InputError, match=r"cannot read gone\.pem, its ssl_ca_certs"):
        newest(f"rediss://127.0.0.1:{valkey.port}?ssl_ca_certs=gone.pem")


def test_an_unreachable_server_is_named_without_its_password(monkeypatch):
    monkeypatch.setattr(connection, "_PATIENCE_SECONDS", 0)
    port = free_port()
    with pytest.raises(ServiceError, match=f"cannot reach Redis at redis://127.0.0.1:{port}") as e:
        newest(f"redis://user:hunter2@127.0.0.1:{port}")
    assert "hunter2" not in str(e.value)


def test_the_documented_acl_rights_are_enough(any_redis):
    play(add_user(any_redis, "worker", WORKER_RIGHTS), 60)

    assert_unbroken(any_redis.client, 60)
    assert newest(add_user(any_redis, "gateway", GATEWAY_RIGHTS))


def test_a_cluster_with_acl_users_survives_the_loss_of_a_node(tmp_path, caplog):
    async def drive(panel):
        await feed(panel, 45)
        await panel.flush()
        [home] = [node for node in nodes if node.client.keys("craft:{*")]
        home.kill()
        await feed(panel, 50)
        await until(lambda: "Retrying" in caplog.text)
        home.start()
        add_users(home)
        await feed(panel, 60)

    def add_users(node):
        worker = add_user(node, "worker", f"{WORKER_RIGHTS} +cluster|slots")
        return worker, add_user(node, "gateway", f"{GATEWAY_RIGHTS} +cluster|slots")

    with redis_cluster(tmp_path, "redis") as nodes:
        (worker, gateway), *_ = [add_users(node) for node in nodes]
        drive_panel(worker, drive)

        assert "came back empty" in caplog.text
        assert without_freshness(newest(gateway)[0][1]) == unbroken(60)[0][-1]


def test_a_wrong_password_is_refused(any_redis):
    url = add_user(any_redis, "worker", WORKER_RIGHTS).replace("word", "hunter2")
    with pytest.raises(InputError, match="user and password") as refusal:
        play(url, 60)
    assert "hunter2" not in str(refusal.value)


def test_a_missing_right_never_leaves_half_a_commit(any_redis):
    play(any_redis.url, 50)
    url = add_user(any_redis, "worker", f"{WORKER_RIGHTS} -xadd (+xadd ~{KEYS.bars})")
    journal = everything(any_redis.client)[KEYS.bars.encode()]

    with pytest.raises(InputError, match="denies access"):
        play(url, 60)

    assert any_redis.client.dump(KEYS.bars) == journal
    play(any_redis.url, 60)
    assert_unbroken(any_redis.client, 60)


def test_a_server_that_evicts_is_warned_of(any_redis, caplog):
    async def main():
        async with connect(StoreSettings(redis=any_redis.url)):
            return "noeviction" in caplog.text

    any_redis.client.config_set("maxmemory", "1gb")
    assert not asyncio.run(main())
    any_redis.client.config_set("maxmemory-policy", "allkeys-lru")
    assert asyncio.run(main())


def test_a_database_number_is_honoured(valkey):
    play(f"{valkey.url}/3", 60)

    assert not valkey.client.keys()
    assert stored_forecasts(redis.Redis.from_url(f"{valkey.url}/3"))


def test_tls_checks_the_certificate(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_PATIENCE_SECONDS", 0)
    cert, key, port = tmp_path / "cert.pem", tmp_path / "key.pem", free_port()
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(
        [*request.split(), *names, "-out", cert, "-keyout", key], check=True, capture_output=True
    )
    tls = {"tls_port": port, "tls_cert_file": cert, "tls_key_file": key, "tls_auth_clients": "no"}
    # The built-in Valkey is compiled without TLS.
    with RedisServer(tmp_path / "server", "redis", **tls) as server:
        with pytest.raises(ServiceError, match="certificate verify failed"):
            play(f"rediss://127.0.0.1:{port}", 60)
        play(f"rediss://127.0.0.1:{port}?ssl_ca_certs={cert}", 60)
        assert_unbroken(server.client, 60)
        monkeypatch.setattr(connection, "extra_certificates", lambda: str(cert))
        play(f"rediss://127.0.0.1:{port}", 70)
        assert_unbroken(server.client, 70)

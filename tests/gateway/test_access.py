import ssl
import subprocess

import certifi
import httpx
import pytest
from websockets import InvalidStatus

from craft_stream import net
from craft_stream.client import connect
from craft_stream.client.asynchronous import AsyncClient
from craft_stream.client.connect import GatewayError
from craft_stream.errors import InputError
from craft_stream.gateway.access import check_exposure
from craft_stream.gateway.settings import GatewaySettings
from tests.support.browser import required
from tests.support.desk import eventually, in_loop, open_desk

DATA = (
    "/v1/panels",
    "/v1/panels/main/forecast",
    "/metrics",
    "/dashboard/history?panel=main&until=1",
)
OPEN = ("/healthz", "/readyz", "/", "/static/main.js")


async def status_of_subscribing(desk, query="", **options):
    try:
        await desk.subscribe(query, **options)
    except InvalidStatus as refusal:
        return refusal.response.status_code
    return 101


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.7", "desk.example"])
def test_listening_beyond_loopback_needs_a_token_or_an_opt_out(host):
    with pytest.raises(InputError, match="--no-auth"):
        check_exposure(GatewaySettings(host=host))
    check_exposure(GatewaySettings(host=host, token="secret"))
    check_exposure(GatewaySettings(host=host, no_auth=True))


@pytest.mark.parametrize("token", ["", "two words", "pässword"])
def test_a_token_that_no_header_could_carry_is_refused_unquoted(token):
    with pytest.raises(InputError, match=r"^token: a token is 1 to 1024 [a-zA-Z, ]+$"):
        GatewaySettings.parse({"token": token})


@in_loop
async def test_the_token_guards_every_route_that_holds_data(valkey, caplog):
    caplog.set_level("INFO", "craft_stream")
    async with open_desk(valkey, token="s3cret") as desk:
        await desk.panel().until(1)
        for given, status in ((None, 401), ("s3cre", 401), ("s3crett", 401), ("s3cret", 200)):
            headers = {"Authorization": f"Bearer {given}"} if given else {}
            for path in DATA:
                assert (await desk.get(path, headers=headers)).status_code == status
            joined = 101 if status == 200 else status
            assert await status_of_subscribing(desk, additional_headers=headers) == joined
            assert await status_of_subscribing(desk, f"token={given or ''}") == joined
        assert (await desk.get("/v1/panels?token=%C3%A9")).status_code == 401
        assert (await desk.get("/v1/panels/absent/forecast")).status_code == 401
        for path in OPEN:
            assert (await desk.get(path)).status_code == 200
    assert "s3cret" not in caplog.text


@in_loop
async def test_other_sites_are_kept_out(valkey):
    allowed = {"allowed_hosts": "desk.example", "allowed_origins": "https://risk.example"}
    async with open_desk(valkey, **allowed) as desk:
        own = desk.gateway.url.rstrip("/")
        origins = {own: True, "https://risk.example": True, "http://risk.example": False}
        origins |= {"https://other.example": False, "null": False, "http://127.0.0.1:1": False}
        for origin, passes in origins.items():
            assert await status_of_subscribing(desk, origin=origin) == (101 if passes else 403)
            reply = await desk.get("/v1/panels", headers={"Origin": origin})
            assert reply.status_code == (200 if passes else 403)
            shared_with = reply.headers.get("Access-Control-Allow-Origin")
            assert shared_with == (origin if origin == "https://risk.example" else None)
        hosts = {"localhost:1": 200, "DESK.example": 200, "[::1]:80": 200, "other.example": 403}
        for host, status in (hosts | {"localhost.other.example": 403, "[": 403}).items():
            assert (await desk.get("/v1/panels", headers={"Host": host})).status_code == status


@in_loop
async def test_connections_are_limited_and_a_place_comes_free_again(valkey):
    async def is_let_in():
        return await status_of_subscribing(desk) == 101

    async with open_desk(valkey, max_connections=2) as desk:
        for _ in range(3):
            assert (await desk.get("/v1/stream")).status_code == 426  # takes no place
        first, _ = await desk.subscribe(), await desk.subscribe()
        assert await status_of_subscribing(desk) == 503
        assert (await desk.get("/healthz")).status_code == 200
        await first.connection.close()
        await eventually(is_let_in)


@in_loop
async def test_tls(valkey, tmp_path, monkeypatch):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([required("openssl"), *command.split(), *files], check=True, capture_output=True)
    trust = ssl.create_default_context(cafile=cert)
    async with open_desk(valkey, tls_cert=cert, tls_key=key) as desk:
        await desk.panel().until(1)
        assert desk.gateway.stream_url("main").startswith("wss://")
        async with AsyncClient(desk.gateway.url, tls=trust) as client:
            assert (await anext(client)).seq == 1
        async with httpx.AsyncClient(verify=trust, trust_env=False) as http:
            assert len((await http.get(f"{desk.gateway.url}static/plotly.js")).content) > 10**6
        with pytest.raises(GatewayError, match=r"self.signed"):
            await AsyncClient(desk.gateway.url).__aenter__()
        for variable in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
            monkeypatch.delenv(variable, raising=False)
        monkeypatch.setattr(certifi, "where", lambda: cert)
        monkeypatch.setattr(connect, "shared_tls_context", net.new_tls_context)
        async with AsyncClient(desk.gateway.url) as client:
            assert (await anext(client)).seq == 1
        with pytest.raises(InputError, match="not a PEM certificate"):
            await desk.serve(tls_cert=key)
        with pytest.raises(InputError, match="No such file"):
            await desk.serve(tls_cert=tmp_path / "absent.pem")
        with pytest.raises(InputError, match=f"port {desk.gateway.port}: address already in use"):
            await desk.serve(port=desk.gateway.port)

import asyncio
import shutil
import ssl
import subprocess
import threading

import httpx
import pytest

from tallystick.streams import connection
from tallystick.streams.connection import MAX_ANSWER_BYTES, Connection, Undelivered
from tests.helpers.streams import LOOPBACK, receiving
from tests.helpers.support import require


def call(url, networks=None):
    async def once():
        link = Connection(networks)
        try:
            return await link.call("POST", httpx.URL(url), {}, b"{}")
        finally:
            await link.close()

    return asyncio.run(once())


@pytest.mark.parametrize("origin", ["http://127.0.0.1", "https://127.0.0.1", "https://localhost"])
def test_a_guarded_call_does_not_even_connect_to_loopback(receiver, origin):
    with pytest.raises(Undelivered, match="only public HTTPS"):
        call(f"{origin}:{receiver.server_port}", ())
    assert receiver.connections == 0


def test_the_call_goes_to_the_address_that_was_judged_under_the_hosts_name(receiver, monkeypatch):
    asked = []

    async def resolve(host):
        asked.append(host)
        return ["127.0.0.1"]

    monkeypatch.setattr(connection, "_resolve", resolve)
    assert call(f"http://localhost:{receiver.server_port}/in?a=b", LOOPBACK).status == 200
    assert asked == ["localhost"]
    assert (receiver.requests[0].path, receiver.requests[0].headers["host"]) == (
        "/in?a=b",
        f"localhost:{receiver.server_port}",
    )


def test_no_redirect_is_followed_and_no_proxy_used(receiver, monkeypatch):
    with receiving() as other:
        monkeypatch.setenv("http_proxy", other.url)
        monkeypatch.setenv("no_proxy", "")
        receiver.answer = lambda request: (307, b"", {"location": other.url})
        assert "no redirect is followed" in str(call(receiver.url).failure(is_passing=False))
        assert other.connections == 0


def test_an_answer_is_limited_in_size_and_time(receiver, monkeypatch):
    receiver.answer = lambda request: (200, bytes(4 << 20))
    assert len(call(receiver.url).body) <= 2 * MAX_ANSWER_BYTES
    monkeypatch.setattr(connection, "CALL_SECONDS", 0.1)
    over = threading.Event()
    receiver.answer = lambda request: over.wait(30) and 200
    with pytest.raises(Undelivered, match="did not answer"):
        call(receiver.url)
    over.set()


def test_the_certificate_is_checked_against_the_name(tmp_path, monkeypatch):
    require(shutil.which("openssl"), "openssl")
    make = "openssl req -x509 -newkey ed25519 -nodes -keyout key -out cert -subj /CN=x -addext subjectAltName=DNS:localhost"
    subprocess.run(make.split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert", tmp_path / "key")
    with receiving(tls) as receiver:
        with pytest.raises(Undelivered, match="certificate"):
            call(f"https://localhost:{receiver.server_port}")
        monkeypatch.setattr(connection, "_tls", lambda: ssl.create_default_context(cafile=tmp_path / "cert"))
        assert call(f"https://localhost:{receiver.server_port}", LOOPBACK).status == 200
        with pytest.raises(Undelivered, match="certificate"):
            call(f"https://127.0.0.1:{receiver.server_port}")

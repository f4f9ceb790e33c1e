"""What one connection may do to the server."""

import asyncio
import re
from unittest.mock import Mock

import httpx
import pytest
import uvicorn
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from uvicorn.server import ServerState

from tallystick.http.connection import Connection
from tallystick.http.limits import MAX_PIPELINED, HttpLimits
from tests.helpers.serving import serving, wait_for
from tests.helpers.sockets import head, raw, read_to_the_end

EVENT = b'{"action": "once"}'
PROBE = b"GET /metricz HTTP/1.1\r\nHost: x\r\n\r\n"


@pytest.fixture
def signed_head(server):
    """Return a function that makes the signed head of a write of EVENT, plus any further, unsigned headers."""
    publisher = server.credential("publisher")
    request = AWSRequest("POST", server.url + "/v1/logs/default/events", {"Idempotency-Key": "k"}, EVENT)
    SigV4Auth(Credentials(publisher["id"], publisher["secret"]), "tallystick", "local").add_auth(request)
    lines = ["POST /v1/logs/default/events HTTP/1.1", f"Host: {httpx.URL(server.url).netloc.decode()}"]
    lines += [f"{name}: {value}" for name, value in request.headers.items()]
    return lambda *more: "\r\n".join([*lines, *more, "", ""]).encode()


def statuses(connection):
    return list(map(int, re.findall(rb"HTTP/1.1 (\d+)", read_to_the_end(connection))))


def test_a_trailer_cannot_make_a_replay_look_new(server, log, signed_head):
    start = signed_head("Transfer-Encoding: chunked", "Expect: 100-continue", "Connection: close")
    for trailer in (b"", b"Idempotency-Key: other\r\n"):
        with raw(server, start) as connection:
            assert connection.recv(100).startswith(b"HTTP/1.1 100")
            connection.sendall(b"%x\r\n%s\r\n0\r\n%s\r\n" % (len(EVENT), EVENT, trailer))
            assert statuses(connection) == [201]
    assert log.count("action:once") == 1


def test_trailers_without_end_are_refused(server, signed_head):
    start = signed_head("Transfer-Encoding: chunked") + b"0\r\nX: "
    with raw(server, start) as connection, pytest.raises(ConnectionError):
        connection.sendall(b"a" * (32 << 20))


def test_an_offer_of_http_2_is_passed_over(server, signed_head):
    offer = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk")
    last = head(server.link(), "GET /healthz", "Connection: close")
    with raw(server, signed_head(*offer, f"Content-Length: {len(EVENT)}") + EVENT + last) as connection:
        assert statuses(connection) == [201, 200]


@pytest.mark.parametrize("bad", [b"NONSENSE\r\n\r\n", b"CONNECT x:1 HTTP/1.1\r\n\r\n"])
def test_a_refusal_never_passes_for_the_answer_to_an_earlier_write(server, signed_head, bad):
    with raw(server, signed_head(f"Content-Length: {len(EVENT)}") + EVENT + bad) as connection:
        assert statuses(connection) == [201]
    with raw(server, bad) as connection:
        assert statuses(connection) == [400]


def test_only_so_many_requests_wait_on_one_connection(server):
    with raw(server, PROBE * 100) as connection:
        assert statuses(connection) == [200] * (1 + MAX_PIPELINED)


@pytest.fixture
def big_log(log):
    log.append_many([{"action": "big", "description": "-" * 500_000}] * 20)


def test_a_client_that_leaves_ends_all_its_requests(server, big_log, caplog):
    with raw(server, head(server.link(), "GET /v1/logs/default/export") + PROBE, 4096) as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
    wait_for(lambda: not server.host.export_slots._taken)
    assert [record.msg for record in caplog.records if record.levelname == "ERROR"] == []


@pytest.mark.parametrize("route", ["events", "export"])
def test_a_client_that_takes_nothing_loses_its_connection(folder, big_log, route, monkeypatch):
    lost, connection_lost = [], Connection.connection_lost
    monkeypatch.setattr(Connection, "connection_lost", lambda *args: lost.append(connection_lost(*args)))
    with (
        serving(folder, limits={"stall_seconds": 0.1}) as server,
        raw(server, head(server.link(), f"GET /v1/logs/default/{route}"), 4096),
    ):
        wait_for(lambda: lost)


def test_the_head_and_body_of_a_small_answer_come_together(server):
    with raw(server, b"GET /nowhere HTTP/1.1\r\nHost: x\r\n\r\n") as connection:
        assert connection.recv(10_000).endswith(b"}")


def connected(**extra):
    """Return a connection on a stand-in for a transport, and the list of its writes, with None for its closing."""
    sent = []
    transport = Mock(write=sent.append, is_closing=lambda: None in sent, close=lambda: sent.append(None))
    transport.get_extra_info = extra.get
    connection = Connection(uvicorn.Config(None, ws="none", log_config=None), ServerState(), {})
    connection.limits = HttpLimits()
    connection.connection_made(transport)
    return connection, sent


@pytest.mark.parametrize("ending", ["close", "large", "eof", "next pass"])
def test_what_is_held_back_is_sent_in_order_however_the_answer_ends(ending):
    async def written():
        connection, sent = connected()
        connection.transport.write(b"head")
        connection.transport.write(b"body")
        assert sent == []
        if ending == "next pass":
            await asyncio.sleep(0)
        else:
            endings = {"close": connection.transport.close, "eof": connection.eof_received}
            endings.get(ending, lambda: connection.transport.write(bytes(20_000)))()
        return list(sent)

    assert asyncio.run(written()) == [b"headbody", *{"close": [None], "large": [bytes(20_000)]}.get(ending, [])]


def test_nothing_is_held_back_over_tls():
    async def written():
        connection, sent = connected(sslcontext=object())
        connection.transport.write(b"head")
        return list(sent)

    assert asyncio.run(written()) == [b"head"]

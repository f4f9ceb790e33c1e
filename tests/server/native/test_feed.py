import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tallystick.log.admin.credentials import revoke_credential
from tallystick.log.api import handle_of
from tests.helpers.serving import serving, wait_for


def poll(server, credential, status=200, **params):
    return server.call("#" + credential["token"], "GET", "feed", status=status, params=params).json()


def indexes(page):
    return [event["index"] for event in page["events"]]


@pytest.fixture
def pool():
    with ThreadPoolExecutor(40) as pool:
        yield pool


@pytest.mark.both_stores
def test_a_token_reads_what_tail_prints(server, log, receipts, run):
    log.erase(actor="u-17", reason="request 1")
    reader = server.credential("reader", group="acme")
    printed = [json.loads(line) for line in run("tail --group acme --after 0").stdout.splitlines()]
    assert poll(server, reader, after=0) == {"events": printed, "after": 5, "more": False}
    assert printed[-1]["touches"][0]["ids"] == [receipts[0].id]
    page = poll(server, reader, limit=2)
    assert (indexes(page), page["after"], page["more"]) == ([0, 2], 2, True)
    assert [json.loads(line)["index"] for line in run("tail").stdout.splitlines()] == list(range(7))


def test_what_a_token_may_not_do(server, log, receipts):
    reader = server.credential("reader", group="acme")
    poll(server, reader, 403, group="globex")
    poll(server, server.credential("publisher"), 403)
    poll(server, server.credential("reader", log="other"), 403)
    poll(server, server.credential("reader", group="acme", view_action="audit.log.view"), 403)
    poll(server, {"token": "0" * 32}, 401)
    for bad in ({"after": -2}, {"after": "x"}, {"wait": 61}, {"limit": 1001}):
        poll(server, reader, 400, **bad)
    for route in ("events", "export", "checkpoint"):
        server.call("#" + reader["token"], "GET", route, status=401)
    assert indexes(poll(server, server.credential("reader", group="globex", adopt="old.key"))) == [1]
    revoke_credential(handle_of(log), reader["id"], by="test")
    poll(server, reader, 401)


@pytest.mark.both_stores
def test_waiting_requests_hold_nothing_and_wake_for_their_own_group(server, log, receipts, pool):
    reader = server.credential("reader", group="acme")
    answers = [pool.submit(poll, server, reader, after=4, wait=60) for _ in range(30)]  # More than all the threads.
    wait_for(lambda: len(server.host.watcher.waiters) == 30)
    log.erase(actor="u-40", reason="request 1", wait=5)  # An open snapshot would keep this from finishing.
    stamp = server.host.stamps()["default"]
    wait_for(lambda: [waiter.stamp for waiter in list(server.host.watcher.waiters)] == [stamp] * 30)
    assert indexes(poll(server, reader)) == [0, 2, 4]
    new = log.append({"action": "x", "group.id": "acme"})
    assert [indexes(answer.result(20)) for answer in answers] == [[new.index]] * 30


def test_a_wait_ends_with_its_credential_its_link_its_client_and_its_server(folder, log, pool):
    with serving(folder, limits={"waits_per_group": 1}) as server:
        revoked, reader, waiters = server.credential("reader"), server.credential("reader"), server.host.watcher.waiters
        answer = pool.submit(poll, server, revoked, 401, after=99, wait=60)
        wait_for(lambda: waiters)
        assert poll(server, reader, 429, after=99, wait=60)["code"] == "busy"
        revoke_credential(handle_of(log), revoked["id"], by="test")
        assert answer.result(20)["code"] == "revoked"

        expired = server.call(server.link(seconds=1), "GET", "feed?after=99&wait=60", status=401)
        assert expired.json()["code"] == "expired"

        def ask():
            connection = socket.create_connection(("127.0.0.1", server.http.base_url.port), timeout=20)
            head = f"GET /v1/logs/default/feed?after=99&wait=60 HTTP/1.1\r\nAuthorization: Bearer {reader['token']}"
            connection.sendall(f"{head}\r\nHost: test\r\n\r\n".encode())
            wait_for(lambda: waiters)
            return connection

        ask().close()
        wait_for(lambda: not waiters, 20)
        stays = ask()
    with stays, stays.makefile("rb") as answer:
        assert answer.read().endswith(b'{"events":[],"after":99,"more":false}')


@pytest.mark.sqlite_only
def test_the_log_and_tail_wait_too(log, folder):
    assert log.feed(wait=0.01).events == ()
    threading.Timer(0.05, log.append, [{"action": "first"}]).start()
    assert [event.values["action"] for event in log.feed(wait=30).events] == ["first"]
    command = [sys.executable, "-m", "tallystick", "--data", folder, "tail", "--follow"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as tail:
        try:
            assert json.loads(tail.stdout.readline())["action"] == "first"
            log.append({"action": "second"})
            assert json.loads(tail.stdout.readline())["action"] == "second"
        finally:
            tail.kill()

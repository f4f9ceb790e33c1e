"""Each method gives what `Log` gives."""

import inspect
import io
import logging
import re
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path

import httpx
import pytest

import tallystick.client
from tallystick import ErasurePending, IdempotencyConflict, InputError, Log, NotFound, VerificationError, verify
from tallystick.client import AccessDenied, AsyncClient, Client, RequestFailed, api, appending, clients
from tallystick.http.limits import MAX_BODY_BYTES
from tallystick.log.admin.holds import place_hold
from tallystick.log.api import handle_of
from tallystick.server import limits
from tallystick.server.native.endpoint import ESCHER
from tests.client.proxy import Reply, edited, status
from tests.helpers.support import EVENTS, exported

ODD = " e\u0301 \u00e9 \r\n\t\x00\x1b[2J %41 + & \u2028 \U0001f600 \"'\\ 007 "


def test_reading_gives_what_the_log_gives(connect, log, monkeypatch):
    receipts = connect().append_many([*EVENTS, {"action": "build", "artifacts": [{}, {"digest": {"sha256": "ab"}}]}])
    assert [receipt.index for receipt in receipts] == [1, 2, 3, 4, 5, 6]
    [erasure] = log.erase(actor="u-17", reason="request 1").entry_ids
    log.erase(event=receipts[1].id, reason="request 2")
    monkeypatch.setattr(clients, "MAX_PAGE", 2)
    for client in (connect(), connect(key=None)):
        for event_id in (receipts[0].id, receipts[1].id.upper(), receipts[5].id, erasure):
            assert client.get(event_id) == log.get(event_id)
        page = client.search(group="acme", limit=2)
        assert page == log.search(group="acme", limit=2)
        assert client.search(group="acme", cursor=page.cursor) == log.search(group="acme", cursor=page.cursor)
        assert list(client.scan()) == list(log.scan())
        assert client.count("action:user.*", group="acme") == 2
        assert client.checkpoint() == log.checkpoint()
    assert log.get(receipts[1].id).dropped


def test_text_arrives_exactly(client, log):
    moment = datetime(2026, 3, 2, 8, tzinfo=UTC)
    receipt = client.append({"action": ODD, "group.id": ODD, "fields": {ODD: "", "a.b": ODD}, "created": moment})
    sent = {"action": ODD, "group.id": ODD, f"fields.{ODD}": "", "fields.a.b": ODD, "created": moment.isoformat()}
    assert log.get(receipt.id).values == sent
    assert [event.values for event in client.search(group=ODD).events] == [sent]


def test_a_key_means_the_same_as_in_the_log(client, log):
    receipt = log.append(EVENTS[0], idempotency_key='order "7" of 9')
    assert client.append(EVENTS[0], idempotency_key='order "7" of 9') == receipt
    with pytest.raises(IdempotencyConflict):
        client.append(EVENTS[1], idempotency_key='order "7" of 9')
    assert client.append(EVENTS[0]) != client.append(EVENTS[0])


def test_erasing(client, log, receipts, proxy):
    options = {"actor": "u-17", "attributes": ["actor.id"], "reason": "request 1"}
    preview = client.erase(**options, dry_run=True)
    assert preview == log.erase(**options, dry_run=True)
    erasure = client.erase(**options, by="privacy")
    assert (erasure.events, erasure.values) == (2, {"actor.id": 2})
    assert client.get(erasure.entry_ids[0]).values["by"].startswith("privacy (")

    proxy.then(lambda request: replace(request.forward(), status=202))
    with pytest.raises(ErasurePending) as pending:
        client.erase(before=date(2026, 3, 4), reason="retention")
    assert pending.value.erasure.dropped == 2


def test_forgetting(client, log, receipts, proxy):
    options = {"as_target": ["user"], "also": ["retainer", "Lind"], "reason": "request 1"}
    assert client.forget("u-17", **options, dry_run=True) == log.forget("u-17", **options, dry_run=True)
    with pytest.raises(InputError, match="each a list"):
        client.forget("u-17", also="Lindqvist", reason="request 1")
    result = client.forget("u-17", reason="request 1")
    assert verify(result.certificate, key=log.public_key).summary.events == result.events == 3

    proxy.then(edited(lambda answer: answer["certificate"]["summary"].update(values=99)))
    with pytest.raises(VerificationError, match="summary"):
        client.forget("u-40", reason="request 2")


def test_a_legal_hold_refuses_an_erasure(client, log, receipts):
    place_hold(handle_of(log), "case-1", group="acme", actor=None, reason="a lawsuit", by="test")
    with pytest.raises(InputError, match="legal hold"):
        client.erase(actor="u-17", reason="request 1")
    assert client.erase(actor="u-17", reason="request 1", skip_held=True).held == {"case-1": 2}


def test_proofs_and_exports(client, log, receipts):
    earlier, key, event_id = log.checkpoint(), log.public_key, receipts[0].id
    client.append(EVENTS[0])
    log.append(EVENTS[0])
    for options in ({}, {"reveal": ["actor.*", "action"]}, {"reveal": []}, {"since": earlier}):
        assert client.prove(event_id, **options) == log.prove(event_id, **options)
    for options in ({}, {"group": "acme", "since": earlier}, {"format": "csv"}):
        client.export(file := io.BytesIO(), **options)
        assert file.getvalue() == exported(log, **options)
    url = client.create_export_link(group="acme", since=earlier)
    assert verify(io.BytesIO(httpx.get(url, trust_env=False).content), key=key, since=earlier).events == 5


def test_an_export_that_is_cut_short_is_an_error(connect, receipts, proxy):
    def cut(lose, length):
        def fault(request):
            reply = request.forward()
            body = b"".join(reply.body.splitlines(keepends=True)[:-1]) if lose == "line" else reply.body[:-5]
            return replace(reply, body=body, length=len(reply.body) if length == "whole" else length)

        return fault

    client = connect(key=None)
    for fault, options, error in [
        (cut("line", "whole"), {}, RequestFailed),
        (cut("line", "whole"), {"format": "csv"}, RequestFailed),
        (cut("line", None), {}, RequestFailed),
        (cut("line", None), {"format": "csv"}, RequestFailed),
        (cut("bytes", -1), {}, RequestFailed),
        (cut("line", -1), {}, VerificationError),
        (cut("line", -1), {"group": "acme"}, VerificationError),
    ]:
        proxy.then(fault)
        with pytest.raises(error, match="cut short"):
            client.export(io.BytesIO(), **options)
    assert len(proxy.seen) == 7


def test_an_export_is_retried_until_it_has_begun(client, log, proxy):
    proxy.then(status(503, b"busy\n"), lambda request: Reply(200, length=9))
    client.export(file := io.BytesIO())
    assert file.getvalue() == exported(log)


def test_credentials_and_links(client, connect, server, admin, receipts):
    reader = client.create_credential("reader", group="acme", label="portal")
    assert reader.secret not in repr(reader)
    assert reader.token not in repr(reader)
    assert replace(reader, secret=None, token=None) in client.list_credentials()

    limited = connect(id=reader.id, secret=reader.secret)
    assert {event.values["group.id"] for event in limited.scan()} == {"acme"}
    link = limited.create_link(actor="u-1", expires_in=60)
    assert server.call(link, "GET", f"/v1/logs/{admin['log']}/count").json() == {"count": 3}
    with pytest.raises(AccessDenied, match="403"):
        limited.append(EVENTS[0])

    client.revoke_credential(reader.id)
    with pytest.raises(AccessDenied, match="401"):
        limited.count()


def test_a_publisher_needs_no_other_role_to_check(connect, server, admin, log):
    publisher = server.credential("publisher", log=admin["log"])
    client = connect(id=publisher["id"], secret=publisher["secret"], since=log.checkpoint())
    client.append(EVENTS[0])
    log.append(EVENTS[0])
    assert client.checkpoint() == client.last_checkpoint == log.checkpoint()


def test_bad_input_is_refused_before_anything_is_sent(client, proxy):
    for call, reason in [
        (lambda: client.append({"action": "a", "actor": {"id": b"7"}}), "'actor.id' must be text"),
        (lambda: client.append_many([EVENTS[0], {"action": "tallystick.export"}]), "event 1: actions that begin"),
        (lambda: client.append({"action": "a", "fields": dict.fromkeys("abc", "\0" * 10**6)}), "as JSON"),
        (lambda: client.append(EVENTS[0], idempotency_key="a  b"), "idempotency key"),
        (lambda: client.append(EVENTS[0], idempotency_key="a\r\nb: c"), "idempotency key"),
        (lambda: client.append(EVENTS[0], idempotency_key="k" * 1025), "idempotency key"),
        (lambda: client.search("\ud800"), "not valid Unicode"),
        (lambda: client.search("x" * 70_000), "URL"),
        (lambda: client.count(group=[]), "must be text"),
        (lambda: client.erase(actor="\ud800", reason="r"), "JSON"),
        (lambda: client.erase(before=datetime.fromisoformat("2026-01-01T00:00"), reason="r"), "time zone"),
        (lambda: client.export(io.StringIO()), "opened with 'wb'"),
        (lambda: client.prove("ab", reveal="action"), "list of names"),
        (lambda: client.prove("ab", since={"size": 1}), "not a signed checkpoint"),
    ]:
        with pytest.raises(InputError, match=reason):
            call()
    for call in (client.get, client.prove, client.revoke_credential):
        with pytest.raises(NotFound):
            call("../checkpoint")
    assert client.append_many([]) == []
    client.close()
    with pytest.raises(InputError, match="closed"):
        client.count()
    assert proxy.seen == []


def test_the_servers_refusals_are_the_logs_errors(client, proxy):
    for call in (client.get, client.prove):
        with pytest.raises(NotFound, match="has no event"):
            call("0" * 32)
    with pytest.raises(InputError, match="exactly one"):
        client.erase(reason="r")
    proxy.then(status(500, b'{"code": "tampered", "detail": "\\u001b[2Jit does not verify"}'))
    with pytest.raises(VerificationError, match=r"^\\x1b\[2Jit does not verify$"):
        client.checkpoint()
    for call in (client.count, client.search, lambda: client.export(io.BytesIO())):
        proxy.then(status(200, b"<html>Sign in</html>\n"))
        with pytest.raises(RequestFailed, match="is not"):
            call()
    proxy.then(edited(lambda answer: answer.update(later="addition")))
    assert client.count() == 1


@pytest.mark.parametrize(
    "options",
    [
        {"url": "localhost:3000"},
        {"url": "http://localhost/audit"},
        {"url": "http://localhost:99999"},
        {"url": "http://me:hunter2@localhost"},
        {"log": "../x"},
        {"secret": ""},
        {"key": "not a key"},
        {"since": {"size": 1, "signatures": {}}},
        {"timeout": 0},
        {"retries": -1},
    ],
)
def test_a_mistaken_setting_is_refused(options):
    with pytest.raises(InputError) as refusal:
        Client(**{"url": "http://localhost", "id": "a", "secret": "hunter2"} | options)
    assert "hunter2" not in str(refusal.value)


def test_both_clients_take_the_arguments_of_the_log():
    for name in ("append", "append_many", "get", "search", "scan", "count", "erase", "checkpoint", "prove", "export"):
        own, blocking, awaited = (inspect.signature(getattr(kind, name)) for kind in (Log, Client, AsyncClient))
        assert set(own.parameters) - {"wait"} <= set(blocking.parameters)
        assert blocking.parameters == awaited.parameters
        assert blocking.return_annotation == (own.return_annotation or type(None))
    assert {name for name in vars(Client).keys() ^ vars(AsyncClient).keys() if name[0] != "_"} == {"close", "aclose"}


def test_all_that_is_public_is_documented_and_takes_options_by_keyword():
    page = (Path(__file__).parents[2] / "docs/client.md").read_text()
    public, inherited = set(tallystick.client.__all__), {*dir(logging.Handler), *dir(Exception)}
    for kind in (getattr(tallystick.client, name) for name in tallystick.client.__all__):
        members = {name for name in dir(kind) if name[0] != "_"} - inherited
        public |= members
        for function in filter(callable, [kind.__init__, *(getattr(kind, name) for name in members)]):
            arguments = inspect.signature(function).parameters.values()
            optional = [one for one in arguments if one.default is not one.empty and one.name != "query"]
            assert all(one.kind is one.KEYWORD_ONLY for one in optional), function
            if not hasattr(Log, function.__name__) or function is kind.__init__:
                public |= {one.name for one in optional}
    assert public - set(re.findall(r"\w+", page)) == set()


def test_it_knows_the_servers_limits():
    ours = (appending.MAX_BATCH, appending.MAX_BODY_BYTES, api.MAX_PAGE, clients._PROFILE.scope)
    assert ours == (limits.MAX_BATCH, MAX_BODY_BYTES, limits.MAX_PAGE, ESCHER.scope)


def test_importing_it_loads_no_database_or_server():
    script = f"import sys; from tallystick.client import {', '.join(tallystick.client.__all__)}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = (
        "apsw",
        "sqlite3",
        "psycopg",
        "starlette",
        "uvicorn",
        "tallystick.server",
        "tallystick.log",
        "tallystick.store",
    )
    assert [name for name in loaded if name.startswith(heavy)] == []

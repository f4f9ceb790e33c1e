import io

import pytest

from tallystick import verify
from tallystick.evidence.merkle import verify_consistency


@pytest.fixture
def reader(receipts, server):
    return server.credential("reader")


def test_a_proof_reveals_only_what_is_asked(server, reader, log, receipts):
    proof = server.call(reader, "GET", f"events/{receipts[0].id}/proof?reveal=action&reveal=group.*").json()
    shown = {name for name, text in verify(proof, key=log.public_key).values.items() if text}
    assert shown == {"action", "group.id"}


def test_consistency_between_any_two_sizes(server, reader, log):
    old = server.call(reader, "GET", "checkpoint").json()
    log.append_many([{"action": "a"}] * 7)
    new = log.checkpoint()
    log.append({"action": "later"})
    answer = server.call(reader, "GET", f"consistency?from={old['size']}&to={new['size']}").json()
    roots = {"old_root": bytes.fromhex(old["root"]), "root": bytes.fromhex(new["root"])}
    verify_consistency(list(map(bytes.fromhex, answer["proof"])), old_size=6, size=13, **roots)
    assert answer["size"] == 6
    assert server.call(reader, "GET", "consistency?from=0&to=14").json()["proof"] == []
    for query, status in (("from=15&to=14", 404), ("from=3&to=15", 404), ("from=3&to=2", 400), ("from=3", 400)):
        server.call(reader, "GET", f"consistency?{query}", status=status)


def test_exports_verify_and_are_recorded(server, reader, log):
    before = log.checkpoint()
    for group, entries in ((None, 7), ("acme", 3)):
        params = {"since": before["size"]} | ({"group": group} if group else {})
        response = server.call(reader, "GET", "export", params=params)
        assert verify(io.BytesIO(response.content), key=log.public_key, since=before).entries == entries
    assert response.headers["content-disposition"] == 'attachment; filename="default-audit-log.jsonl"'
    records = [(e.values["actor.id"], e.values.get("fields.group")) for e in log.scan("action:tallystick.export")]
    assert records == [(f"credential:{reader['id']}", "acme"), (f"credential:{reader['id']}", None)]


def test_an_export_that_is_refused_is_not_recorded(server, reader, log):
    for query, status in (("group=nobody", 404), ("q=a", 400), ("format=csv&since=1", 400), ("format=csv&q=%22", 400)):
        server.call(reader, "GET", f"export?{query}", status=status)
    assert log.count("action:tallystick.export") == 0


def test_an_export_link_needs_no_credential_and_contains_no_secret(server, reader):
    body = {"format": "csv", "q": 'actor.name:"Zoë Lindqvist" -a+b&c', "expires_in": 60}
    url = server.call(reader, "POST", "export-links", json=body).json()["url"]
    lines = server.http.get(url).text.splitlines()
    assert (len(lines), "user.login" in lines[1], reader["secret"] in url) == (2, True, False)
    server.call(reader, "POST", "export-links", json={"expires_in": 8 * 86_400}, status=400)

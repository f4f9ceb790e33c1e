"""`changes.*` through each way in and out of the log."""

import csv
import json
from datetime import date
from decimal import Decimal
from pathlib import Path

import jsonschema_rs
import pytest

from tallystick.client import Client
from tests.helpers.support import folder_bytes, indexes

INVOICE, USER = {"type": "invoice", "id": 17}, {"type": "user", "id": 17}
EVENTS = [
    {"action": "invoice.create", "target": INVOICE, "changes": {"status": {"new": "open"}, "total": {"new": Decimal("94.00")}}},
    {"action": "invoice.update", "target": INVOICE, "changes": {"status": {"old": "open", "new": "paid"}, "org:unit": {"new": date(2026, 1, 2)}}},
    {"action": "user.update", "target": USER, "changes": {"email": {"old": "ida@x.example", "new": "ida@y.example"}, "password": {"hidden": True}}},
    {"action": "user.update", "target": USER | {"id": 40}, "changes": {"password": {"hidden": True}, "is_staff": {"new": True}, "a.b c": {"old": "=1"}}},
    {"action": "invoice.send", "target": INVOICE, "changes": {"sent_to": {"new": "ida@x.example"}}},
]  # fmt: skip


@pytest.fixture(autouse=True)
def _events(log):
    log.append_many(EVENTS)


def erased(log):
    found = {event.index: event.to_dict().get("erased") for event in log.scan()}
    return {index: sorted(names) for index, names in found.items() if names}


@pytest.mark.both_stores
def test_search(log):
    expected = {
        "changes.status.new:paid": [1],
        "changes.status.new:open": [0],
        "changes.status.new:paid,open": [0, 1],
        "changes.status.old:op* changes.status.new:paid": [1],
        "changes.status:open": [0, 1],
        "changes.status:paid": [1],
        "changes.status:*": [0, 1],
        "-changes.status:*": [2, 3, 4],
        "changes.password:*": [2, 3],
        "changes.password.hidden:true target.id:40": [3],
        "changes.total.new:94.00": [0],
        "changes.total.new:94": [],
        "changes.org:unit.new:2026-01-02": [1],
        "changes.org:unit:2026*": [1],
        'changes."a.b c".old:=1': [3],
        "ida@y.example": [2],
    }
    assert {query: indexes(log, query) for query in expected} == expected


def test_csv_has_a_column_for_each(run):
    run("export -o log.csv")
    rows = list(csv.DictReader(Path("log.csv").read_text("utf-8-sig").splitlines()))
    assert [rows[1][f"changes.status.{part}"] for part in ("old", "new")] == ["open", "paid"]
    assert (rows[3]["changes.password.hidden"], rows[3]["changes.a.b c.old"]) == ("true", "'=1")


def test_erasing_a_target_takes_its_changes_and_no_others(log, run):
    run("erase --target 17 --target-type user --reason 'a true request' --yes")
    changes = ["changes.email.new", "changes.email.old", "changes.password.hidden"]
    assert erased(log) == {2: [*changes, "target.id", "target.type"]}
    run("verify")


def test_changes_can_be_named_and_those_left_behind_are_reported(log):
    options = {"target": "17", "target_type": "invoice", "reason": "request"}
    stranded = log.erase(**options, attributes=["target.*"], dry_run=True).stranded
    assert stranded["changes.status.new"] == 2
    log.erase(**options, attributes=["changes.status.*"])
    assert erased(log) == {0: ["changes.status.new"], 1: ["changes.status.new", "changes.status.old"]}
    log.erase(**options, attributes=["changes.*"])
    assert (indexes(log, "changes.total:*"), indexes(log, "target.type:invoice")) == ([], [0, 1, 4])


def test_a_former_email_is_the_persons_and_a_hidden_field_is_no_identifier(log, folder):
    forgetting = log.forget("17", as_target=["user"], reason="request")
    assert (erased(log).keys(), erased(log)[4]) == ({2, 4}, ["changes.sent_to.new"])
    assert [left.text for left in forgetting.left] == ["17"]
    assert b"ida@" not in folder_bytes(folder)


def test_the_api_and_its_document_and_the_client_agree(server, log):
    admin = server.credential("admin")
    schemas = server.call(None, "GET", "/openapi.json").json()["components"]["schemas"]
    event = {"action": "a", "changes": {"a.b": {"old": "1", "new": "2"}, "pin": {"hidden": True}}}
    receipt = server.call(admin, "POST", "events", json=event).json()
    stored = server.call(admin, "GET", f"events/{receipt['id']}").json()
    assert stored == event | receipt
    jsonschema_rs.validate(schemas["NewEvent"], event)
    jsonschema_rs.validate(schemas["StoredEvent"], stored)
    for change in ({"hidden": False}, {"new": 94}, {"new": True}, {"before": "1"}):
        refused = {"action": "a", "changes": {"pin": change}}
        server.call(admin, "POST", "events", json=refused, status=400)
        assert not jsonschema_rs.is_valid(schemas["NewEvent"], refused)

    for key in (None, log.public_key):
        with Client(server.url, id=admin["id"], secret=admin["secret"], key=key) as client:
            sent = [client.get(receipt.id).values for receipt in client.append_many(EVENTS)]
        assert sent == [event.values for event in sorted(log.scan(), key=lambda event: event.index)[:5]]


def test_an_import_keeps_a_files_changes_under_fields_unless_they_are_mapped(log, run):
    record = {"action": "old", "changes": {"status": {"new": "paid"}, "pin": {"hidden": "no"}, "n": [1, 2]}}
    run("append -", stdin=json.dumps(record))
    run("append - --map changes.status.new=changes.status.new", stdin=json.dumps(record))
    mapped, plain = (event.values for event in log.scan("action:old"))
    rest = {"action": "old", "fields.changes.pin.hidden": "no", "fields.changes.n.0": "1", "fields.changes.n.1": "2"}
    assert (plain, mapped) == (rest | {"fields.changes.status.new": "paid"}, rest | {"changes.status.new": "paid"})

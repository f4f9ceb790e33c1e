import json

import pytest

from tallystick.log.admin.credentials import create_credential, revoke_credential
from tallystick.log.api import handle_of
from tallystick.log.state.records import Records
from tests.helpers.restoring import lose_database


@pytest.fixture
def story(run, log, receipts, folder, tmp_path):
    """A backup; then events, an erasure and a revocation; an export; and then the database is lost."""
    leaked = create_credential(handle_of(log), "admin", by="test").credential.id
    with handle_of(log).store.writing() as transaction:
        Records(handle_of(log).keys, "search", str, group="acme").put(transaction, "1", "Lindqvist")
    run("backup monday")
    log.append_many([{"action": "later", "group.id": group, "actor.name": "Lindqvist"} for group in ("acme", "new")])
    log.erase(containing="Lindqvist", reason="request 1")
    log.erase(event=receipts[1].id, reason="request 2")
    revoke_credential(handle_of(log), leaked, by="test")
    run("hold place case-1 --group acme --reason r")
    run("export -o tuesday.jsonl")
    log.close()
    lose_database(folder)
    return json.loads((tmp_path / "tuesday.jsonl").read_text().splitlines()[0])["checkpoint"]

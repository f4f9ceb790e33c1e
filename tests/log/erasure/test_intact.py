"""Damage in one place stops no erasure, retention or write elsewhere, and what had to be left is named."""

import json
import pickle

import pytest

from tallystick import VerificationError
from tallystick.log.api import handle_of
from tallystick.log.commit.idempotency import UNCONDITIONAL
from tallystick.log.commit.sequencer import Append, commit
from tests.helpers.support import EVENTS, export_lines, fails, folder_bytes, indexes, sql, verify_lines

pytestmark = pytest.mark.both_stores

EDITED = "UPDATE entries_1 SET texts = replace(texts, 'user.logout', 'user.logoff') WHERE idx = 4"
UNREADABLE = "UPDATE entries_1 SET salts = x'00' WHERE idx = 4"
TENANT = ["UPDATE tenants_1 SET size = 9 WHERE number = 2", "DELETE FROM tenants_1 WHERE number = 2"]


@pytest.mark.parametrize("edit", [EDITED, UNREADABLE])
@pytest.mark.parametrize("command", ["erase --actor u-17", "erase --containing u-17", "forget u-17"])
def test_the_intact_rest_is_erased_and_the_damage_is_named(log, folder, receipts, run, command, edit):
    run("backup b")
    sql(folder, edit)
    row = sql(folder, "SELECT salts, texts FROM entries_1 WHERE idx = 4")
    assert "Left because of damage: entry 4" in run(f"{command} --reason asked --dry-run", 2).stdout
    result = json.loads(run(f"{command} --reason asked --yes --json", 2).stdout)
    assert (result["damaged"], result["complete"]) == ([4], False)
    assert log.get(receipts[0].id).values["actor.id"] is None
    assert sql(folder, "SELECT salts, texts FROM entries_1 WHERE idx = 4") == row
    assert "Repeat any erasure" in run("repair --from b").stderr
    run(f"{command} --reason asked --yes")
    assert b"u-17" not in folder_bytes(folder)


def test_a_program_cannot_overlook_what_was_left(log, folder, receipts):
    sql(folder, EDITED)
    with fails(4, "1 intact event was erased") as raised:
        log.erase(actor="u-17", reason="asked")
    assert pickle.loads(pickle.dumps(raised.value)).erasure.damaged == (4,)
    assert indexes(log, "source_ip:192.0.2.7") == []


def test_an_edited_event_does_not_make_another_person_be_forgotten(log, folder, receipts, run):
    sql(folder, "UPDATE entries_1 SET texts = replace(texts, 'Zoë Lindqvist', 'Kenji Morita') WHERE idx = 0")
    log.append({"action": "note", "description": "Call Kenji Morita"})
    result = json.loads(run("forget u-17 --reason asked --yes --json", 2).stdout)
    assert (result["identifiers"], indexes(log, "morita")) == ([], [1, 5])


@pytest.mark.parametrize(("edit", "left"), [(EDITED, 4), (UNREADABLE, 4), *((edit, 1) for edit in TENANT)])
def test_retention_drops_the_intact_rest(log, folder, run, edit, left):
    log.append_many(event | {"created": "2020-01-01T00:00:00Z"} for event in EVENTS)
    run("retention set 30d --yes")
    run("hold place case --group initech --reason suit")
    sql(folder, edit)
    assert json.loads(run("retention apply --json", 2).stdout) == {"dropped": 4, "held": {}, "damaged": [left]}


@pytest.mark.parametrize("edit", TENANT)
def test_a_bad_tenant_record_blocks_only_its_own_group(log, folder, receipts, edit):
    sql(folder, edit)
    batch = [Append([{"action": "a", "group.id": group}], UNCONDITIONAL) for group in ("acme", "globex", "new")]
    commit(handle_of(log), batch)
    assert [type(append.outcome) for append in batch] == [list, VerificationError, list]
    assert verify_lines(export_lines(log, group="new"), log.public_key).events == 1
    with pytest.raises(VerificationError, match="tenant 2"):
        export_lines(log, group="globex")
    assert log.erase(actor="u-17", reason="asked").events == 2
    with fails(1, "0 intact events"):
        log.erase(actor="u-40", reason="asked")


@pytest.mark.parametrize(
    "erasure",
    ["--before 2999-01-01", "--event {id}", "--containing tallystick.repair", "--containing put_back --in-keys"],
)
def test_no_erasure_buries_a_repair(log, folder, receipts, run, erasure):
    sql(folder, "UPDATE entries_1 SET time = 0 WHERE idx = 1")
    run("repair")
    [repair] = log.scan("action:tallystick.repair")
    before = log.verify().repairs
    run(f"erase {erasure.format(id=repair.id)} --reason tidy --yes", 0 if "before" in erasure else 1)
    assert log.verify().repairs == before != ()


@pytest.mark.parametrize("command", ["erase --actor u-17", "erase --containing u-17", "forget u-17"])
def test_no_erasure_is_complete_while_a_row_is_gone(log, folder, receipts, run, command):
    sql(folder, "DELETE FROM entries_1 WHERE idx = 0")
    result = json.loads(run(f"{command} --reason asked --yes --json", 2).stdout)
    assert (result["damaged"], result["complete"]) == ([0], False)


def test_a_lost_row_hides_no_other_from_a_search_by_arrival(log, folder, receipts):
    sql(folder, "DELETE FROM entries_1 WHERE idx = 2")
    assert indexes(log, "received:2001-01-01,2999-01-01") == [0, 1, 3, 4]


def test_a_repair_of_an_index_asks_for_erasures_to_be_repeated(log, folder, receipts, run):
    log.erase(actor="u-40", reason="asked")
    sql(folder, "UPDATE entries_1 SET time = 0 WHERE idx = 0")
    assert "Repeat any erasure" in run("repair").stderr

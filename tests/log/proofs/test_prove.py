import io
import json

import pytest

import tallystick
from tallystick import InputError, NotFound
from tests.helpers.support import export_lines, exported, fails, sql, verify_lines


def test_a_proof_shows_only_what_it_is_asked_to(log, receipts):
    proof = log.prove(receipts[1].id, reveal=["action", "target.*"])
    values = tallystick.verify(proof, key=log.public_key).values
    assert {name for name, text in values.items() if text} == {"action", "target.id", "target.name"}
    assert values["fields.amount"] is None
    assert "Morita" not in json.dumps(proof)
    with pytest.raises(InputError, match="no attribute 'amount'"):
        log.prove(receipts[1].id, reveal=["amount"])


def test_a_dropped_event_can_still_be_proved(log, receipts):
    log.erase(event=receipts[0].id, reason="r")
    assert tallystick.verify(log.prove(receipts[0].id), key=log.public_key).dropped_events == 1


def test_proofs_and_group_exports_prove_consistency_with_an_earlier_checkpoint(log):
    empty = log.checkpoint()
    first = log.append_many([{"action": "a", "group.id": "g"}] * 3)[0]
    earlier, key = log.checkpoint(), log.public_key
    log.append_many([{"action": "b"}] * 4)
    for since in (empty, earlier, log.checkpoint()):
        assert tallystick.verify(log.prove(first.id, since=since), key=key, since=since).since.size == since["size"]
        assert verify_lines(export_lines(log, group="g", since=since), key, since=since).entries == 3
    with pytest.raises(InputError, match="holds no link"):
        tallystick.verify(log.prove(first.id), key=key, since=earlier)
    proof = log.prove(first.id, since=earlier)
    proof["consistency"]["proof"].reverse()
    with fails(None, "does not extend"):
        tallystick.verify(proof, key=key, since=earlier)


def test_an_edited_event_is_neither_proved_nor_handed_to_a_group(log, folder, receipts):
    sql(
        folder, "UPDATE entries_1 SET (salts, texts) = (SELECT salts, texts FROM entries_1 WHERE idx = 1) WHERE idx = 0"
    )
    with fails(0, "item hash"):
        log.prove(receipts[0].id)
    with fails(0, "item hash"):
        exported(log, group="acme")


@pytest.mark.parametrize(
    "hide", ["SELECT 1", "DELETE FROM entries_1 WHERE idx = 5", "UPDATE entries_1 SET tenant = 9 WHERE idx = 5"]
)
def test_an_old_authenticated_count_put_back_is_not_signed(log, folder, receipts, hide):
    [old] = sql(folder, "SELECT size, seal FROM tenants_1 WHERE number = 1")
    log.append_many([{"action": "embarrassing", "group.id": "acme"}, {"action": "later"}])
    sql(folder, f"UPDATE tenants_1 SET size = ?, seal = ? WHERE number = 1; {hide}", old)
    with pytest.raises(tallystick.VerificationError):
        exported(log, group="acme")


@pytest.mark.parametrize(
    "edit", ["FROM tenants_1 WHERE number = 1", "FROM entries_1 WHERE idx = 2", "FROM entries_1 WHERE idx = 4"]
)
def test_a_group_with_something_deleted_is_not_exported(log, folder, receipts, edit):
    sql(folder, f"DELETE {edit}")
    with fails(None, "missing"):
        exported(log, group="acme")


def test_refused(log, receipts):
    with pytest.raises(NotFound):
        exported(log, group="initech")
    with pytest.raises(NotFound):
        log.prove("0" * 32)
    with pytest.raises(InputError, match="jsonl or csv"):
        exported(log, format="xml")
    with pytest.raises(InputError, match="proves nothing"):
        exported(log, format="csv", since=log.checkpoint())
    with pytest.raises(InputError, match="not a signed checkpoint"):
        log.verify(since={"size": 1})


@pytest.mark.parametrize("file", ["log.jsonl", io.StringIO()])
def test_an_export_needs_a_binary_file(log, file):
    with pytest.raises(InputError, match="opened with 'wb'"):
        log.export(file)

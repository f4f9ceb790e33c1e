"""Cosignatures in exports, proofs and the live log, and notes as earlier checkpoints."""

import io
import shutil

import pytest

from tallystick import InputError, Log, NotFound, StorageError, VerificationError, verify
from tallystick.evidence.cosignatures import Cosigner
from tallystick.evidence.notes import Note, TreeHead, sign_note
from tallystick.log.admin.rotation import rotate
from tallystick.log.admin.witnesses import keep_cosigned, remove_witness
from tallystick.log.api import handle_of
from tallystick.log.recovery.recover import Plan, recover
from tests.helpers.support import EVENTS, copy_of, export_lines, exported, fails, sql, verify_lines
from tests.helpers.witnesses import COSIGNER, WITNESS, add, cosign, witnesses_of

OTHER = Cosigner("customer.example.com", bytes(32))


@pytest.fixture
def cosigned(log, receipts):
    """A cosignature of the first 6 of the log's 11 entries, which covers 3 of acme's 6."""
    add(log)
    cosigned = cosign(log)
    log.append_many(EVENTS)
    return cosigned


def covers(report):
    return [(witness.size, witness.entries) for witness in report.witnesses]


def test_each_kind_of_evidence_says_what_is_covered(log, receipts, cosigned):
    add(log, cosigner=OTHER)
    cosign(log, OTHER)
    trust = {"key": log.public_key, "witnesses": [WITNESS, str(OTHER.public), WITNESS]}
    report = verify_lines(export_lines(log), **trust)
    assert covers(report) == covers(log.verify(**trust)) == [(6, 6), (12, 12)]
    assert (report.witnesses[0].key, report.witnesses[0].time) == (WITNESS, cosigned.time)
    assert covers(verify_lines(export_lines(log, group="acme"), **trust)) == [(6, 3), (12, 6)]
    assert covers(verify(log.prove(receipts[1].id), **trust)) == [(6, 1), (12, 1)]
    assert verify_lines(export_lines(log), log.public_key).witnesses is None


def test_without_cosignatures_files_have_no_new_member(log, receipts):
    def members():
        files = export_lines(log)[0], export_lines(log, group="acme")[0], log.prove(receipts[0].id)
        return {name for file in files for name in file}

    before = members()
    assert "witnessed" not in before
    add(log)
    assert members() == before
    cosigned = cosign(log)
    assert members() == before | {"witnessed"}
    remove_witness(handle_of(log), COSIGNER.public, by="test")
    keep_cosigned(handle_of(log), COSIGNER.public, cosigned)
    assert members() == before
    assert log.count("action:tallystick.witness.*") == 2
    with pytest.raises(NotFound):
        remove_witness(handle_of(log), COSIGNER.public, by="test")


def test_an_absent_or_early_cosignature_is_not_tampering(log, cosigned):
    late = log.append({"action": "a", "group.id": "initech"})
    stripped = export_lines(log)
    del stripped[0]["witnessed"]
    assert "witnessed" not in log.prove(late.id)
    for lines, witnesses in (
        (stripped, [WITNESS]),
        (export_lines(log), [WITNESS, str(OTHER.public)]),
        (export_lines(log, group="initech"), [WITNESS]),
        ([log.prove(late.id)], [WITNESS]),
    ):
        with pytest.raises(InputError, match="has cosigned none of these"):
            verify_lines(lines, log.public_key, witnesses=witnesses)
    with pytest.raises(InputError, match="a list of keys"):
        log.verify(witnesses=WITNESS)
    stripped[1]["values"]["action"][1] = "changed"
    with fails(0, "a value was changed"):
        verify_lines(stripped, log.public_key, witnesses=[WITNESS])


@pytest.mark.parametrize("group", [None, "acme"])
def test_a_wrong_cosignature_is_tampering(log, cosigned, group):
    lines, head = export_lines(log, group=group), Note.parse(cosigned.note).head()
    [good] = lines[0]["witnessed"]

    def noted(size, root, *, by_log=True):
        note = sign_note(TreeHead(head.origin, size, root), handle_of(log).keys.signing)
        return [good | {"note": str(Note(note.text, (*note.signatures * by_log, COSIGNER.cosign(note, 1000))))}]

    for witnessed, index, reason in (
        ([good | {"note": good["note"].replace("\n6\n", "\n7\n")}], None, "does not match its checkpoint"),
        ([good | {"proof": good["proof"][::-1]}], None, "history was rewritten"),
        ([good | {"proof": []}], None, "history was rewritten"),
        (noted(6, "0" * 64), None, "history was rewritten"),
        (noted(12, head.root), 11, "rolled back"),
        (noted(6, head.root, by_log=False), None, "not signed by the key"),
        ([good, good], None, "more than one"),
        ([good, good | {"note": "text"}], None, "malformed"),
        ([good | {"size": 11}], None, "malformed"),
        ([good] * 33, None, "malformed"),
    ):
        with fails(index, reason):
            verify_lines([lines[0] | {"witnessed": witnessed}, *lines[1:]], log.public_key, witnesses=[WITNESS])


@pytest.mark.parametrize("stolen", [False, True])
def test_a_cosignature_and_a_note_outlive_a_rotation(log, folder, cosigned, stolen):
    first, retired = log.public_key, handle_of(log).keys.signing
    with Log(folder) as other:
        rotate(handle_of(other), stolen=stolen, by="test")
    lines = export_lines(log)
    for key in (first, log.public_key):
        assert covers(verify_lines(lines, key, witnesses=[WITNESS], since=cosigned.note)) == [(6, 6)]
    with fails(None, f"retired at {11 + stolen}"):
        verify_lines(lines, first, since=str(sign_note(Note.parse(log.checkpoint_note()).head(), retired)))
    assert cosign(log).size == log.verify(key=first, witnesses=[WITNESS]).witnesses[0].size


def test_a_new_origin_starts_without_cosignatures(log, folder, cosigned):
    # The old origin's name is taken again at the end, but not its key.
    for origin in ("audit.example.com/second", Note.parse(cosigned.note).head().origin):
        with Log(folder) as before:
            recover(handle_of(before), Plan(by="test", new_origin=origin))
        with Log(folder) as renamed:
            keep_cosigned(handle_of(renamed), COSIGNER.public, cosigned)
            first = next(renamed.scan("action:invoice.void"))
            for file in (export_lines(renamed)[0], export_lines(renamed, group="acme")[0], renamed.prove(first.id)):
                assert "witnessed" not in file
            assert [witness.cosigned for witness in witnesses_of(renamed)] == [None]
    with Log(folder) as renamed:
        assert cosign(renamed).size == renamed.verify(witnesses=[WITNESS]).witnesses[0].size


def test_a_cosignature_of_a_lost_tree_is_neither_kept_nor_attached(log, folder, cosigned):
    log.close()
    with copy_of(folder, "restored") as restored, Log(folder) as original:
        original.append_many(EVENTS[:2])
        lost = cosign(original)
        keep_cosigned(handle_of(restored), COSIGNER.public, lost)
        assert witnesses_of(restored)[0].cosigned == cosigned

        [row] = sql(folder, "SELECT body, name FROM records_1 WHERE name LIKE 'log/cosigned/%'")
        with handle_of(restored).store.writing() as transaction:
            transaction.put_record(row[1], bytes(row[0]))
        for _ in range(4):  # From a smaller tree than the lost one to a larger.
            assert "witnessed" not in export_lines(restored)[0]
            restored.verify()
            restored.append(EVENTS[0])
        assert cosign(restored).size == restored.verify(witnesses=[WITNESS]).witnesses[0].size


def test_a_restore_keeps_the_latest_list_and_the_cosignatures_of_the_backup(log, folder, cosigned):
    log.close()
    copy_of(folder, "backup").close()
    with Log(folder) as later:
        add(later, cosigner=OTHER)
        cosign(later), cosign(later, OTHER)
        export = io.BytesIO(exported(later))
    shutil.copytree(folder / "memory", folder.with_name("backup") / "memory", dirs_exist_ok=True)
    with Log(folder.with_name("backup")) as restored:
        recover(handle_of(restored), Plan(by="test", export=export))
        assert [witness.cosigned for witness in witnesses_of(restored)] == [cosigned, None]
        assert covers(verify_lines(export_lines(restored), restored.public_key, witnesses=[WITNESS])) == [(6, 6)]


def test_only_a_later_cosignature_is_kept(log, cosigned):
    later = cosign(log, time=5000)
    keep_cosigned(handle_of(log), COSIGNER.public, cosigned)
    cosign(log, time=4000)
    add(log, "http://127.0.0.1/moved/add-checkpoint")
    assert [(one.url, one.cosigned) for one in witnesses_of(log)] == [("http://127.0.0.1/moved", later)]


def test_an_altered_cosignature_fails_the_live_log_but_stops_neither_exports_nor_the_next(log, folder, cosigned):
    sql(folder, "UPDATE records_1 SET body = zeroblob(40) WHERE name LIKE 'log/cosigned/%'")
    with fails(None, "was altered"):
        log.verify()
    assert verify_lines(export_lines(log), log.public_key).entries == 11
    cosign(log)
    assert covers(log.verify(witnesses=[WITNESS])) == [(11, 11)]


def test_a_witness_cannot_be_taken_off_the_list_unseen(log, folder):
    [(without,)] = sql(folder, "SELECT body FROM records_1 WHERE name = 'settings'")
    add(log)
    sql(folder, "DELETE FROM records_1 WHERE name != 'settings'")
    assert [witness.key for witness in witnesses_of(log)] == [WITNESS]
    with handle_of(log).store.writing() as transaction:
        transaction.put_record("settings", bytes(without))
    with fails(None, "settings were altered"):
        log.verify()


def test_a_note_serves_as_the_earlier_checkpoint(log, receipts):
    note, key = log.checkpoint_note(), log.public_key
    log.append_many(EVENTS)
    reports = (
        log.verify(since=note),
        verify_lines(export_lines(log), key, since=note),
        verify_lines(export_lines(log, group="acme", since=note), key, since=note),
        verify(log.prove(receipts[0].id, since=note), key=key, since=note),
    )
    assert {report.since for report in reports} == {Note.parse(note).head()}
    with pytest.raises(InputError, match="holds no link"):
        verify_lines(export_lines(log, group="acme"), key, since=note)
    with pytest.raises(InputError, match="not a signed checkpoint or note"):
        log.verify(since="before.txt")


def test_a_note_catches_a_rollback_and_a_fork(log, folder, receipts):
    log.close()
    with copy_of(folder, "fork") as fork, Log(folder) as honest:
        honest.append(EVENTS[0])
        note = honest.checkpoint_note()
        for reason in ("rolled back", "history was rewritten", "does not extend|history was rewritten"):
            for check in (fork.verify, lambda since: verify_lines(export_lines(fork), fork.public_key, since=since)):
                with pytest.raises(VerificationError, match=reason):
                    check(since=note)
            fork.append(EVENTS[1])


def test_a_log_that_is_behind_signs_no_note(log, receipts):
    handle_of(log).keys.guard.replace(handle_of(log).keys.guard.read_mark()._replace(size=6))
    with pytest.raises(StorageError, match="signs nothing more"):
        log.checkpoint_note()


def test_a_log_has_few_witnesses(log):
    for number in range(32):
        add(log, cosigner=Cosigner(f"w{number}", bytes(32)))
    with pytest.raises(InputError, match="at most 32"):
        add(log)

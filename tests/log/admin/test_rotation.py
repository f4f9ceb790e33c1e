import copy
import json
import shutil

import pytest

from tallystick import InputError, Log, StorageError, VerificationError, verify
from tallystick.evidence.handovers import KeyHistory
from tallystick.evidence.keys import PrivateKey
from tallystick.evidence.statements import Checkpoint, sign_statement
from tallystick.log.admin import rotation
from tallystick.log.api import handle_of
from tallystick.log.commit import writer
from tallystick.log.state import keyring
from tallystick.log.state.keyring import format_keys
from tallystick.log.state.records import Records
from tests.helpers.support import export_lines, fails, folder_bytes, verify_lines


def rotate(log, stolen=False):
    return str(rotation.rotate(handle_of(log), stolen=stolen, by="test"))


def signed_by(key, checkpoint, **changes):
    fields = {name: checkpoint[name] for name in Checkpoint.__struct_fields__}
    return sign_statement(Checkpoint(**fields | changes), key)


def test_any_of_the_logs_keys_verifies_all_later_evidence(log, receipts, folder):
    keys, checkpoints, first_secret = [log.public_key], [log.checkpoint()], handle_of(log).keys.signing.secret_line()
    for _ in range(2):
        keys.append(rotate(log))
        log.append({"action": "a", "group.id": "acme"})
        checkpoints.append(log.checkpoint())
    assert (len(set(keys)), log.public_key) == (3, keys[-1])
    for key in keys:
        for since in checkpoints:
            assert verify_lines(export_lines(log), key, since=since).entries == 9
            assert verify_lines(export_lines(log, group="acme", since=since), key, since=since).entries == 5
            assert verify(log.prove(receipts[0].id, since=since), key=key, since=since).events == 1
            log.verify(key=key, since=since)
    assert first_secret.encode() not in folder_bytes(folder)


def test_a_retired_key_is_not_accepted_for_a_larger_tree(log, receipts):
    first, old = log.public_key, handle_of(log).keys.signing
    second, seen = rotate(log), log.checkpoint()
    log.append({"action": "a"})
    header, *entries = export_lines(log)
    forged = signed_by(old, header["checkpoint"])
    proof = log.prove(receipts[0].id, since=seen)
    with fails(5, "passes over that handover"):
        verify_lines([header | {"checkpoint": forged}, *entries], first)
    with fails(None, "retired at 5 entries"):
        verify(proof | {"checkpoint": forged | {"unsigned": seen["unsigned"]}}, key=first)
    with fails(None, "retired at 5 entries"):
        verify(proof | {"checkpoint": forged}, key=first, since=seen)
    with fails(None, "signed with another key"):
        verify(proof | {"checkpoint": forged}, key=second)


def test_a_retired_key_cannot_borrow_its_successors_word_for_a_small_tree(log, receipts):
    proof, second = log.prove(receipts[0].id), rotate(log)
    proof["checkpoint"]["unsigned"] = log.checkpoint()["unsigned"]
    with fails(None, "later than itself"):
        verify(proof, key=second)


def test_forged_handovers_are_refused(log, receipts):
    first, old, before = log.public_key, handle_of(log).keys.signing, log.checkpoint()
    second, proof = rotate(log), log.prove(receipts[0].id)
    thief, stranger = (PrivateKey.generate(old.public.origin) for _ in range(2))

    def handed(giver, size=5, history=None):
        history = (history or KeyHistory((giver.public,))).handed_over(giver, thief, size, before["root"])
        return proof | {"checkpoint": history.attach(signed_by(thief, proof["checkpoint"]))}

    with fails(None, "signed with another key"):
        verify(handed(stranger), key=first)
    with fails(None, "signed with another key"):
        verify(handed(old), key=second)
    with fails(None, "two different ways"):
        verify(handed(old), key=first, since=proof)
    with fails(None, "handover 2 does not follow"):
        verify(handed(stranger, 5, handle_of(log).keys._history), key=first)

    for edit, reason in [
        (lambda unsigned: unsigned["handovers"][0].update(size=4), "handover 1 was altered"),
        (
            lambda unsigned: unsigned["handovers"][0]["signatures"][old.public.origin].popitem(),
            "handover 1 was altered",
        ),
        (lambda unsigned: unsigned["handovers"][0].update(new="x"), "handover 1 is malformed"),
        (lambda unsigned: unsigned.update(handovers=5), "not a list"),
        (lambda unsigned: unsigned.update(handovers=unsigned["handovers"] * 1001), "up to 1,000"),
        (lambda unsigned: unsigned.clear(), "signed with another key"),
    ]:
        edited = copy.deepcopy(proof)
        edit(edited["checkpoint"]["unsigned"])
        with fails(None, reason):
            verify(edited, key=first)


def test_a_handover_needs_its_entry(log, receipts):
    header, *entries = export_lines(log)
    old, new = handle_of(log).keys.signing, PrivateKey.generate(handle_of(log).keys.signing.public.origin)
    checkpoint = (
        KeyHistory((old.public,)).handed_over(old, new, 3, "0" * 64).attach(signed_by(new, header["checkpoint"]))
    )
    with fails(3, "the entry does not say so"):
        verify_lines([header | {"checkpoint": checkpoint}, *entries], log.public_key)


def test_a_running_server_follows_and_keeps_its_credentials(log, server):
    first, publisher = log.public_key, server.credential("publisher")
    second = rotate(log)
    proof = server.call(publisher, "POST", "events?proof=true", json={"action": "a"}).json()["proof"]
    assert verify(proof, key=first) == verify(proof, key=second)
    assert server.call(publisher, "GET", "").json()["key"] == second


def test_after_a_theft_nothing_made_from_the_old_file_works(log, receipts, folder, server):
    admin, link = server.credential("admin"), server.link()
    server.call(admin, "POST", "events", json={"action": "a"})
    with handle_of(log).store.writing() as transaction:
        Records(handle_of(log).keys, "search", str, group="acme").put(transaction, "1", "kept")
    with Log(folder) as bystander:
        rotate(log, stolen=True)
        assert bystander.count(group="acme") == 3
    server.call(link, "GET", "events", status=401)
    server.call(admin, "POST", "events", json={"action": "b"}, status=401)
    server.call(server.credential("admin"), "POST", "events", json={"action": "c", "group.id": "acme"})
    with handle_of(log).store.reading() as view:
        assert Records(handle_of(log).keys, "search", str, group="acme").get(view, "1") == "kept"
    log.verify()


@pytest.mark.parametrize(
    ("module", "step", "rotated"), [(writer, "sign_head", False), (rotation, "discard_retired", True)]
)
def test_a_rotation_that_is_cut_short_loses_no_key(log, receipts, folder, monkeypatch, module, step, rotated):
    first = log.public_key
    with monkeypatch.context() as patch:
        patch.setattr(module, step, lambda *arguments: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            rotate(log)
    with Log(folder) as restarted:
        assert (restarted.public_key != first) == rotated
        restarted.append({"action": "a"})
        rotate(restarted)
        restarted.verify(key=first)
    assert (folder / "keys/default.key").read_text().count("PRIVATE") == 1


def test_a_process_without_the_new_key_reads_but_does_not_sign(log, receipts, folder, tmp_path):
    old_text = (folder / "keys/default.key").read_text()
    old_file = shutil.copy(folder / "keys/default.key", tmp_path / "mounted")
    rotate(log)
    for given in (old_text, " ".join(old_text.split()), str(old_file)):
        with Log(folder, private_key=given) as stale:
            assert verify(stale.prove(receipts[0].id), key=log.public_key).events == 1
            with pytest.raises(StorageError, match="private half is not here"):
                stale.append({"action": "a"})


def test_a_key_from_outside_is_rotated_in_two_steps(log, folder):
    text = (folder / "keys/default.key").read_text()
    (folder / "keys/default.key").unlink()
    with Log(folder, private_key=text) as outside:
        with pytest.raises(InputError, match="key prepare"):
            rotate(outside)
        both = rotation.prepare_successor(handle_of(outside), stolen=False)
    with Log(folder, private_key=format_keys(both)) as outside:
        assert rotate(outside) == str(both[1].signing.public)
    with Log(folder, private_key=format_keys(both[1:])) as outside:
        outside.append({"action": "a"})
    assert b"PRIVATE" not in folder_bytes(folder)


@pytest.mark.parametrize("given", ["hushhush", "PRIVATE+KEY+hushhush"])
def test_a_mangled_key_is_not_repeated(log, folder, given):
    with pytest.raises(StorageError, match="that was given") as refusal:
        Log(folder, private_key=given)
    assert "hushhush" not in str(refusal.value)


def test_a_key_entry_cannot_be_erased(log):
    rotate(log)
    assert log.erase(containing="handover", reason="r").events == 0
    [entry] = log.scan("kind:key")
    assert json.loads(entry.values["handover"])["new"] == entry.values["key"] == log.public_key
    with pytest.raises(VerificationError):
        log.verify(key=str(PrivateKey.generate("audit.example.com/test").public))


@pytest.mark.parametrize("pasted", ["retired", "in use"])
def test_a_key_that_the_log_has_had_is_never_its_successor(log, folder, pasted):
    file, first = folder / "keys/default.key", log.public_key
    retired = file.read_text()
    second = rotate(log)
    file.write_text(file.read_text() + (retired if pasted == "retired" else file.read_text()))
    assert rotate(log) not in (first, second)
    log.verify(key=first)


def test_a_slow_reader_does_not_put_a_retired_key_back(log, monkeypatch):
    rotate(log)
    old_head, opening, newest = log.checkpoint(), keyring._open, []

    def slowly(*arguments, **options):
        monkeypatch.undo()
        newest.append(rotate(log))
        return opening(*arguments, **options)

    monkeypatch.setattr(keyring, "_open", slowly)
    handle_of(log).keys.open_head(old_head)
    assert [str(handle_of(log).keys.signing.public)] == newest

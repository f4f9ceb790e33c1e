"""`tallystick repair`: every kind of damage is mended from any copy, on the record, and nothing erased comes back."""

import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

import tallystick
from tallystick import Log, NotFound
from tallystick.log.api import handle_of
from tallystick.log.recovery import repair as repairing
from tallystick.store import rows
from tests.helpers.edits import COPY, EDITS, ONE
from tests.helpers.restoring import lose_database
from tests.helpers.support import EVENTS, export_lines, exported, folder_bytes, indexes, sql, verify_lines

AMOUNT = f"UPDATE entries_1 SET texts = replace(texts, '9400', '1400') {ONE}"
DELETED = f"DELETE FROM entries_1 {ONE}"


def repaired(run, options=""):
    return json.loads(run(f"repair --json --yes {options}").stdout)


def stored(folder):
    return sql(folder, "SELECT head FROM logs"), sql(folder, "SELECT * FROM entries_1 ORDER BY idx")


@pytest.mark.parametrize(("edit", "index", "reason"), EDITS)
def test_every_edit_is_mended_from_a_backup(log, folder, receipts, run, edit, index, reason):
    before, checkpoint, key = export_lines(log)[1:], log.checkpoint(), log.public_key
    run("backup b")
    sql(folder, edit)
    assert reason in run("repair --from b --drop-unrecoverable --yes").stderr
    report = log.verify(key=key, since=checkpoint)
    assert ([repair.index for repair in report.repairs], report.breaks) == ([5], ())
    assert export_lines(log)[1:6] == before
    assert indexes(log, "morita") == [1]
    log.append(EVENTS[0])


@pytest.mark.both_stores
@pytest.mark.parametrize("copy", ["backup b", "export -o b", "export --group globex -o b", "prove {id} -o b"])
@pytest.mark.parametrize("edit", [AMOUNT, DELETED])
def test_any_kind_of_copy_will_do(log, folder, receipts, run, copy, edit):
    run(copy.format(id=receipts[1].id))
    later = log.append_many({"action": "later", "group.id": "globex"} for _ in range(20))
    sql(folder, edit)
    assert repaired(run, "--from b")["put_back"] == [1]
    assert log.get(receipts[1].id).values["fields.amount"] == "9400.00"
    assert indexes(log, "action:later") == [receipt.index for receipt in later]
    assert len(log.verify().repairs) == 1


@pytest.mark.parametrize(
    "edit",
    [
        f"UPDATE entries_1 SET time = 0 {ONE}",
        f"UPDATE entries_1 SET received = received + 1 {ONE}",
        f"UPDATE entries_1 SET tenant = 7 {ONE}",
        f"UPDATE entries_1 SET item = zeroblob(32) {ONE}",
        "DROP TABLE nodes_1",
        "DELETE FROM tenants_1",
        "UPDATE logs SET head = ''",
        "DELETE FROM records_1",
    ],
)
@pytest.mark.both_stores
def test_what_can_be_derived_needs_no_copy(log, folder, receipts, run, edit):
    run("token create --role reader --label kept")
    before = export_lines(log)[1:]
    sql(folder, edit)
    assert repaired(run)["warnings"] == []
    assert export_lines(log)[1 : len(before) + 1] == before
    assert "kept" in run("token list").stdout


def test_a_sound_log_and_a_dry_run_change_nothing(log, folder, receipts, run):
    run("backup b")
    before = stored(folder)
    assert "nothing to repair" in run("repair --from b").stdout
    assert stored(folder) == before
    sql(folder, AMOUNT)
    before = stored(folder)
    assert "Would put back entry 1." in run("repair --from b --dry-run").stdout
    assert "add --drop-unrecoverable" in run("repair --dry-run").stderr
    assert stored(folder) == before


@pytest.mark.both_stores
@pytest.mark.parametrize("erasure", ["--actor u-40", "--event {id}"])
def test_what_was_erased_since_the_copy_stays_erased(log, folder, receipts, run, erasure):
    run("backup b")
    run(f"erase {erasure.format(id=receipts[1].id)} --reason asked --yes")
    after = export_lines(log)[1:]
    sql(folder, f"{DELETED}")
    run("repair --from b")
    assert export_lines(log)[1 : len(after) + 1] == after
    assert b"Morita" not in folder_bytes(folder)


@pytest.mark.both_stores
def test_erased_values_that_were_put_back_go_again(log, folder, receipts, run):
    with handle_of(log).store.reading() as view:
        whole = view.entry(1)
    log.erase(actor="u-40", reason="asked")
    sql(folder, f"UPDATE entries_1 SET salts = ?, texts = ? {ONE}", rows.pack_values(whole))
    assert repaired(run)["put_back"] == [1]
    assert b"Morita" not in folder_bytes(folder)


def test_a_lost_erasure_entry_brings_nothing_back(log, folder, receipts, run):
    run("backup b")
    log.erase(actor="u-40", reason="asked")
    log.append(EVENTS[0])
    sql(folder, "DELETE FROM entries_1 WHERE idx IN (1, 5)")
    result = repaired(run, "--from b --drop-unrecoverable --new-origin audit.example.com/second")
    assert result["lost_entries"] == [5]
    assert b"Morita" not in folder_bytes(folder)
    run("verify")


def test_an_altered_copy_is_not_believed(log, folder, receipts, run, tmp_path):
    (tmp_path / "forged").write_bytes(exported(log).replace(b"9400", b"1400"))
    sql(folder, AMOUNT)
    before = stored(folder)
    assert "values are lost from entry 1" in run("repair --from forged", 2).stderr
    assert stored(folder) == before


def test_each_copy_gives_what_it_has(log, folder, receipts, run, tmp_path):
    header, *lines = exported(log).splitlines(keepends=True)
    (tmp_path / "cut").write_bytes(header + b"nonsense\n" + lines[0] + lines[1][:90])
    (tmp_path / "wide").write_bytes((header + lines[1]).decode().encode("utf-16"))
    sql(folder, "DELETE FROM entries_1 WHERE idx < 2")
    assert repaired(run, "--from cut --from wide")["put_back"] == [0, 1]


@pytest.mark.both_stores
def test_lost_values_are_dropped_only_when_asked_and_by_an_erasure(log, folder, receipts, run):
    checkpoint, key = log.checkpoint(), log.public_key
    sql(folder, AMOUNT)
    before = stored(folder)
    assert "add --drop-unrecoverable" in run("repair", 2).stderr
    assert "Nothing was repaired" in run("repair --drop-unrecoverable", 2, stdin="n\n").stderr
    assert stored(folder) == before
    run("repair --drop-unrecoverable", stdin="y\n")
    report = log.verify(key=key, since=checkpoint)
    assert (report.dropped_events, report.erasures, log.public_key) == (1, 1, key)
    assert "values are lost from entry 1" in report.repairs[0].description
    assert b"1400.00" not in folder_bytes(folder)


def test_a_blank_costs_only_that_value(log, folder, receipts, run):
    with handle_of(log).store.reading() as view:
        blanked = view.entry(1).blanked({"fields.amount"})
    sql(folder, f"UPDATE entries_1 SET salts = ?, texts = ? {ONE}", rows.pack_values(blanked))
    repaired(run, "--drop-unrecoverable")
    assert (log.verify().erased_values, indexes(log, "morita")) == (1, [1])


def test_more_is_never_dropped_than_was_shown(log, folder, receipts, run, monkeypatch):
    sql(folder, AMOUNT)
    more = "UPDATE entries_1 SET texts = replace(texts, 'backup', 'b') WHERE idx = 3"
    monkeypatch.setattr("tallystick.cli.admin.repair.confirm", lambda *_: sql(folder, more))
    assert "damage has changed" in run("repair --drop-unrecoverable", 2).stderr


@pytest.mark.parametrize("scope", ["--group globex", "--actor u-40"])
def test_a_hold_keeps_what_is_left_of_an_entry(log, folder, receipts, run, scope):
    run(f"hold place case-7 {scope} --reason suit")
    sql(folder, AMOUNT)
    before = stored(folder)
    assert "legal hold 'case-7' covers entry 1" in run("repair --drop-unrecoverable --yes", 2).stderr
    assert stored(folder) == before


@pytest.mark.both_stores
def test_a_lost_leaf_takes_a_new_origin_and_keeps_every_other_entry(log, folder, receipts, run):
    before = export_lines(log)[1:]
    sql(folder, DELETED)
    assert "add --new-origin NAME" in run("repair --drop-unrecoverable --yes", 2).stderr
    key = repaired(run, "--drop-unrecoverable --new-origin audit.example.com/second")["key"]
    with Log(folder) as reopened:
        lines = export_lines(reopened)
        reopened.append(EVENTS[1])
    report = verify_lines(lines, key)
    assert (len(report.repairs), [one.description for one in report.breaks]) == (1, ["entries lost: 1"])
    assert [lines[1], *lines[3:6]] == [before[0], *before[2:]]


def test_a_new_origin_is_refused_where_the_old_one_can_stay(log, folder, receipts, run):
    sql(folder, AMOUNT)
    assert "can keep its origin" in run("repair --drop-unrecoverable --new-origin a.example/b --yes", 2).stderr


def test_added_rows_go_only_when_asked(log, folder, receipts, run):
    sql(folder, COPY.format(5))
    assert "1 row is not part of the signed tree" in run("repair", 2).stderr


@pytest.mark.sqlite_only
def test_an_old_database_does_not_pass_for_the_log(log, folder, receipts, run, tmp_path):
    run("backup b")
    log.append(EVENTS[1])
    log.erase(actor="u-40", reason="asked")
    run("export -o later")
    after = export_lines(log)[1:]
    log.close()
    shutil.copy(tmp_path / "b" / "log.db", folder / "log.db")
    assert "after the first 5" in run("repair --drop-unrecoverable --yes", 2).stderr
    run("repair --from later")
    with Log(folder) as reopened:
        assert export_lines(reopened)[1:8] == after[:7]
    assert b"Morita" not in folder_bytes(folder)


def test_a_damaged_head_is_signed_again_by_the_latest_key(log, folder, receipts, run):
    first = log.public_key
    run("key rotate")
    sql(folder, "UPDATE logs SET head = '{}'")
    run("repair")
    assert len(tallystick.verify(io.BytesIO(exported(log)), key=first).repairs) == 1


@pytest.mark.sqlite_only
def test_a_damaged_backup_is_restored_with_the_help_of_another_copy(log, folder, receipts, run, tmp_path):
    run("backup b")
    run("export -o e")
    sql(tmp_path / "b", AMOUNT)
    elsewhere = "--data fresh"
    assert "tallystick repair" in run(f"restore b --nothing-is-missing {elsewhere}", 1).stderr
    assert "--nothing-is-missing" in run(f"repair --from e {elsewhere}", 2).stderr
    run(f"repair --from e --nothing-is-missing {elsewhere}")
    run(f"record a {elsewhere}")


@pytest.mark.both_stores
def test_keys_of_retries_and_other_logs_survive(log, folder, receipts, run):
    first = log.append(EVENTS[0], idempotency_key="k")
    with Log(folder, name="other") as other:
        other.append_many(EVENTS)
        before = exported(other)
        sql(folder, "DELETE FROM nodes_1")
        run("repair")
        assert exported(other) == before
        assert other.verify().repairs == ()
    assert log.append(EVENTS[0], idempotency_key="k") == first


def test_a_forgotten_group_is_not_named_again_by_an_old_record(log, folder, receipts, run):
    [old] = sql(folder, "SELECT group_id, size, seal FROM tenants_1 WHERE number = 2")
    log.erase(containing="globex", reason="asked")
    sql(folder, "UPDATE tenants_1 SET group_id = ?, size = ?, seal = ? WHERE number = 2", old)
    run("repair")
    with pytest.raises(NotFound):
        exported(log, group="globex")


def test_a_group_hears_of_a_repair_to_its_own_entries_only(log, folder, receipts, run):
    run("backup b")
    sql(folder, AMOUNT)
    run("repair --from b")
    touched, other = (verify_lines(export_lines(log, group=group), log.public_key) for group in ("globex", "acme"))
    assert ([one.description for one in touched.repairs], other.repairs) == (["put back entry 1"], ())
    assert "Repair      entry 5" in run("verify").stdout


@pytest.mark.both_stores
def test_a_running_server_goes_on_afterwards(log, folder, receipts, run, server):
    run("backup b")
    admin = server.credential("admin")
    server.call(admin, "POST", "events", json=EVENTS[0])
    sql(folder, AMOUNT)
    run("repair --from b")
    server.call(admin, "POST", "events", json=EVENTS[1])
    assert len(server.call(admin, "GET", "events?q=morita").json()["events"]) == 2
    run("verify")


@pytest.mark.postgres_only
def test_a_read_that_begins_during_a_repair_does_not_find_the_log_empty(log, folder, receipts, run, monkeypatch):
    sql(folder, "DELETE FROM nodes_1")
    counts, audit = [], repairing.audit
    waiting = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'"

    def read_meanwhile(*arguments):
        counts.append(reader.submit(log.count, "morita"))
        while not (counts[0].done() or sql(folder, waiting)):
            pass
        audit(*arguments)

    monkeypatch.setattr(repairing, "audit", read_meanwhile)
    with ThreadPoolExecutor() as reader:
        run("repair")
    assert counts[0].result() == 1


@pytest.mark.parametrize(
    ("source", "reason"),
    [("data", "not a copy of it"), ("data/keys", "neither a file nor"), ("data/keys/default.key", "no backup, export")],
)
@pytest.mark.sqlite_only
def test_what_is_no_copy_is_refused(log, folder, receipts, run, source, reason):
    sql(folder, AMOUNT)
    assert reason in run(f"repair --from {source}", 2).stderr


@pytest.mark.sqlite_only
def test_an_erasure_that_an_earlier_break_lost_is_not_applied_to_later_entries(log, folder, receipts, run):
    run("backup b")
    log.append_many([{"action": "filler"}] * 2 + [{"action": "lost", "group.id": "globex", "actor.id": "u-9"}])
    log.erase(actor="u-9", reason="asked")  # This is entry 8, and names the second of globex's entries.
    log.close()
    lose_database(folder)
    run("restore b --new-origin audit.example.com/second")
    run("record kept --group globex --actor u-10")
    for _ in range(4):
        run("record filler")
    sql(folder, "DELETE FROM entries_1 WHERE idx = 7")
    run("repair --drop-unrecoverable --new-origin audit.example.com/third --yes")
    sql(folder, "DELETE FROM entries_1 WHERE idx = 8")
    run("repair --drop-unrecoverable --new-origin audit.example.com/fourth --yes")
    assert run("search actor.id:u-10 --count").stdout == "1\n"

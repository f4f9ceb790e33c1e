import json
from types import SimpleNamespace

import msgspec
import pytest

import tallystick
from tallystick import ErasurePending, InputError, Log, StorageError, VerificationError
from tallystick.errors import Held
from tallystick.log.admin import holds
from tallystick.log.admin.holds import lift_hold, place_hold
from tallystick.log.admin.rotation import rotate
from tallystick.log.api import handle_of
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.erasure import erase, forget, plan
from tallystick.log.erasure.selectors import Containing
from tallystick.log.state.grants import link_owner
from tallystick.log.state.settings import read_settings
from tallystick.model.events import AttributePatterns
from tallystick.model.results import ErasureIncomplete
from tallystick.server import jobs
from tests.helpers.restoring import lose_database
from tests.helpers.support import export_lines, folder_bytes, sql, verify_lines
from tests.helpers.turns import Crash, before_turn, crash, killed, small_turns

IDA = {"actor.id": "u-17", "actor.name": "Ida Lindqvist"}
FORGET, ERASE = 'log.forget("u-17", reason="r")', 'log.erase(actor="u-17", reason="r")'


@pytest.fixture(autouse=True)
def events(log, monkeypatch):
    """Sixteen events of hers, the even ones in acme and the odd in globex, and two mentions: five commits of turns."""
    small_turns(monkeypatch)
    own = [{"action": "a", "group.id": ("acme", "globex")[number % 2], **IDA} for number in range(16)]
    mention = {"action": "b", "actor.id": "u-40", "group.id": "globex", "description": "to Ida Lindqvist"}
    return log.append_many([*own, mention, mention])


def left(log):
    log.verify()
    return log.count("actor.id:u-17")


def hold(log, **scope):
    place_hold(handle_of(log), "case", **{"group": None, "actor": None} | scope, reason="r", by="test")


def interrupted(log, monkeypatch, script=FORGET, turn=2):
    with monkeypatch.context() as patch, pytest.raises(Crash):  # noqa: PT012
        before_turn(patch, turn, crash)
        exec(script)


def assert_forgotten(log, folder, result, values=34):
    summary = tallystick.verify(result.certificate, key=log.public_key).summary
    assert (summary.values, sum(result.values.values()), left(log)) == (values, values, 0)
    assert log.count("action:tallystick.forget") == 1
    assert (b"indqvist" in folder_bytes(folder), list(folder.glob("memory/*.erasing*"))) == (False, [])


@pytest.mark.both_stores
def test_others_write_between_the_turns_and_the_log_verifies_after_each(log, folder, monkeypatch):
    seen = []
    with Log(folder, timeout=0.1) as other:
        before_turn(monkeypatch, None, lambda: seen.append(left(other)) or other.append({"action": "meanwhile"}))
        result = log.forget("u-17", reason="r")
    assert seen == [15, 13, 9, 1, 0]
    assert_forgotten(log, folder, result)
    assert (result.events, result.left, len(result.entry_ids)) == (18, (), log.count("kind:erasure"))
    assert verify_lines(export_lines(log, group="acme"), log.public_key).erased_values == 16
    with handle_of(log).store.reading() as view:
        assert link_owner(handle_of(log).keys, None, "u-17") in read_settings(view, handle_of(log).keys).forgotten


def test_a_small_erasure_is_one_commit(log, monkeypatch):
    small_turns(monkeypatch, 8 * 18)
    before_turn(monkeypatch, None, crash)
    assert len(log.forget("u-17", reason="r").entry_ids) == 2


@pytest.mark.both_stores
@pytest.mark.parametrize(("commit", "inside"), [(1, False), (3, True), (6, True)])
def test_forgetting_goes_on_after_kill_9(log, folder, commit, inside):
    killed(folder, FORGET, commit, inside=inside)
    assert left(log) == {1: 15, 3: 13, 6: 0}[commit]
    assert_forgotten(log, folder, log.forget("u-17", reason="r"))


@pytest.mark.both_stores
def test_finish_erasures_needs_no_identifier(log, folder, run, monkeypatch, caplog):
    killed(folder, ERASE.replace('actor="u-17"', 'containing="Lindqvist"'), 2, inside=False)
    plans = plan.Plans(handle_of(log).keys)
    with handle_of(log).store.reading() as view:
        stored = msgspec.msgpack.encode(plans.load(view, plans.unfinished(view)))
    assert b"indqvist" not in stored + folder_bytes(folder / "memory")
    monkeypatch.setattr(plan, "_ABANDONED_AFTER", 0)
    with Log(folder) as later:
        assert ("an erasure was interrupted" in caplog.text, later.count("Lindqvist")) == (True, 15)
        assert later.finish_erasures()
    assert (log.verify().erased_values, b"indqvist" in folder_bytes(folder)) == (18, False)


def test_the_command_run_again_finishes_and_succeeds(log, run, monkeypatch):
    interrupted(log, monkeypatch, ERASE)
    assert (run("erase --actor u-17 --reason r --dry-run").stdout[:28], left(log)) == (
        "Would erase 26 values in 13 ",
        13,
    )
    result = run("erase --actor u-17 --reason r --yes")
    assert ("which has changed 16 events" in result.stderr, result.stdout, left(log)) == (
        True,
        "Nothing else matches.\n",
        0,
    )


def test_the_server_finishes_only_what_is_abandoned(log, folder, monkeypatch):
    interrupted(log, monkeypatch)
    shown, handle = [], handle_of(log)
    gauge = SimpleNamespace(labels=lambda name: SimpleNamespace(set=shown.append))
    host = SimpleNamespace(metrics=SimpleNamespace(pending_erasures=gauge), stopping=SimpleNamespace(is_set=bool))
    hosted = SimpleNamespace(name="default", handle=handle, store=handle.store, keys=handle.keys)
    monkeypatch.setattr(plan, "_ABANDONED_AFTER", 600_000)
    assert (jobs.finish_erasures(host, hosted), left(log)) == (True, 13)
    monkeypatch.setattr(plan, "_ABANDONED_AFTER", -1)
    while jobs.finish_erasures(host, hosted):
        pass
    assert (shown[0], shown[-1], left(log)) == (True, False, 0)
    assert_forgotten(log, folder, log.forget("u-17", reason="r"))


def test_a_storage_failure_is_reported_as_pending(log, monkeypatch):
    def fail():
        raise StorageError("the disk is full")

    before_turn(monkeypatch, 2, fail)
    with pytest.raises(ErasurePending, match="has begun, but is not finished: the disk is full"):
        log.erase(actor="u-17", reason="r")
    assert (left(log), log.finish_erasures(), left(log)) == (13, True, 0)


def test_what_refuses_does_so_before_the_first_turn(log, monkeypatch):
    with pytest.raises(InputError, match="the reason repeats"):
        log.erase(actor="u-17", reason="Ida Lindqvist asked")
    real = erase.extending

    def after_the_check(handle):
        hold(log, group="globex")
        return real(handle)

    monkeypatch.setattr(erase, "extending", after_the_check)
    with pytest.raises(Held, match="so nothing was erased"):
        log.erase(actor="u-17", reason="r")
    assert (left(log), log.count("kind:erasure")) == (16, 0)


@pytest.mark.both_stores
def test_a_hold_placed_meanwhile_keeps_what_is_left(log, monkeypatch):
    before_turn(monkeypatch, 1, lambda: hold(log, group="globex"))
    with pytest.raises(Held, match="placed while the erasure was under way, and keeps 10 of the matches"):
        log.forget("u-17", reason="r")
    assert (left(log), log.count("Lindqvist", group="globex")) == (8, 10)
    summary = log.forget("u-17", reason="r", skip_held=True).certificate["summary"]
    assert (summary["values"], summary["held"]) == (16, 10)


def test_with_skip_held_such_a_hold_is_counted(log, monkeypatch):
    before_turn(monkeypatch, 2, lambda: hold(log, actor="u-17"))
    result = log.erase(actor="u-17", reason="r", skip_held=True)
    assert (result.events, result.values, result.held) == (3, {"actor.id": 3, "actor.name": 3}, {"case": 13})


def test_a_hold_that_is_lifted_again_keeps_nothing(log, monkeypatch):
    before_turn(monkeypatch, 1, lambda: hold(log, actor="u-17"))
    before_turn(monkeypatch, 3, lambda: lift_hold(handle_of(log), "case", reason="r", by="test"))
    assert (log.erase(actor="u-17", reason="r").events, left(log)) == (16, 0)


def test_finishing_says_what_a_hold_has_kept(log, run, monkeypatch):
    interrupted(log, monkeypatch, ERASE)
    hold(log, group="globex")
    assert (json.loads(run("erase --finish --json", 2).stdout), left(log)) == ({"complete": False}, 8)


@pytest.mark.parametrize("edit", ["texts = replace(texts, 'Ida', 'Eva')", "received = 1", "texts = 'x'"])
def test_an_entry_damaged_meanwhile_is_left_as_it_is(log, folder, monkeypatch, edit):
    before_turn(monkeypatch, 1, lambda: sql(folder, f"UPDATE entries_1 SET {edit} WHERE idx = 5"))
    with pytest.raises(ErasureIncomplete) as caught:
        log.erase(actor="u-17", reason="r")
    erasure = caught.value.erasure
    assert (erasure.damaged, erasure.events, erasure.values["actor.id"]) == ((5,), 15, 15)
    with pytest.raises(VerificationError) as fault:
        log.verify()
    assert fault.value.index == 5


@pytest.mark.parametrize("turn", [2, 5])
def test_a_second_erasure_first_finishes_this_one(log, folder, events, monkeypatch, turn):
    before_turn(monkeypatch, turn, lambda: log.erase(event=events[15].id, reason="second"))
    assert_forgotten(log, folder, log.forget("u-17", reason="r"))


def test_retention_may_drop_the_entries_meanwhile(log, folder, run, monkeypatch):
    log.append({"action": "a", "group.id": "globex", "created": "2020-01-01", **IDA})
    run("retention set 1y --yes")
    before_turn(monkeypatch, 1, lambda: run("retention apply"))
    assert_forgotten(log, folder, log.forget("u-17", reason="r"), values=36)


@pytest.mark.parametrize("stolen", [False, True])
def test_a_key_rotation_meanwhile(log, folder, monkeypatch, stolen):
    with Log(folder) as other:
        before_turn(monkeypatch, 2, lambda: rotate(handle_of(other), stolen=stolen, by="test"))
        assert_forgotten(log, folder, log.forget("u-17", reason="r"))


def test_an_idle_process_finishes_after_the_secret_is_replaced(log, folder, monkeypatch):
    interrupted(log, monkeypatch)
    with Log(folder) as other:
        rotate(handle_of(other), stolen=True, by="test")
    assert (log.finish_erasures(), left(log)) == (True, 0)


def test_a_backup_from_the_middle_is_finished_where_it_is_restored(log, run, tmp_path, monkeypatch):
    before_turn(monkeypatch, 2, lambda: run("backup middle"))
    log.forget("u-17", reason="r")
    monkeypatch.delenv("TALLYSTICK_DATABASE_URL", raising=False)
    run("restore middle --data elsewhere --new-origin second")
    with Log(tmp_path / "elsewhere") as restored:
        assert (left(restored), restored.count("action:tallystick.forget")) == (0, 1)
    assert b"indqvist" not in folder_bytes(tmp_path / "elsewhere")


@pytest.mark.both_stores
def test_a_restore_from_before_it_began_loses_no_part_of_it(log, folder, run, monkeypatch):
    run("backup before")
    log.append({"action": "lost", "group.id": "globex", **IDA})
    interrupted(log, monkeypatch)
    log.close()
    lose_database(folder)
    run("restore before --new-origin second")
    with Log(folder) as restored:
        assert_forgotten(restored, folder, restored.forget("u-17", reason="r"))


def test_deleting_the_plan_does_not_make_it_done(log, folder, monkeypatch):
    interrupted(log, monkeypatch)
    sql(folder, "DELETE FROM records_1 WHERE name LIKE 'log/plan/%' OR name LIKE 'log/erasing/%'")
    assert (log.finish_erasures(), left(log)) == (True, 0)


def test_a_plan_that_is_lost_altogether_is_reported_once(log, folder, monkeypatch):
    interrupted(log, monkeypatch)
    sql(folder, "DELETE FROM records_1 WHERE name LIKE 'log/plan/%'")
    (folder / "memory/default.erasing").unlink()
    with pytest.raises(VerificationError, match="is not finished and must be run again"):
        log.finish_erasures()
    assert (log.forget("u-17", reason="r").events, left(log)) == (15, 0)


def test_a_retried_key_finishes_the_first_attempt(log, folder, monkeypatch):
    def attempt():
        forgetter = forget.Forgetter(handle_of(log), forget.Person("u-17"), reason="r", by="test")
        result = forgetter.forget(wait=5, conditions=WriteConditions("key"))
        forgetter.finish()
        return result

    before_turn(monkeypatch, 2, crash)
    with pytest.raises(Crash):
        attempt()
    assert_forgotten(log, folder, first := attempt())
    log.append({"action": "later", **IDA})
    assert (attempt().certificate["entries"][-1]["leaf"], left(log)) == (first.certificate["entries"][-1]["leaf"], 1)


def test_a_groups_id_goes_last_and_a_retry_still_finds_it(log, folder, monkeypatch):
    def attempt():
        selector = Containing("globex", AttributePatterns(()), in_keys=False)
        eraser = erase.Eraser(handle_of(log), selector, group="globex", reason="r", by="test")
        return eraser.erase(wait=5, conditions=WriteConditions("key"))

    before_turn(monkeypatch, None, lambda: (log.verify(), log.count(group="globex")))
    first = attempt()
    assert (first.events, first.groups_forgotten, b"globex" in folder_bytes(folder)) == (10, 1, False)
    assert attempt().entry_ids == first.entry_ids[:1]


@pytest.mark.parametrize("turn", [1, 4])
def test_a_group_that_gets_an_event_meanwhile_keeps_its_id(log, monkeypatch, turn):
    before_turn(monkeypatch, turn, lambda: log.append({"action": "new", "group.id": "globex"}))
    assert log.erase(containing="globex", reason="r").groups_forgotten == 0
    assert verify_lines(export_lines(log, group="globex"), log.public_key).events == 11


def test_what_arrives_before_the_first_commit_counts(log, monkeypatch):
    real, arrivals = forget.extending, [[{"action": "a", "actor.id": "u-18", "actor.name": "Ida Lindqvist"}], []]

    def after_the_check(handle):
        log.append_many([*arrivals.pop(0), {"action": "late", **IDA}])
        return real(handle)

    monkeypatch.setattr(forget, "extending", after_the_check)
    result = log.forget("u-17", reason="r")
    assert (result.events, left(log), log.count("Lindqvist")) == (18, 0, 3)
    assert [(one.text, one.why) for one in result.left] == [("Ida Lindqvist", "shared")]


def test_a_rerun_reports_the_damage_that_another_process_had_to_leave(log, folder, monkeypatch):
    interrupted(log, monkeypatch)
    sql(folder, "UPDATE entries_1 SET received = 1 WHERE idx = 5")
    with pytest.raises(VerificationError, match="had to be left because of damage, while 17 intact events were"):
        log.finish_erasures()
    with pytest.raises(ErasureIncomplete) as caught:
        log.forget("u-17", reason="r")
    assert caught.value.erasure.damaged == (5,)


def test_a_hold_among_many_groups_is_found_without_reading_them_all(log, folder, monkeypatch):
    log.append_many({"action": "a", "group.id": f"other-{number}"} for number in range(1500))
    hold(log, group="globex")
    with monkeypatch.context() as patch:
        patch.setattr(holds, "check_tenants", lambda *arguments: crash())
        assert log.erase(actor="u-17", reason="r", skip_held=True).held == {"case": 8}
    sql(folder, "DELETE FROM tenants_1 WHERE number = 2")
    with pytest.raises(ErasureIncomplete):
        log.erase(actor="u-17", reason="r", skip_held=True)
    assert log.count("actor.id:u-17") == 8


def test_a_plan_that_another_process_gives_up_is_still_carried_out_by_its_own(log, folder, monkeypatch):
    def lose_the_plan():
        sql(folder, "DELETE FROM records_1 WHERE name LIKE 'log/plan/%'")
        with pytest.raises(VerificationError, match="must be run again"):
            log.finish_erasures()

    before_turn(monkeypatch, 1, lose_the_plan)
    assert_forgotten(log, folder, log.forget("u-17", reason="r"))


def erasing_under_a_key(log, **options):
    selector = Containing("Lindqvist", AttributePatterns(()), in_keys=False)
    eraser = erase.Eraser(handle_of(log), selector, group=None, reason="r", by="test", **options)
    return eraser.erase(wait=5, conditions=WriteConditions("key"))


def forgetting_under_a_key(log, **options):
    forgetter = forget.Forgetter(handle_of(log), forget.Person("u-17"), reason="r", by="test", **options)
    return forgetter.forget(wait=5, conditions=WriteConditions("key"))


@pytest.mark.parametrize("attempt", [erasing_under_a_key, forgetting_under_a_key])
class TestARetryAfterALostAnswer:
    def test_counts_what_a_hold_keeps(self, log, attempt):
        hold(log, group="acme")
        first, retry = attempt(log, skip_held=True), attempt(log, skip_held=True)
        assert (first.held, retry.held, bool(retry.entry_ids)) == ({"case": 8}, {"case": 8}, True)

    def test_does_not_say_that_nothing_was_erased(self, log, monkeypatch, attempt):
        before_turn(monkeypatch, 1, lambda: hold(log, group="globex"))
        for _ in range(2):
            with pytest.raises(Held, match="keeps 10 of the matches; the rest are erased"):
                attempt(log)

    def test_reports_the_damage_again(self, log, folder, attempt):
        sql(folder, "UPDATE entries_1 SET received = 1 WHERE idx = 5")
        for _ in range(2):
            with pytest.raises(ErasureIncomplete) as caught:
                attempt(log)
            assert caught.value.erasure.damaged == (5,)


def test_finishing_in_python_raises_what_the_erasure_would_have(log, folder, monkeypatch):
    interrupted(log, monkeypatch, ERASE)
    hold(log, group="globex")
    with pytest.raises(InputError, match="keeps 8 of the matches; the rest are erased"):
        log.finish_erasures()
    assert (left(log), log.finish_erasures()) == (8, True)


def test_a_restore_warns_of_what_a_hold_keeps_from_an_erasure(log, run, monkeypatch):
    before_turn(monkeypatch, 1, lambda: (hold(log, group="globex"), run("backup middle")))
    log.erase(actor="u-17", reason="r", skip_held=True)
    monkeypatch.delenv("TALLYSTICK_DATABASE_URL", raising=False)
    restored = json.loads(run("restore middle --data elsewhere --new-origin second --json").stdout)
    assert any("keeps 8 of the matches" in warning for warning in restored["warnings"])


def test_verifying_erases_nothing(log, run, monkeypatch):
    interrupted(log, monkeypatch)
    assert ("an erasure is not finished" in run("verify").stderr, left(log)) == (True, 13)


def test_a_key_of_a_small_erasure_does_not_pass_for_one_that_a_hold_interrupted(log, events):
    selector = Containing("acme", AttributePatterns(["description"]), in_keys=False)
    log.append({"action": "a", "description": "acme"})
    erase.Eraser(handle_of(log), selector, group=None, reason="r", by="test").erase(
        wait=5, conditions=WriteConditions("key")
    )
    hold(log, group="globex")
    log.erase(containing="Lindqvist", group="acme", reason="r")
    with pytest.raises(InputError, match="was used for something else"):
        erasing_under_a_key(log)


@pytest.mark.parametrize(
    ("module", "script"),
    [(erase, 'log.erase(before="2021-01-01", reason="r")'), (forget, 'log.forget("u-99", reason="r")')],
)
def test_a_restore_after_the_search_stops_the_erasure(log, folder, run, monkeypatch, module, script):
    run("backup before")
    log.append({"action": "lost", "actor.id": "u-99", "created": "2020-01-01"})
    real = module.extending

    def after_the_search(handle):
        lose_database(folder)
        run("restore before --new-origin second")
        return real(handle)

    monkeypatch.setattr(module, "extending", after_the_search)
    with pytest.raises(StorageError, match="restored while it was being searched, so nothing was erased"):
        exec(script)
    assert log.count("kind:erasure") == 0

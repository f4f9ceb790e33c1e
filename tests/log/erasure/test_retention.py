import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest

from tallystick import InputError, Log, TallystickError
from tallystick.log.api import handle_of
from tallystick.log.erasure import retention
from tallystick.log.state.clock import COMMAND_GAP
from tallystick.server import jobs
from tests.helpers.restoring import lose_database
from tests.helpers.serving import serving, wait_for
from tests.helpers.support import folder_bytes, sql
from tests.helpers.turns import before_turn, killed, small_turns


def aged(days, **values):
    return {"action": f"aged{days}", "created": datetime.now(UTC) - timedelta(days=days), **values}


def kept(log):
    return sorted((event.values.get("group.id", ""), event.values["action"]) for event in log.scan("action:aged*"))


def test_each_group_has_its_own_period_or_the_logs(run, log, monkeypatch):
    monkeypatch.setattr(retention, "_BATCH", 2)
    log.append_many(aged(days, **{"group.id": group}) for days in (29, 32, 400) for group in ("a", "b", "c", None))
    assert "8 events are due at once" in run("retention set 30d", 2).stderr
    run("retention set 30d", stdin="y\n")
    run("retention set 1y --group b --yes")
    run("retention set forever --group c --yes")
    assert [json.loads(line)["days"] for line in run("retention show --json").stdout.splitlines()] == [30, 366, None]
    assert run("retention apply --dry-run").stdout == "Would drop 5 events.\n"
    assert run("retention apply").stdout == "Dropped 5 events.\n"
    assert kept(log) == [
        ("", "aged29"),
        ("a", "aged29"),
        ("b", "aged29"),
        ("b", "aged32"),
        ("c", "aged29"),
        ("c", "aged32"),
        ("c", "aged400"),
    ]
    assert {event.values["reason"][:19] for event in log.scan("kind:erasure")} == {
        "retention: 30 days,",
        "retention: 366 days",
    }
    assert (log.verify().dropped_events, log.count("action:tallystick.retention.set")) == (5, 3)
    assert "2 events are due" in run("retention clear --group c", 2).stderr
    run("retention clear --group a --yes", 1)


def test_the_server_applies_it_and_frees_the_space(run, log, folder, monkeypatch):
    monkeypatch.setitem(jobs.JOBS, "finish_erasures", jobs.Job(jobs.finish_erasures, 0.05))
    log.append_many([aged(50, description="Lindqvist " + "x" * 600)] * 1500)
    run("retention set 30d --yes")
    log.finish_erasures()
    before = len(folder_bytes(folder))
    with serving(folder):
        wait_for(lambda: b"Lindqvist" not in (held := folder_bytes(folder)) and len(held) < before * 0.6)
    assert log.verify().dropped_events == 1500


@pytest.mark.parametrize(
    ("scope", "covered"), [("--group acme", 3), ("--actor u-17", 3), ("--actor u-17 --group acme", 2)]
)
def test_a_hold_blocks_erasure_and_retention_until_it_is_lifted(run, log, receipts, server, scope, covered):
    log.append(aged(400, **{"actor.id": "u-17", "group.id": "globex"}))
    assert f"covers {covered} events" in run(f"hold place case-7 {scope} --reason subpoena").stdout
    size = log.checkpoint()["size"]
    for selector in ("--actor u-17", "--containing Lindqvist", f"--event {receipts[0].id}", "--before 2030-01-01"):
        for option in ("--yes", "--dry-run"):
            assert "the legal hold 'case-7' covers" in run(f"erase {selector} --reason r {option}", 2).stderr
    refusal = server.call(
        server.link(role="admin"), "POST", "erasures", json={"actor": "u-17", "reason": "r"}, status=409
    )
    assert (refusal.json()["code"], log.checkpoint()["size"]) == ("held", size)

    run("erase --actor u-40 --reason r --yes")
    assert f"'case-7' keeps {covered + 1} of" in run("erase --before 2999-01-01 --skip-held --reason r --yes").stdout
    run("retention set 1d --yes")
    assert json.loads(run("retention apply --json").stdout) == {"dropped": 0, "held": {"case-7": covered}}
    assert "case-7" in run("hold list").stdout
    run("hold lift case-7 --reason settled")
    assert json.loads(run("retention apply --json").stdout) == {"dropped": covered, "held": {}}
    assert [event.values["fields.reason"] for event in log.scan("target.id:case-7")] == ["settled", "subpoena"]
    log.verify()


def test_a_hold_keeps_a_groups_id_and_its_own(run, log, receipts):
    log.erase(before="2030-01-01", reason="r")
    run("hold place case-7 --group globex --reason r")
    with pytest.raises(InputError, match="case-7"):
        log.erase(containing="globex", reason="r")
    assert log.erase(containing="globex", reason="r", skip_held=True).groups_forgotten == 0
    run("retention set 1y --group acme --yes")
    with pytest.raises(InputError, match="has a retention period"):
        log.erase(containing="acme", reason="r")


def test_a_deleted_tenant_record_does_not_lift_a_hold(run, receipts, folder):
    run("hold place case-7 --group globex --reason r")
    sql(folder, "DELETE FROM tenants_1 WHERE number = 2")
    assert "nothing was erased" in run("erase --actor u-40 --reason r --yes", 2).stdout
    assert b"Morita" in folder_bytes(folder)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("retention set 0d", 2, "such as 90d"),
        ("retention set 101y", 2, "to 100 years"),
        ("hold place case --reason r", 2, "on a group, on an actor"),
        ("hold place 'a case' --group g --reason r", 2, "letters, digits"),
        ("hold place taken --group g --reason r", 2, "already"),
        ("hold lift other --reason r", 1, "no hold 'other'"),
    ],
)
def test_refusals(run, log, line, status, cause):
    run("hold place taken --actor u --reason r")
    assert cause in run(line, status).stderr


def test_a_period_that_is_lengthened_during_a_round_drops_nothing(run, log, monkeypatch):
    log.append(aged(50))
    run("retention set 30d --yes")
    eraser = retention.Eraser

    def meanwhile(*arguments, **options):
        retention.set_retention(handle_of(log), 90, group=None, by="test")
        return eraser(*arguments, **options)

    monkeypatch.setattr(retention, "Eraser", meanwhile)
    assert (run("retention apply").stdout, kept(log)) == ("Dropped 0 events.\n", [("", "aged50")])


def test_the_record_of_a_break_outlasts_retention(run, log, receipts, monkeypatch):
    run("restore --new-origin second")
    run("retention set 1d --yes")
    monkeypatch.setattr("time.time_ns", lambda: 2**62)
    run("retention apply --yes")
    assert [event.values["action"] for event in log.scan()] == ["tallystick.break"]


@pytest.mark.parametrize("change", ["hold", "period", "clock"])
def test_what_changes_between_two_turns_keeps_the_rest(calendar, run, log, monkeypatch, change):
    small_turns(monkeypatch)
    log.append_many({"action": "old", "group.id": "acme", "created": calendar.date(-30)} for _ in range(10))
    run("retention set 30d --yes")
    calendar.go(1)
    changes = {
        "hold": lambda: run("hold place case --group acme --reason r"),
        "period": lambda: run("retention set 90d --yes"),
        "clock": lambda: calendar.go(0),
    }
    before_turn(monkeypatch, 3, changes[change])
    assert (run("retention apply").stdout.splitlines()[0], log.count("old")) == ("Dropped 3 events.", 7)
    log.verify()


@pytest.mark.both_stores
@pytest.mark.parametrize("inside", [False, True])
def test_the_next_run_goes_on_after_kill_9(run, log, folder, inside):
    log.append_many({"action": "sentinel", "created": "2020-01-01"} for _ in range(10))
    run("retention set 30d --yes")
    script = """from tallystick.log.erasure.retention import *
list(drop_expired(handle_of(log), look_at_clock(handle_of(log), COMMAND_GAP)))"""
    killed(folder, script, 3, inside=inside)
    assert log.verify().dropped_events == (1 if inside else 3)
    run("retention apply")
    assert (log.verify().dropped_events, b"sentinel" in folder_bytes(folder)) == (10, False)


def test_a_server_can_tell_that_retention_is_under_way(calendar, run, log):
    def is_under_way():
        with handle_of(log).store.reading() as view:
            return retention.is_under_way(view)

    log.append_many([{"action": "old", "created": "2020-01-01"}, {"action": "a", "actor.id": "u-17"}])
    log.erase(actor="u-17", reason="r")
    assert not is_under_way()
    run("retention set 30d --yes")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(retention, "_BETWEEN_TURNS", 600_000)
        run("retention apply")
        assert is_under_way()
    calendar.go(1)
    assert not is_under_way()


@pytest.mark.both_stores
def test_a_restore_between_turns_costs_no_event_that_has_taken_a_due_ones_place(run, log, folder, monkeypatch):
    small_turns(monkeypatch)
    run("retention set 30d --yes")
    run("backup before")
    log.append_many([aged(400)] * 10)

    def restore():
        lose_database(folder)
        run("restore before --new-origin second")
        with Log(folder) as restored:
            restored.append_many([aged(1)] * 10)

    before_turn(monkeypatch, 1, restore)
    with suppress(TallystickError):
        list(retention.drop_expired(handle_of(log), retention.look_at_clock(handle_of(log), COMMAND_GAP)))
    with Log(folder) as restored:
        assert restored.count("action:aged1") == 10

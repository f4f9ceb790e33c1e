"""The step-by-step checks that a server runs. The limits are lowered, so that a short log counts as large."""

import pytest

from tallystick.log.api import handle_of
from tallystick.log.proofs import patrol
from tallystick.log.proofs.patrol import Patrol
from tests.helpers.edits import EDITS
from tests.helpers.support import EVENTS, sql

AMOUNT = "UPDATE entries_1 SET texts = replace(texts, '9400', '1400') WHERE idx = {}"
# These show only to a reading of the whole search index or tree, which a large log gets from `tallystick verify`.
BEYOND_STEPS = ("'planted'", "INSERT INTO nodes_1", "SELECT -1")


@pytest.fixture(autouse=True)
def _short_steps(monkeypatch):
    monkeypatch.setattr(patrol, "SMALL", 0)
    monkeypatch.setattr(patrol, "STEP", 2)


def one_round(checks):
    faults = checks.advance()
    while checks.is_in_round:
        faults += checks.advance()
    return faults


def catch_up(checks):
    faults = checks.check_new()
    while checks.is_behind:
        faults += checks.check_new()
    return faults


@pytest.mark.parametrize(("edit", "index", "reason"), EDITS)
def test_a_round_finds_an_edit(log, folder, receipts, monkeypatch, edit, index, reason):
    if any(part in edit for part in BEYOND_STEPS):
        monkeypatch.setattr(patrol, "SMALL", 5000)
    checks = Patrol(handle_of(log))
    assert (one_round(checks), checks.failures) == ([], 0)
    sql(folder, edit)
    assert len(one_round(checks)) == checks.failures > 0


@pytest.mark.sqlite_only
def test_a_round_finds_an_entry_that_its_block_would_put_out_of_order(log, folder):
    log.append_many({"action": "a", "created": f"2026-03-03T08:00:00.{number:03}Z"} for number in range(65))
    sql(folder, "UPDATE blocks_1 SET latest = latest - 1")
    assert [fault.index for fault in one_round(Patrol(handle_of(log)))] == [63]


@pytest.mark.both_stores
def test_ordinary_work_between_the_steps_raises_no_alarm(log, receipts, run):
    checks = Patrol(handle_of(log))
    log.append_many(EVENTS * 2)
    work = ["erase --actor u-40", "key rotate --stolen", "forget u-17", "erase --before 2026-03-06", "record a"]
    for line in work * 2:
        assert checks.advance() + checks.check_new() == []
        log.append_many(EVENTS)
        run(line + " --reason r --yes" * line.startswith(("erase", "forget")))
    assert one_round(checks) + catch_up(checks) + one_round(checks) == []


def test_new_entries_do_not_wait_for_the_round(log, folder, receipts):
    checks = Patrol(handle_of(log))
    checks.advance()
    log.append_many(EVENTS)
    sql(folder, AMOUNT.format(6))
    assert ([fault.index for fault in catch_up(checks)], checks.failures) == ([6], 1)
    one_round(checks)
    one_round(checks)
    assert checks.failures == 1


def test_a_restart_goes_on_from_where_the_round_was_and_keeps_its_faults(log, folder, receipts):
    sql(folder, AMOUNT.format(1))
    first = Patrol(handle_of(log))
    assert [fault.index for fault in first.advance() + first.advance()] == [1]
    second = Patrol(handle_of(log))
    assert (second.failures, second.progress.position, second.progress.finished) == (1, 2, None)
    assert one_round(second) == []
    assert Patrol(handle_of(log)).progress.finished


@pytest.mark.both_stores
def test_a_repair_ends_the_alarm_at_once(log, folder, receipts, run):
    run("backup b")
    sql(folder, AMOUNT.format(1))
    checks = Patrol(handle_of(log))
    one_round(checks)
    assert (catch_up(checks), checks.failures) == ([], 1)
    run("repair --from b")
    assert (catch_up(checks), checks.failures) == ([], 0)


def test_the_alarm_ends_when_a_break_leaves_the_log_shorter(log, folder, receipts, run):
    run("checkpoint -o c")
    log.append_many(EVENTS * 4)
    checks = Patrol(handle_of(log))
    sql(folder, AMOUNT.format(21))
    one_round(checks)
    assert checks.failures == 1
    sql(folder, "DELETE FROM entries_1 WHERE idx > 4; DELETE FROM nodes_1 WHERE idx > 4")
    run("repair --from c --drop-unrecoverable --new-origin audit.example.com/second --yes")
    assert (catch_up(checks) + one_round(checks), checks.failures) == ([], 0)

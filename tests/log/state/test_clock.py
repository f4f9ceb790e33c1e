"""What the log makes of a wrong clock. `tests/server/test_expiry.py` has real processes meet one."""

import csv
import io
import json

import pytest

from tallystick import Log
from tallystick.log.api import handle_of
from tallystick.log.erasure.retention import look_at_clock
from tallystick.log.state.clock import SERVER_GAP
from tallystick.model.times import CLOCK_MARK, CLOCK_TOLERANCE, arrival_time
from tests.helpers.clocks import HOUR
from tests.helpers.restoring import lose_database
from tests.helpers.support import exported, sql

pytestmark = pytest.mark.usefixtures("calendar")


@pytest.fixture
def write(calendar, log):
    def write(days, action="e", **values):
        calendar.go(days)
        return log.append({"action": action, **values})

    return write


@pytest.fixture
def cron(calendar, log, run):
    """Run `retention apply` unattended, with a period of 90 days. Return how many events it drops, and how many wait."""
    run("retention set 90d --yes")

    def cron(days, *, waits=False):
        calendar.go(days)
        outcome = json.loads(run("retention apply --json", 2 if waits else 0).stdout)
        return (outcome["dropped"], outcome["waiting"]) if waits else outcome["dropped"]

    return cron


@pytest.fixture
def watch(calendar, log):
    """Look at the clock as a server does on each of these days. Return whether it is trusted at the end."""

    def watch(*days):
        for day in days:
            calendar.go(day)
            clock = look_at_clock(handle_of(log), SERVER_GAP)
        return not clock.has_leapt

    watch(0)
    return watch


def actions(log, query=""):
    return [event.values["action"] for event in log.scan(f"{query} -action:tallystick.*")]


def dates(log):
    return {event.values["action"]: str(event.time.date()) for event in log.scan()}


def test_a_leap_drops_only_what_was_due_before_it(calendar, cron, write, log, run):
    write(0, "due", created=calendar.date(-100))
    write(0, "dated", created=calendar.date(-1))
    write(0, "undated")
    assert cron(365, waits=True) == (1, 3)
    for command in ("retention show", "retention apply --dry-run"):
        assert f"The clock has leapt from {calendar.date(0)}" in run(command).stderr
    assert (cron(1), actions(log), run("retention show").stderr.count("leapt")) == (0, ["undated", "dated"], 0)


def test_the_operator_confirms_a_leap(cron, write, run):
    write(0)
    assert cron(365, waits=True) == (0, 2)
    assert run("retention apply --yes").stdout == "Dropped 2 events.\n"
    assert cron(366) == 0


@pytest.mark.parametrize(("answer", "status", "dropped"), [("y", 0, 2), ("n", 2, 0)])
def test_on_a_terminal_it_asks(calendar, cron, write, run, monkeypatch, answer, status, dropped):
    write(0)
    calendar.go(365)
    monkeypatch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda _: True)
    result = run("retention apply", status, stdin=f"{answer}\n")
    assert "Is the clock right?" in result.stderr
    assert f"Dropped {dropped} events." in result.stdout


def test_a_leap_that_nothing_depends_on_is_no_failure(cron, write):
    write(0)
    assert cron(30) == 0


def test_a_new_time_is_trusted_once_it_has_proved_steady(cron, write):
    write(0)
    assert [cron(day, waits=True) for day in (365, 366, 367.9)] == [(0, 2)] * 3
    assert cron(368.1) == 2


def test_a_second_leap_starts_the_wait_again(cron, write):
    write(0)
    assert [cron(day, waits=True) for day in (365, 367, 730, 732)] == [(0, 2)] * 4


def test_a_weekly_job_meets_no_leap(cron, write):
    write(0)
    assert [cron(7 * week) for week in range(1, 15)] == [0] * 12 + [2, 0]


def test_a_log_that_is_written_daily_vouches_for_a_rare_job(cron, write):
    for day in (0, 96, 97, 98, 99):
        write(day)
    assert cron(100) == 2


@pytest.mark.parametrize("between", ["event", "job"])
@pytest.mark.parametrize("at_boot", ["event", "job"])
def test_a_clock_that_is_wrong_at_each_boot_has_not_proved_steady(calendar, cron, write, log, at_boot, between):
    write(0, "kept")
    write(0, created=calendar.date(-90))
    if at_boot == "job":
        cron(365, waits=True)
    else:
        write(365)
    if between == "job":
        assert cron(1) == 1  # Its erasure entry is not marked, however late it is received.
    else:
        write(1)
    assert cron(369, waits=True)[0] == 0
    assert "kept" in actions(log)


def test_a_job_does_not_overrule_a_server_that_met_a_leap(calendar, cron, write, watch):
    write(0, created=calendar.date(-88))
    assert not watch(5)
    assert cron(5.01, waits=True) == (0, 1)
    assert cron(12) == 1


def test_a_server_takes_more_than_an_hour_for_a_leap(watch):
    assert watch(0.9 * HOUR, 1.8 * HOUR)
    assert not watch(3.8 * HOUR, 4.5 * HOUR, 5.4 * HOUR)
    assert watch(5.9 * HOUR)  # A short leap needs no longer than its own length.


def test_a_server_that_is_off_at_night_comes_to_trust_its_clock(watch):
    assert not watch(30, 30.3, 31, 31.3, 32, 32.3)
    assert watch(33.1)


def test_a_server_trusts_the_right_time_again_at_once(watch):
    assert not watch(365)
    assert watch(0.5 * HOUR)


def test_a_clock_that_was_set_back_is_not_the_last_trusted_one(calendar, watch):
    assert not watch(calendar.in_1970)
    assert watch(0.5 * HOUR)


@pytest.mark.parametrize("loss", ["DELETE FROM records_1", "UPDATE records_1 SET body = substr(body, 2)"])
def test_without_a_sighting_the_entries_tell_of_the_leap(cron, write, folder, loss):
    write(0)
    write(365)
    sql(folder, f"{loss} WHERE name = 'log/clock/last'")
    assert cron(365.01, waits=True) == (0, 2)


def test_events_after_a_leap_are_listed_and_found_by_their_true_time(calendar, write, log):
    receipts = [write(0, "before"), write(365, "leap"), write(2, "second"), write(1, "first")]
    receipts.append(write(3, "dated", created=calendar.date(-5)))
    assert [str(receipt.received.date()) for receipt in receipts[1:]] == [calendar.date(365)] * 4
    assert actions(log) == ["leap", "second", "first", "before", "dated"]
    assert dates(log)["first"] == calendar.date(1)
    for query, found in [
        (f"created:{calendar.date(1)}", ["first"]),
        (f"received:{calendar.date(0)},{calendar.date(4)}", ["second", "first", "before", "dated"]),
        (f"received:{calendar.date(2)},", ["leap", "second", "dated"]),
        (f"received:{calendar.date(365)}", ["leap"]),
        (f"-received:{calendar.date(365)}", ["second", "first", "before", "dated"]),
    ]:
        assert (actions(log, query), log.count(query)) == (found, len(found)), query
    first = log.search(f"received:,{calendar.date(4)}", limit=2)
    rest = log.search(f"received:,{calendar.date(4)}", cursor=first.cursor)
    assert [event.index for event in (*first.events, *rest.events)] == [2, 3, 0, 4]
    assert log.verify().entries == 5


def test_the_true_time_is_in_json_and_csv_only_where_received_is_wrong(calendar, write, log, run):
    def table():
        return list(csv.DictReader(io.StringIO(exported(log, format="csv").decode("utf-8-sig"))))

    write(365)
    assert "time" not in table()[0]
    write(1)
    assert [row["time"][:10] for row in table()] == [calendar.date(365), calendar.date(1)]
    lines = map(json.loads, run("search --json").stdout.splitlines())
    assert [line.get("time", "")[:10] for line in lines] == ["", calendar.date(1)]


def test_the_true_time_outlasts_an_erasure_and_a_restore(calendar, write, log, run, folder):
    write(365)
    write(1, "late", created=calendar.date(-5), **{"actor.id": "u"})
    log.erase(actor="u", attributes=["created"], reason="r")
    run("backup copy.db")
    log.close()
    lose_database(folder)
    run("restore copy.db")
    with Log(folder) as restored:
        assert actions(restored, f"created:{calendar.date(1)} received:{calendar.date(1)}") == ["late"]
        restored.verify()


def test_events_after_a_leap_are_retained_by_their_true_time(calendar, cron, write, log, run):
    write(365, "leap")
    write(1, "late")
    for day, left in [(91, ["leap", "late"]), (92, ["leap"])]:
        calendar.go(day)
        run("retention apply --yes")
        assert actions(log) == left
    log.verify()


def test_a_clock_that_was_set_back_does_not_age_what_it_wrote(calendar, cron, write, log):
    write(-200, "misdated")
    assert (cron(-200), cron(0.01), actions(log)) == (0, 0, ["misdated"])
    assert log.erase(before=calendar.date(-1), reason="r").dropped == 0


def test_a_clock_in_1970_is_not_believed(calendar, cron, write, log):
    write(calendar.in_1970)
    assert (dates(log)["e"], cron(calendar.in_1970), cron(1)) == (calendar.date(0), 0, 0)


def test_events_of_a_log_that_began_in_1970_age_from_its_first_right_time(calendar, folder, run):
    calendar.go(calendar.in_1970)
    with Log(folder) as log:
        log.append({"action": "undated"})
        run("retention set 90d --yes")
        for day, left in [(0, ["undated"]), (90, ["undated"]), (91, [])]:
            calendar.go(day)
            log.append({"action": "clock.check", "created": calendar.date(day)})
            run("retention apply --yes")
            assert actions(log, "undated") == left


@pytest.mark.parametrize("history", [range(31), (0, 40)], ids=["on many days", "all of it"])
def test_a_clock_behind_a_long_history_is_not_believed(calendar, write, log, history):
    if len(history) > 2:
        write(0)
    for day in history:
        write(day + 2)
    write(1, "late")
    assert dates(log)["late"] == calendar.date(history[-1] + 2)


def test_a_clock_that_only_drifts_marks_nothing(write, caplog):
    ahead = write(4 / 60 * HOUR)
    behind = write(0)
    assert (behind.received, behind.id[12:20] == CLOCK_MARK, caplog.messages) == (ahead.received, False, [])


def test_marked_ids_differ(calendar, write, log):
    write(365)
    calendar.go(1)
    ids = [receipt.id for _ in range(2) for receipt in log.append_many([{"action": "e"}] * 300)]
    assert (len(set(ids)), {one[12:20] for one in ids}) == (600, {CLOCK_MARK})


@pytest.mark.parametrize(
    ("mark", "behind", "counts"),
    [(CLOCK_MARK, CLOCK_TOLERANCE + 1, True), (CLOCK_MARK, CLOCK_TOLERANCE, False), ("c10c0ff4", 10**9, False)],
)
def test_an_id_gives_the_time_only_if_it_is_marked_and_well_before_received(mark, behind, counts):
    received = 1_772_438_400_000
    assert arrival_time(f"{received - behind:012x}{mark}{0:012x}", received) == received - behind * counts


def test_the_operator_is_told_of_a_clock_that_is_behind_the_log(calendar, write, run, caplog):
    write(365)
    write(1)
    write(2)
    [warning] = caplog.messages
    assert f"last written at {calendar.date(365)}" in warning
    assert "check the clock" in run("record e").stderr
    calendar.go(366)
    assert run("record e").stderr == ""


def test_a_created_that_was_never_set_counts_as_absent(calendar, cron, write, log, run):
    write(0, created="0001-01-01T00:00:00Z")
    assert (cron(1), log.erase(before=calendar.date(0), reason="r").dropped) == (0, 0)
    calendar.go(91)
    assert run("retention apply --yes").stdout == "Dropped 2 events.\n"


@pytest.mark.parametrize(("restored_on", "left"), [(1, ["recent"]), (366, [])])
def test_a_restore_repeats_only_what_retention_dropped_by_a_date_that_has_come(
    calendar, cron, write, log, run, folder, restored_on, left
):
    write(0, "old", created=calendar.date(-100))
    write(0, "personal", **{"actor.id": "u"})
    write(0, "recent")
    run("backup copy.db")
    log.erase(containing="personal", attributes=["action"], reason="r")
    assert cron(0) == 1
    calendar.go(365)
    run("retention apply --yes")
    log.close()
    lose_database(folder)
    calendar.go(restored_on)
    result = run("restore copy.db --new-origin second")
    assert (f"by a clock that said {calendar.date(365)}" in result.output) == bool(left)
    with Log(folder) as restored:
        assert list(filter(None, actions(restored))) == left
        restored.verify()


def test_an_idempotency_key_outlasts_a_leap(calendar, cron, log):
    first = log.append({"action": "e"}, idempotency_key="k")
    cron(365, waits=True)
    calendar.go(1)
    assert log.append({"action": "e"}, idempotency_key="k") == first


def test_a_damaged_entry_does_not_stop_writes_after_a_leap(calendar, write, log, folder):
    for day in (0, 0, 365):
        write(day)
    sql(folder, "UPDATE entries_1 SET kind = 'note' WHERE idx = 1")
    assert str(log.get(write(1).id).time.date()) == calendar.date(1)

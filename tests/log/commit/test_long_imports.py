import json

import pytest

from tallystick import EventFile, InputError, Log, StorageError
from tallystick.cli.log import write
from tallystick.log.admin.rotation import rotate
from tallystick.log.api import handle_of
from tallystick.model import batches
from tests.helpers.restoring import lose_database
from tests.helpers.turns import Crash, before_turn, crash, killed, small_turns

ROWS = [f"row,u{number},2020-01-{number + 1:02}\n" for number in range(20)]  # Turns of 1, 2, 4, 8 and 5.
ALL = [f"u{number}" for number in range(20)]


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    small_turns(monkeypatch)
    monkeypatch.setattr(batches, "MAX_ITEMS", 5)

    def write(rows=ROWS, name="events.csv", **options):
        (tmp_path / name).write_text("".join(["action,actor.id,created\n", *rows]))
        return EventFile(tmp_path / name, **options)

    return write


def actors(log):
    log.verify()
    return [event.values["actor.id"] for event in sorted(log.scan("action:row"), key=lambda event: event.index)]


def interrupted(log, monkeypatch, *files, turn=4, **options):
    with monkeypatch.context() as patch:
        before_turn(patch, None, lambda: log.append({"action": "meanwhile"}))
        before_turn(patch, turn, crash)
        with pytest.raises(Crash):
            log.import_files(files, atomic=False, **options)


@pytest.mark.both_stores
def test_others_write_between_the_turns_and_a_repeat_is_still_known(log, folder, file, monkeypatch):
    seen = []
    with Log(folder, timeout=0.1) as other:
        before_turn(monkeypatch, None, lambda: seen.append(len(actors(other))) or other.append({"action": "other"}))
        first, twice = log.import_files([file(), file(name="copy.csv")], atomic=False)
        assert (first.events, twice.skipped, seen, actors(log)) == (20, True, [0, 1, 3, 7, 15, 20], ALL)
        for atomic in (True, False):
            assert log.import_files([file(name="renamed.csv")], atomic=atomic)[0].skipped
        assert log.import_files([file(ROWS[:19])], atomic=False)[0].events == 19


def test_a_file_that_was_imported_at_once_is_known_too(log, file):
    log.import_files([file()])
    assert log.import_files([file()], atomic=False)[0].skipped
    assert log.import_files([file()], atomic=False, again=True)[0].events == 20


def test_after_an_erasure_a_repeat_is_refused(log, file):
    log.import_files([file()], atomic=False)
    log.erase(actor="u9", reason="r")
    for atomic in (True, False):
        with pytest.raises(InputError, match="could bring them back"):
            log.import_files([file()], atomic=atomic)


def test_a_bad_line_in_the_last_file_means_that_nothing_is_written(log, folder, file):
    with pytest.raises(InputError, match=r"bad\.csv.*line 22"):
        log.import_files([file(), file([*ROWS, "row,u,never\n"], "bad.csv")], atomic=False)
    assert log.verify().entries == 0


@pytest.mark.both_stores
@pytest.mark.parametrize(("commit", "inside", "recorded"), [(3, False, 7), (4, True, 7), (5, False, 20)])
def test_each_event_is_recorded_once_after_kill_9(log, folder, file, run, tmp_path, commit, inside, recorded):
    file()
    script = f"log.import_files([EventFile({str(tmp_path / 'events.csv')!r})], atomic=False)"
    killed(folder, script, commit, inside=inside)
    assert actors(log) == ALL[:recorded]
    assert json.loads(run("append --no-atomic events.csv --json").stdout)["files"] == [
        {"name": "events.csv", "events": 20 - recorded, "skipped": False, "resumed_after": recorded}
    ]
    assert ("skipped" in run("append --no-atomic events.csv").stderr, actors(log)) == (True, ALL)


@pytest.mark.parametrize(
    "changed",
    [
        {"rows": ["row,other,2020-01-01\n", *ROWS[1:]]},
        {"rows": [*ROWS[:5], "row,other,2020-01-06\n", *ROWS[6:]]},
        {"rows": [*ROWS[:19], "row,other,2020-01-20\n"]},
        {"rows": [*ROWS[:18], ROWS[19], ROWS[18]]},
        {"rows": [*ROWS, ROWS[0]], "name": "grown.csv"},
        {"rows": ROWS[:3]},
        {"constants": {"group.id": "acme"}},
    ],
)
def test_a_file_that_has_changed_is_refused(log, file, monkeypatch, changed):
    interrupted(log, monkeypatch, file())
    with pytest.raises(InputError, match="has recorded 7 of 20 events, and has not ended"):
        log.import_files([file(**changed)], atomic=False)
    assert (log.import_files([file()], atomic=False)[0].events, actors(log)) == (13, ALL)


def test_a_file_in_which_one_name_has_changed_is_refused(log, tmp_path, monkeypatch):
    def file(seventeenth):
        names = [*ALL[:16], seventeenth, *ALL[17:]]
        (tmp_path / "events").write_text("\n".join(json.dumps({"action": "row", name: "v"}) for name in names))
        return EventFile(tmp_path / "events")

    interrupted(log, monkeypatch, file("before"))
    with pytest.raises(InputError, match="has recorded 7 of 20 events, and has not ended"):
        log.import_files([file("after")], atomic=False)
    assert log.import_files([file("before")], atomic=False)[0].events == 13


def test_a_plain_import_does_not_repeat_the_part_that_is_recorded(log, file, monkeypatch):
    interrupted(log, monkeypatch, file())
    with pytest.raises(InputError, match="goes on only with --no-atomic"):
        log.import_files([file()])
    assert log.import_files([file(ROWS[10:])], again=True)[0].events == 10
    assert log.import_files([file(ROWS[8:10])])[0].events == 2


def test_again_goes_on_too_and_does_not_repeat_the_files_that_are_done(log, file, monkeypatch):
    interrupted(log, monkeypatch, file(ROWS[:3], "first.csv"), file(ROWS[3:]), again=True)
    results = log.import_files([file(ROWS[:3], "first.csv"), file(ROWS[3:])], atomic=False, again=True)
    assert ([result.resumed_after for result in results], actors(log)) == ([3, 4], ALL)


def test_it_goes_on_after_retention_and_a_new_secret(log, folder, file, monkeypatch):
    interrupted(log, monkeypatch, file())
    log.erase(before="2021-01-01", reason="r")
    with Log(folder) as other:
        rotate(handle_of(other), stolen=True, by="test")
    assert (log.import_files([file()], atomic=False)[0].events, actors(log)) == (13, ALL[7:])


def test_a_file_that_changes_after_its_check_stops_the_import(log, file, monkeypatch):
    class Changing(list):
        name, digest = "events", staticmethod(bytes)

    events = Changing({"action": "row", "actor.id": actor} for actor in ALL)
    before_turn(monkeypatch, 1, lambda: events[12].update({"actor.id": "other"}))
    with pytest.raises(InputError, match="has changed since it was checked"):
        log.import_files([events], atomic=False)
    events[12]["actor.id"] = "u12"
    assert (log.import_files([events], atomic=False)[0].resumed_after, actors(log)) == (7, ALL)


@pytest.mark.parametrize(("turn", "atomic"), [(1, True), (1, False), (3, False)])
def test_two_runs_at_once_record_each_event_once(log, file, tmp_path, monkeypatch, turn, atomic):
    before_turn(monkeypatch, turn, lambda: log.import_files([EventFile(tmp_path / "events.csv")], atomic=atomic))
    with pytest.raises(InputError, match="another process has imported"):
        log.import_files([file()], atomic=False)
    assert actors(log) == ALL


def test_a_run_that_came_first_is_noticed_after_an_erasure_too(log, file, monkeypatch):
    before_turn(monkeypatch, 1, lambda: (log.import_files([file()]), log.erase(actor="u9", reason="r")))
    with pytest.raises(InputError, match="another process has imported"):
        log.import_files([file()], atomic=False)
    assert log.count("action:row") == 20


def test_a_storage_failure_says_how_to_go_on(log, file, monkeypatch):
    def fail():
        raise StorageError("the disk is full")

    before_turn(monkeypatch, 2, fail)
    with pytest.raises(StorageError, match="goes on if it is run again: the disk is full"):
        log.import_files([file()], atomic=False)


@pytest.mark.parametrize("with_export", [False, True])
def test_a_restore_of_a_backup_from_the_middle(log, folder, file, run, monkeypatch, with_export):
    before_turn(monkeypatch, 3, lambda: run("backup middle"))
    log.import_files([file()], atomic=False)
    run("export -o later.jsonl")
    log.close()
    lose_database(folder)
    run("restore middle " + ("--export later.jsonl" if with_export else "--new-origin second"))
    result = run("append --no-atomic events.csv", 2 * with_export)
    assert ("has brought back more than the first 3" if with_export else "had recorded 3 events") in result.stderr
    with Log(folder) as restored:
        assert actors(restored) == ALL


@pytest.mark.parametrize("turn", [4, 5])  # The second file's only turn, and the commit that ends the import.
def test_a_restore_after_a_files_last_turn_is_noticed(log, folder, file, run, monkeypatch, turn):
    def restore():
        lose_database(folder)
        run("restore middle --new-origin second")

    files = [file(ROWS[:7], "first.csv"), file(ROWS[7:10])]
    before_turn(monkeypatch, 3, lambda: run("backup middle"))
    before_turn(monkeypatch, turn, restore)
    with pytest.raises(InputError, match="or the log was restored"):
        log.import_files(files, atomic=False)
    log.import_files(files, atomic=False)
    assert sorted(actors(log)) == ALL[:10]


def test_a_long_plain_import_mentions_the_flag_where_a_server_may_be_running(log, file, run, monkeypatch):
    monkeypatch.setattr(write, "_HOLDS_UP_AFTER", 10)
    file(), file(ROWS[:10], "short.csv")
    assert "--no-atomic" not in run("append events.csv").stderr
    run("token create --role publisher")
    lines = ["events.csv --again", "events.csv --again --no-atomic", "short.csv"]
    assert [run(f"append {line}").stderr.count("--no-atomic") for line in lines] == [1, 0, 0]

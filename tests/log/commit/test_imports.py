import pytest

from tallystick import EventFile, InputError, StorageError
from tests.helpers.support import folder_bytes, sql


@pytest.fixture
def file(tmp_path):
    def write(text, name="events.csv", **options):
        (tmp_path / name).write_text(text)
        return EventFile(tmp_path / name, **options)

    return write


PEOPLE = "action,actor.id\nlogin,alice\nlogin,bob\n"


def test_a_bad_row_in_the_last_file_leaves_no_trace_of_any(log, folder, file):
    good = file("action,note\n" + f"a,{'sentinel ' * 100}\n" * 4000)
    with pytest.raises(InputError, match=r"bad\.csv.*line 3"):
        log.import_files([good, file("action,crud\na,c\na,q\n", "bad.csv")])
    assert log.verify().entries == 0
    assert b"sentinel" not in folder_bytes(folder)


def test_the_same_file_is_skipped_unless_asked_for_again(log, file):
    first, second = log.import_files([file(PEOPLE), file(PEOPLE, "renamed.csv")])
    assert (first.events, first.imported_before) == (2, None)
    assert (second.events, second.skipped, second.imported_before) == (0, True, log.search().events[0].received)
    assert log.import_files([file(PEOPLE)], again=True)[0].events == 2


def test_the_same_file_read_another_way_is_recorded_and_reported(log, file):
    log.import_files([file(PEOPLE)])
    [result] = log.import_files([file(PEOPLE, constants={"group.id": "acme"})])
    assert (result.events, result.imported_before is not None) == (2, True)


def test_after_an_erasure_the_file_is_known_only_by_what_is_left(log, folder, file):
    log.import_files([file(PEOPLE), file("action\nother\n", "other.csv")])
    log.erase(actor="alice", reason="r")
    assert sql(folder, "SELECT fingerprint IS NULL FROM imports_1") == [(1,), (0,)]
    for guess in (PEOPLE, PEOPLE.replace("alice", "carol")):
        with pytest.raises(InputError, match="--again"):
            log.import_files([file(guess)])
    assert log.import_files([file(PEOPLE.replace("bob", "dave"))])[0].events == 2
    assert log.import_files([file(PEOPLE)], again=True)[0].erased_since


def test_a_path_is_no_event_file(log):
    with pytest.raises(InputError, match="EventFile"):
        log.import_files(["events.csv"])


def test_an_import_that_retention_emptied_matches_nothing(log, file):
    log.import_files([file(PEOPLE)])
    log.erase(before="2999-01-01", reason="retention")
    assert log.import_files([file("action\na\nb\n")])[0].events == 2


def test_writing_from_inside_an_import_is_refused(log, file):
    def files():
        yield file(PEOPLE)
        log.append({"action": "nested"})

    with pytest.raises(StorageError, match="inside one of its own writes"):
        log.import_files(files())
    assert log.verify().entries == 0

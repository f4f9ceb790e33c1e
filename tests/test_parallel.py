"""With helper processes, an import and a verification come out exactly as without."""

import io
import json
import os
import sys

import pytest

from tallystick import EventFile, InputError, TallystickError, VerificationError, parallel, verify
from tallystick.model import batches
from tests.helpers.support import exported


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(parallel, "_BATCHES_AT_HOME", 1)
    monkeypatch.setattr(batches, "MAX_ITEMS", 7)


@pytest.fixture
def events(tmp_path):
    lines = [json.dumps({"action": f"a{n}", "group.id": f"g{n % 3}", "actor.id": f"Zoë\0{n % 5}"}) for n in range(60)]
    (tmp_path / "events.jsonl").write_text("\n".join(lines))
    return tmp_path / "events.jsonl"


def numbers(batch: list[int]) -> list[int]:
    if -1 in batch:
        os._exit(1)
    return [os.getpid(), *batch]


def test_results_and_errors_keep_their_order():
    def work():
        yield from ([n] for n in range(9))
        raise InputError("the tenth")

    results = []
    with pytest.raises(InputError, match="the tenth"):
        results.extend(parallel.parallel_map(numbers, work(), 2))
    assert [n for _, n in results] == list(range(9))
    helpers = {pid for pid, _ in results} - {os.getpid()}
    assert len(helpers) == 2
    for pid in helpers:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_a_helper_that_dies_is_an_error_and_one_that_cannot_start_is_not(monkeypatch):
    with pytest.raises(TallystickError, match="ended unexpectedly"):
        list(parallel.parallel_map(numbers, [[0], [1], [-1], [2]], 2))
    monkeypatch.setattr(sys, "executable", "/nonexistent")
    assert list(parallel.parallel_map(numbers, [[0], [1], [2]], 2)) == [[os.getpid(), n] for n in range(3)]


def test_an_import_keeps_its_order_and_fresh_salts(log, events):
    log.import_files([EventFile(events)], jobs=2)
    assert [event.values["action"] for event in log.scan()] == [f"a{n}" for n in reversed(range(60))]
    lines = map(json.loads, exported(log).splitlines()[1:])
    assert len({salt for line in lines for salt, _ in line["values"].values()}) == 180
    events.write_text(events.read_text() + "\n{")
    with pytest.raises(InputError, match="line 61"):
        log.import_files([EventFile(events)], jobs=2)
    assert log.verify().entries == 60


@pytest.mark.parametrize(
    "edits",
    [[], [(b'"a40"', b'"b40"'), (b'"a50"]', b'"a50"')], [(b'"a50"', b'"\xff"')], [(b'"index":45', b'"index":44')]],
)
def test_a_verdict_is_the_same(log, events, edits):
    log.import_files([EventFile(events)])
    log.erase(actor="Zoë\x001", reason="r")
    data = exported(log)
    for old, new in edits:
        data = data.replace(old, new)

    def verdict(jobs):
        try:
            return verify(io.BytesIO(data), key=log.public_key, jobs=jobs)
        except VerificationError as error:
            return str(error)

    assert (verdict(2), isinstance(verdict(1), str)) == (verdict(1), bool(edits))


@pytest.mark.parametrize("jobs", [0, 65, "2"])
def test_bad_numbers_of_jobs(log, jobs):
    with pytest.raises(InputError, match="jobs must be"):
        log.import_files([], jobs=jobs)


def test_batches_grow_only_while_their_events_have_many_shapes(log, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "MAX_ITEMS", 60)
    events = [{"action": f"a{n}"} | {f"fields.k{k}": "v" for k in range(n % 50 * (n < 840))} for n in range(1500)]
    (path := tmp_path / "shapes.jsonl").write_text("\n".join(map(json.dumps, events)))
    with EventFile(path) as file:
        assert list(map(batches.batch_size, file._batches())) == [60, 120, 180, 240, 240, 240, 180, 120, 60, 60]
        log.import_files([file], jobs=2)
    assert [event.values for event in log.scan()] == events[::-1]

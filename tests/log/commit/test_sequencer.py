import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tallystick import IdempotencyConflict, InputError
from tallystick.log.api import handle_of
from tallystick.log.commit import sequencer, writer
from tallystick.log.commit.idempotency import WriteConditions
from tests.helpers.support import folder_bytes, python


def test_threads_and_processes_write_at_once(log, folder):
    script = "for n in range(40): print(log.append({'action': 'process', 'group.id': f'g{n % 7}'}).id)"
    children = [python(script, folder) for _ in range(3)]
    with ThreadPoolExecutor(8) as pool:
        ids = list(pool.map(lambda n: log.append({"action": "thread", "group.id": f"g{n % 9}"}).id, range(200)))
    ids += [line for child in children for line in child.communicate()[0].split()]
    assert sorted(ids) == sorted(event.id for event in log.scan())
    assert log.verify().entries == 320


def test_waiting_writers_share_a_commit_and_fail_alone(log, monkeypatch):
    log.append({"action": "first"}, idempotency_key="taken")
    commits, gate, extending = [], threading.Event(), sequencer.extending

    def held_back(*arguments):
        commits.append(1)
        assert gate.wait(30)
        return extending(*arguments)

    monkeypatch.setattr(sequencer, "extending", held_back)
    with ThreadPoolExecutor(6) as pool:
        futures = [pool.submit(log.append, {"action": "leader"})]
        while not commits:
            gate.wait(0.001)
        futures += [pool.submit(log.append, {"action": "b"}, idempotency_key=key) for key in ("k", "k", "taken", None)]
        while len(log._sequencer._waiting) < 4:
            gate.wait(0.001)
        gate.set()
    assert len(commits) == 2
    assert futures[1].result() == futures[2].result()
    assert isinstance(futures[3].exception(), IdempotencyConflict)
    assert log.verify().entries == 4


def test_a_retry_returns_the_first_result(log, folder):
    events = [{"action": "a", "actor": {"id": "u"}}, {"action": "b"}]
    first = log.append_many(events, idempotency_key="order-4711")
    assert log.append_many([{"actor.id": "u", "action": "a"}, events[1]], idempotency_key="order-4711") == first
    for other in (events[:1], events[::-1], [events[0], {"action": "b", "crud": "c"}], []):
        with pytest.raises(IdempotencyConflict):
            log.append_many(other, idempotency_key="order-4711")
    assert log.count() == 2
    assert b"order-4711" not in folder_bytes(folder)


def test_a_retry_after_an_erasure_neither_restores_nor_confirms_the_value(log):
    first = log.append({"action": "a", "actor.id": "u-17"}, idempotency_key="k")
    log.erase(actor="u-17", reason="r")
    for guess in ("u-17", "u-18"):
        assert log.append({"action": "a", "actor.id": guess}, idempotency_key="k") == first
    assert log.count("actor.id:u-17,u-18") == 0


def test_a_dropped_event_does_not_swallow_whatever_reuses_its_key(log):
    log.erase(event=log.append({"action": "a"}, idempotency_key="k").id, reason="r")
    with pytest.raises(IdempotencyConflict, match="since dropped"):
        log.append({"action": "other"}, idempotency_key="k")


@pytest.mark.parametrize("key", ["", "k" * 1025, 5])
def test_bad_idempotency_keys(log, key):
    with pytest.raises(InputError, match="idempotency key"):
        log.append({"action": "a"}, idempotency_key=key)


def test_one_bad_event_stops_its_whole_batch(log):
    with pytest.raises(InputError, match="event 1: the event has no 'action'"):
        log.append_many([{"action": "a"}, {}])
    assert log.checkpoint()["size"] == 0


def test_received_never_falls_when_the_clock_does(log, monkeypatch):
    first = log.append({"action": "a"})
    monkeypatch.setattr(writer, "now", lambda: 0)
    assert log.append({"action": "b"}).received == first.received


@pytest.mark.both_stores
def test_appends_in_one_commit_may_repeat_each_other(log):
    def events(*names):
        return [{"action": name, "external_id": name[0], "group.id": name[0]} for name in names]

    plain, keyed, own_keys = WriteConditions(), WriteConditions("k"), WriteConditions(idempotent_by="external_id")
    orders = [
        (events("x", "y"), plain, [0, 1]),
        (events("a", "b"), own_keys, [2, 3]),
        (events("z"), keyed, [4]),
        (events("c", "b", "d"), own_keys, [5, 3, 6]),
        (events("e", "a changed"), own_keys, IdempotencyConflict),
        (events("z"), keyed, [4]),
        (events("z changed"), keyed, IdempotencyConflict),
        (events("x"), plain, [7]),
    ]
    batch = [sequencer.Append(sent, conditions) for sent, conditions, _ in orders]
    sequencer.commit(handle_of(log), batch)
    for append, (sent, _, expected) in zip(batch, orders, strict=True):
        if expected is IdempotencyConflict:
            assert isinstance(append.outcome, expected)
        else:
            assert [leaf.index for leaf in append.result()] == expected
            assert [log.get(leaf.id).values for leaf in append.result()] == sent
    assert log.verify().entries == 8

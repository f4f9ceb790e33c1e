import asyncio
import threading
from contextlib import closing

import pytest

from tallystick.errors import StorageError
from tallystick.http.workers import Workers
from tallystick.log.commit.idempotency import UNCONDITIONAL
from tallystick.server import queue
from tallystick.server.metrics import Metrics
from tallystick.server.queue import AppendQueue


class Clock:
    """A clock that only commits move on."""

    seconds = 0.0

    def monotonic(self):
        return self.seconds


@pytest.mark.parametrize(("commit_seconds", "expected"), [(0, "aaab"), (1, "abaa")])
def test_a_busy_log_keeps_its_thread_only_for_a_turn(monkeypatch, commit_seconds, expected):
    clock, order, metrics = Clock(), [], Metrics()
    monkeypatch.setattr(queue, "time", clock)
    monkeypatch.setattr(queue, "MAX_BATCH", 1)

    def commit(batch):
        clock.seconds += commit_seconds
        for append in batch:
            order.append(append.events[0]["action"])
            append.outcome = [len(order)]

    async def append_all(workers):
        logs = {name: AppendQueue(commit, workers, metrics, room=10) for name in "ab"}
        return await asyncio.gather(*(logs[name].append([{"action": name}], UNCONDITIONAL) for name in "aaab"))

    with closing(Workers("test", 1)) as workers:
        answers = asyncio.run(append_all(workers))
    assert "".join(order) == expected
    assert [order[place - 1] for [place] in answers] == list("aaab")
    assert metrics.queued == 0


def commit_all(batch):
    for append in batch:
        append.outcome = [append.events[0]["action"]]


async def answer_to(log, action):
    return await asyncio.wait_for(log.append([{"action": action}], UNCONDITIONAL), 5)


def test_callers_are_answered_when_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    async def append_twice(log):
        with monkeypatch.context() as patch:
            patch.setattr(threading.Thread, "start", refuse)
            with pytest.raises(StorageError, match="interrupted"):
                await answer_to(log, "refused")
        assert log.is_failing
        return await answer_to(log, "later")

    metrics, committed = Metrics(), []
    with closing(Workers("test", 2)) as workers:
        log = AppendQueue(lambda batch: committed.extend(batch) or commit_all(batch), workers, metrics, room=1)
        assert asyncio.run(append_twice(log)) == ["later"]
    assert [append.outcome for append in committed] == [["later"]]
    assert (metrics.queued, log.is_failing) == (0, False)


def test_a_queue_outlasts_an_event_loop_that_ends_during_a_turn(monkeypatch):
    take_turn, may_end = AppendQueue._take_turn, threading.Event()
    monkeypatch.setattr(AppendQueue, "_take_turn", lambda *call: take_turn(*call) or may_end.wait(5))
    with closing(Workers("test", 1)) as workers:
        log = AppendQueue(commit_all, workers, Metrics(), room=1)
        assert asyncio.run(answer_to(log, "first")) == ["first"]
        may_end.set()
        assert asyncio.run(answer_to(log, "second")) == ["second"]


@pytest.mark.parametrize("commit_seconds", [0, 1])
def test_callers_are_divided_alike_whether_or_not_a_turn_ends_between_batches(monkeypatch, commit_seconds):
    clock, sizes = Clock(), []
    monkeypatch.setattr(queue, "time", clock)

    def commit(batch):
        clock.seconds += commit_seconds
        sizes.append(len(batch))
        commit_all(batch)

    async def append_all(workers):
        log = AppendQueue(commit, workers, Metrics(), room=100)
        await asyncio.gather(*(log.append([{"action": "a"}], UNCONDITIONAL) for _ in range(100)))

    with closing(Workers("test", 1)) as workers:
        asyncio.run(append_all(workers))
    assert sizes == [50, 50]

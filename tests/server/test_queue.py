import asyncio
import threading
from contextlib import closing
from types import SimpleNamespace

import pytest

from tallystick.errors import StorageError
from tallystick.http.workers import Workers
from tallystick.log.commit.idempotency import UNCONDITIONAL
from tallystick.server import queue
from tallystick.server.metrics import Metrics
from tallystick.server.queue import AppendQueue


def commit_all(batch):
    for append in batch:
        append.outcome = [append.events[0]["action"]]


def in_threads(commit, workers, metrics, room):
    return AppendQueue(lambda batch: workers.run(lambda: commit(batch)), lambda: False, metrics, room)


async def answer_to(log, action):
    return await asyncio.wait_for(log.append([{"action": action}], UNCONDITIONAL), 5)


def test_a_busy_log_lets_others_have_its_thread_between_batches(monkeypatch):
    order, metrics = [], Metrics()
    monkeypatch.setattr(queue, "MAX_BATCH", 1)

    def commit(batch):
        commit_all(batch)
        order.extend(batch[0].outcome)

    async def append_all(workers):
        logs = {name: in_threads(commit, workers, metrics, room=10) for name in "ab"}
        return await asyncio.gather(*(answer_to(logs[name], name) for name in "aaab"))

    with closing(Workers("test", 1)) as workers:
        assert asyncio.run(append_all(workers)) == [["a"], ["a"], ["a"], ["b"]]
    assert ("".join(order), metrics.queued) == ("abaa", 0)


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
        log = in_threads(lambda batch: committed.extend(batch) or commit_all(batch), workers, metrics, room=1)
        assert asyncio.run(append_twice(log)) == ["later"]
    assert [append.outcome for append in committed] == [["later"]]
    assert (metrics.queued, log.is_failing) == (0, False)


def test_callers_are_divided_between_two_commits():
    sizes = []

    async def append_all(workers):
        log = in_threads(lambda batch: sizes.append(len(batch)) or commit_all(batch), workers, Metrics(), room=100)
        await asyncio.gather(*(answer_to(log, "a") for _ in range(100)))

    with closing(Workers("test", 1)) as workers:
        asyncio.run(append_all(workers))
    assert sizes == [50, 50]


@pytest.mark.parametrize(
    ("takes_another", "arrivals", "begun"),
    [(True, [16, 15], [16]), (True, [16, 16], [16, 16]), (True, [16, 16, 99], [16, 16]), (False, [16, 99], [16])],
)
def test_one_more_batch_is_sent_ahead_once_it_is_full(takes_another, arrivals, begun):
    async def append_all():
        sizes, may_end, callers = [], asyncio.Event(), []

        async def commit(batch):
            sizes.append(len(batch))
            await may_end.wait()
            commit_all(batch)

        log = AppendQueue(commit, lambda: takes_another, metrics, room=1000)
        for size in arrivals:
            callers += [asyncio.create_task(answer_to(log, str(len(callers) + n))) for n in range(size)]
            for _ in range(5):
                await asyncio.sleep(0)
        assert sizes == begun
        may_end.set()  # Both commits end in the same pass of the loop, and one task must still go on.
        return await asyncio.gather(*callers)

    metrics = Metrics()
    assert asyncio.run(append_all()) == [[str(n)] for n in range(sum(arrivals))]
    assert metrics.queued == 0


def test_the_wait_of_a_batch_that_was_sent_ahead_is_not_counted_as_its_commit(monkeypatch):
    clock, metrics = SimpleNamespace(seconds=0, monotonic=lambda: clock.seconds), Metrics()
    monkeypatch.setattr(queue, "time", clock)

    async def append_all():
        both_begun = asyncio.Barrier(2)

        async def commit(batch):
            await both_begun.wait()
            clock.seconds += 1
            commit_all(batch)

        log, callers = AppendQueue(commit, lambda: True, metrics, room=100), []
        for _ in range(2):
            callers += [asyncio.create_task(log.append([{"action": "a"}], UNCONDITIONAL)) for _ in range(16)]
            for _ in range(5):
                await asyncio.sleep(0)
        await asyncio.wait_for(asyncio.gather(*callers), 5)

    asyncio.run(append_all())
    assert metrics.registry.get_sample_value("tallystick_commit_seconds_sum") == 2

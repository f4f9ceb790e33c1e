import asyncio
from contextlib import closing

import pytest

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

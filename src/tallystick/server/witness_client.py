"""Keeping each log's witnesses up to date in the background, each in a task of its own."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from tallystick.evidence.cosignatures import WitnessKey
from tallystick.http.observing import log_event, log_failure
from tallystick.http.workers import Workers
from tallystick.log.admin.witnesses import Witness, list_witnesses
from tallystick.model.times import now
from tallystick.server.hosting import Host, Hosted
from tallystick.server.jobs import Outages
from tallystick.server.submitting import NotCosigned, submit
from tallystick.store.protocol import Snapshot

LOOK_SECONDS = 2.0
PAUSE_SECONDS = 5.0  # After a cosignature. It doubles with each failure,
LONGEST_PAUSE_SECONDS = 60.0  # up to this.
RENEW_SECONDS = 3600  # A quiet log's cosignature is renewed, so that its age tells of the witness.

_CAUSES = ("unavailable", "refused", "invalid", "conflict", "ahead", "log")


@asynccontextmanager
async def witnessing(host: Host) -> AsyncIterator[None]:
    workers = Workers("witness", 4)
    task = asyncio.create_task(_supervise(host, workers))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
        workers.close()


async def _supervise(host: Host, workers: Workers) -> None:
    """Follows the stored witnesses, which a command or another server may change at any time."""
    liaisons: dict[str, dict[tuple[str, str], _Liaison]] = {}
    outages = Outages(host, "witnessing")
    async with asyncio.TaskGroup() as tasks:
        while True:
            for name, hosted in host.logs.items():
                with outages.surviving(name):
                    size, witnesses = await hosted.look_up(partial(_read, hosted))
                    known = liaisons.setdefault(name, {})
                    for gone in known.keys() - {(witness.key, witness.url) for witness in witnesses}:
                        known.pop(gone).end()
                    for witness in witnesses:
                        if (witness.key, witness.url) not in known:
                            known[witness.key, witness.url] = _Liaison(host, hosted, witness, workers)
                        known[witness.key, witness.url].update(witness, size, tasks)
            await asyncio.sleep(LOOK_SECONDS)


def _read(hosted: Hosted, view: Snapshot) -> tuple[int, list[Witness]]:
    return view.end(), list_witnesses(view, hosted.keys)


class _Liaison:
    """One log's dealings with one witness."""

    def __init__(self, host: Host, hosted: Hosted, witness: Witness, workers: Workers) -> None:
        self._metrics, self._hosted, self._witness, self._workers = host.metrics, hosted, witness, workers
        self._labels = (hosted.name, WitnessKey.parse(witness.key).label)
        self._task: asyncio.Task[None] | None = None
        self._pause, self._cause = PAUSE_SECONDS, ""
        self._metrics.witness_age.labels(*self._labels).set_function(self._age)
        self._metrics.witness_size.labels(*self._labels).set_function(self._size)
        self._metrics.witness_ahead.labels(*self._labels).set(0)
        for cause in _CAUSES:
            self._metrics.witness_failures.labels(*self._labels, cause)

    def update(self, witness: Witness, size: int, tasks: asyncio.TaskGroup) -> None:
        if witness.cosigned != self._witness.cosigned:  # Perhaps another server got it.
            self._metrics.witness_ahead.labels(*self._labels).set(0)
        self._witness = witness
        if (self._task is None or self._task.done()) and (self._size() != size or self._age() >= RENEW_SECONDS):
            self._task = tasks.create_task(self._submit_and_pause())

    def end(self) -> None:
        if self._task:
            self._task.cancel()
        for gauge in (self._metrics.witness_age, self._metrics.witness_size, self._metrics.witness_ahead):
            gauge.remove(*self._labels)
        for cause in _CAUSES:
            self._metrics.witness_failures.remove(*self._labels, cause)

    async def _submit_and_pause(self) -> None:
        log, label = self._labels
        try:
            await submit(self._hosted.store, self._hosted.keys, self._witness, self._workers)
        except Exception as error:
            cause = error.cause if isinstance(error, NotCosigned) else "log"
            self._metrics.witness_failures.labels(log, label, cause).inc()
            if cause == "ahead":  # It stays up until a cosignature: a rolled-back log may grow past the witness.
                self._metrics.witness_ahead.labels(log, label).set(1)
            if cause != self._cause and isinstance(error, NotCosigned):  # Once for each outage.
                log_event("not cosigned", logging.WARNING, log=log, witness=label, code=cause, detail=str(error))
            elif cause != self._cause:
                log_failure(error, log=log, witness=label)
            self._pause, self._cause = min(2 * self._pause, LONGEST_PAUSE_SECONDS), cause
        else:
            self._metrics.witness_ahead.labels(log, label).set(0)
            self._pause, self._cause = PAUSE_SECONDS, ""
        await asyncio.sleep(self._pause)

    def _size(self) -> int:
        return self._witness.cosigned.size if self._witness.cosigned else 0

    def _age(self) -> float:
        return max(0, now() - self._witness.cosigned.time) / 1000 if self._witness.cosigned else math.inf

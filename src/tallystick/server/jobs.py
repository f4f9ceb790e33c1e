"""The background jobs that the server runs periodically for each log."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import NamedTuple

from tallystick.errors import TallystickError
from tallystick.http.observing import log_failure
from tallystick.http.workers import Workers
from tallystick.server.expiry import apply_retention, forget_signatures
from tallystick.server.hosting import Host, Hosted


class Job(NamedTuple):
    """Work that is done for each log when the server starts, and again `interval` seconds after it last ended."""

    run: Callable[[Host, Hosted], None]
    interval: float


def refresh(host: Host, hosted: Hosted) -> None:
    """Keep the cached settings up to date with changes that other processes make."""
    hosted.refresh()


def finish_erasures(host: Host, hosted: Hosted) -> None:
    """Retry any pending purge of erased values from the disk, and report whether one is still pending."""
    host.metrics.pending_erasures.labels(hosted.name).set(not hosted.store.purge(0))


# The names are released: they are the values of the `chore` label of `tallystick_chore_failures_total`.
JOBS = {
    "refresh": Job(refresh, 2),
    "finish_erasures": Job(finish_erasures, 2),
    "forget_signatures": Job(forget_signatures, 60),
    "apply_retention": Job(apply_retention, 600),
}


class Outages:
    """The failure tracker for one background job. It counts every failure, and logs only the first of each outage."""

    def __init__(self, host: Host, job: str) -> None:
        self._metrics, self._job = host.metrics, job
        self._failing: set[str] = set()

    @contextmanager
    def surviving(self, log: str) -> Iterator[None]:
        """Catch and record any exception from the job's work on this log. A success ends the log's outage."""
        try:
            yield
        except Exception as error:
            self._metrics.job_failures.labels(self._job).inc()
            if log not in self._failing:
                log_failure(error, log=log, chore=self._job)  # `chore` is the released name of this log field.
            self._failing.add(log)
        else:
            self._failing.discard(log)


@asynccontextmanager
async def running_jobs(host: Host) -> AsyncIterator[None]:
    """Run every job in the background for the duration of the block."""
    workers = Workers("job", len(JOBS))
    tasks = [asyncio.create_task(_repeat(host, workers, name, job)) for name, job in JOBS.items()]
    try:
        yield
    finally:
        host.stopping.set()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        workers.close()


async def _repeat(host: Host, workers: Workers, job_name: str, job: Job) -> None:
    outages = Outages(host, job_name)
    while True:
        names = list(host.logs)
        with suppress(TallystickError):
            names = await workers.run(host.names)
        for name in names:
            with outages.surviving(name):
                await workers.run(partial(_run, host, job, name))
        await asyncio.sleep(job.interval)


def _run(host: Host, job: Job, name: str) -> None:
    job.run(host, host.logs.get(name) or host.open(name))

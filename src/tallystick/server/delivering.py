"""Running a `Sender` for each stream of each log, and waking it when it has new entries.

A log without streams costs nothing here, since its cached settings show that. One query tells which others changed.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

from tallystick.errors import TallystickError
from tallystick.http.observing import log_event, log_failure
from tallystick.http.workers import Workers
from tallystick.log.state.settings import Stream
from tallystick.model.times import now
from tallystick.server.hosting import Host, Hosted
from tallystick.server.jobs import Outages
from tallystick.streams.connection import Undelivered
from tallystick.streams.destinations.base import Taken
from tallystick.streams.sender import Cursors, Sender

LOOK_SECONDS, LOOK_SECONDS_FOR_EACH_LOG = 0.2, 0.0006  # An idle server with many logs must stay idle.
GRACE_SECONDS = 2.0  # For a call that is under way when its stream changes or the server stops.


@asynccontextmanager
async def delivering(host: Host) -> AsyncIterator[None]:
    """Deliver every stream for the duration of the block."""
    deliveries = _Deliveries(host)
    task = asyncio.create_task(deliveries.supervise())
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
        await deliveries.close()


class _Running:
    """One stream's sender and task, with its metrics and its lines in the server's log."""

    def __init__(self, owner: "_Deliveries", hosted: Hosted, name: str, stream: Stream, cursors: Cursors) -> None:
        self._metrics, self._labels = owner.host.metrics, (hosted.name, name)
        counters = self._metrics.stream_entries, self._metrics.stream_rejected, self._metrics.stream_failures
        self._all_metrics = self._metrics.stream_lag, self._metrics.stream_up, *counters
        self._since: int | None = None
        self._trouble: str | None = None
        self.size: int | None = None  # Of the log or the group, when it was last looked at.
        networks = owner.host.config.stream_networks
        self.sender = Sender(
            hosted.handle, name, stream, readers=owner.readers, cursors=cursors, networks=networks, observer=self
        )

    def start(self, previous: "_Running | None") -> None:
        for metric in self._all_metrics:
            metric.labels(*self._labels)
        self._metrics.stream_lag.labels(*self._labels).set_function(self._lag)
        self.task = asyncio.create_task(self._run(previous))

    def end(self) -> None:
        self.sender.end()
        asyncio.get_running_loop().call_later(GRACE_SECONDS, self.task.cancel)

    def remove_metrics(self) -> None:
        for metric in self._all_metrics:
            metric.remove(*self._labels)

    def waiting(self, since: int | None, state: str) -> None:
        self._since = since
        self._metrics.stream_up.labels(*self._labels).set(state == "active")

    def delivered(self, taken: Taken) -> None:
        log, stream = self._labels
        self._metrics.stream_entries.labels(log, stream).inc(taken.records)
        if taken.rejected:
            self._metrics.stream_rejected.labels(log, stream).inc(taken.rejected)
            log_event("entries rejected", logging.WARNING, log=log, stream=stream, entries=taken.rejected)
        self._trouble = None

    def failed(self, error: Exception) -> None:
        log, stream = self._labels
        self._metrics.stream_failures.labels(log, stream).inc()
        self._metrics.stream_up.labels(log, stream).set(0)
        if str(error) != self._trouble:  # An outage is logged once for each cause.
            if isinstance(error, Undelivered):
                log_event("not delivered", logging.WARNING, log=log, stream=stream, detail=str(error))
            else:
                log_failure(error, log=log, stream=stream)
        self._trouble = str(error)

    async def _run(self, previous: "_Running | None") -> None:
        if previous:
            await asyncio.wait([previous.task])
            del previous  # Otherwise each sender would keep all its predecessors in memory.
        await self.sender.run()

    def _lag(self) -> float:
        return 0 if self._since is None else max(now() - self._since, 0) / 1000


class _Deliveries:
    """The running streams of all logs."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self.readers, self._writers = Workers("stream-read", 2), Workers("stream-cursor", 4)
        self._running: dict[str, dict[str, _Running]] = {}
        self._tasks: set[asyncio.Task[None]] = set()  # These include the ones that are ending.
        self._cursors: dict[str, Cursors] = {}
        self._stamps: dict[str, bytes | None] = {}

    async def supervise(self) -> None:
        outages = Outages(self.host, "streams")
        while True:
            began = time.monotonic()
            logs = [one for one in self.host.logs.values() if one.settings.streams or one.name in self._running]
            stamps = None
            with suppress(TallystickError):  # Other jobs report an outage of the database.
                stamps = await self.host.lookups.run(self.host.head_macs) if logs else {}
            for hosted in logs:
                if stamps is not None and self._stamps.get(hosted.name, b"") != stamps.get(hosted.name):
                    with outages.surviving(hosted.name):
                        self._update(hosted, await self.host.lookups.run(partial(_look, hosted)))
                        self._stamps[hosted.name] = stamps.get(hosted.name)
                for running in self._running.get(hosted.name, {}).values():
                    running.sender.note_faults(hosted.failures)
            # With very many busy streams, looking must not take most of the time.
            share = min(2 * (time.monotonic() - began), 5)
            await asyncio.sleep(max(LOOK_SECONDS, LOOK_SECONDS_FOR_EACH_LOG * len(self.host.logs), share))

    async def close(self) -> None:
        for streams in self._running.values():
            for running in streams.values():
                running.end()
        if self._tasks:
            await asyncio.wait(self._tasks)
        self.readers.close()
        self._writers.close()

    def _update(self, hosted: Hosted, streams: dict[str, tuple[Stream, int]]) -> None:
        known = self._running.setdefault(hosted.name, {})
        cursors = self._cursors.setdefault(hosted.name, Cursors(hosted.handle, self._writers))
        for name in known.keys() - streams.keys():
            gone = known.pop(name)
            gone.task.cancel()
            gone.remove_metrics()
        for name, (stream, size) in streams.items():
            previous = running = known.get(name)
            if running is None or running.sender.stream != stream:
                running = known[name] = _Running(self, hosted, name, stream, cursors)
                if previous:
                    previous.end()
                running.start(previous)
                self._tasks.add(running.task)
                running.task.add_done_callback(self._tasks.discard)
            if size != running.size:
                running.size = size
                running.sender.wake()
        if not known:
            del self._running[hosted.name]


def _look(hosted: Hosted) -> dict[str, tuple[Stream, int]]:
    """Return each stream, with the size of its group or of the log."""
    streams = hosted.refresh().streams
    with hosted.store.reading() as view:

        def size(group: str | None) -> int:
            return view.end() if group is None else tenant.size if (tenant := view.tenant(group)) else 0

        return {name: (stream, size(stream.group)) for name, stream in streams.items()}

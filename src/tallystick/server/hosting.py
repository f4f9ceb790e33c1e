"""The logs that a server keeps open, and the thread pools that work on them."""

import threading
from collections.abc import Awaitable, Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import msgspec
from starlette.types import Scope

from tallystick.errors import NotAuthenticated, StorageError, TallystickError
from tallystick.evidence.entries import Leaf
from tallystick.http.guard import client_left
from tallystick.http.problems import Problem
from tallystick.http.workers import Slots, Workers
from tallystick.log.admin.credentials import token_hash
from tallystick.log.admin.reads import Read
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.commit.sequencer import Append
from tallystick.log.commit.system_events import own_event
from tallystick.log.folder import Location, connect, log_names, open_log
from tallystick.log.state.grants import Grant
from tallystick.log.state.head import check_size
from tallystick.log.state.settings import Credential, Settings, read_settings
from tallystick.model.times import now
from tallystick.server.commit_worker import CommitWorker
from tallystick.server.limits import Limits
from tallystick.server.metrics import Metrics
from tallystick.server.posted import Sent, commit_posted
from tallystick.server.queue import AppendQueue, has_failed
from tallystick.server.reads import RecentReads
from tallystick.server.streaming import Download
from tallystick.server.throttle import Throttle
from tallystick.server.waiting import Waiter, Watcher
from tallystick.store.protocol import Snapshot

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Config:
    """The options with which a server is started."""

    location: Location
    home: str = "default"  # The log whose admins may list and create the others.
    base_url: str | None = None
    embed_origins: tuple[str, ...] = ()
    tiles: bool = False
    witness_interval: float | None = None  # Seconds for each call to a witness.
    stream_networks: tuple[str, ...] = ()  # Those that streams added through the API may reach, beside public ones.
    limits: Limits = field(default_factory=Limits)


class Hosted:
    """One open log of a server. Its coroutines run all blocking work in the host's thread pools.

    It has no connection, descriptor or thread of its own, so a server keeps every log open.
    """

    def __init__(self, host: "Host", name: str, *, create: bool, origin: str | None) -> None:
        self.name, self._host = name, host
        self.handle = open_log(
            host.config.location, name, create=create, origin=origin, timeout=host.limits.lock_seconds
        )
        self.store, self.keys = self.handle.store, self.handle.keys
        # This cache may be stale. Use it to find a credential, and `check` to learn whether that is still valid.
        self.settings = Settings()
        self._cached_at: tuple[bytes, Settings] | None = None  # The head's MAC at the last refresh, and its result.
        self.failures = 0  # How many faults the server's own verification has found.
        self.checked: int | None = None  # When that verification last finished a round.
        self.disagreeing: set[str] = set()  # The keys of the witnesses that hold another history, or a longer one.
        self._reads = RecentReads()
        takes_another = partial(host.worker.takes_another, name)
        self.queue = AppendQueue(self._commit, takes_another, host.metrics, host.limits.queued_events)

    def refresh(self) -> Settings:
        """Read the settings again, cache them and return them. This blocks.

        Raise RolledBack if the database is behind the high-water mark. Such a database may come from a backup, with
        revoked credentials and erased values in it, so it must not be served.
        """
        try:
            with self.store.reading() as view:
                check_size(view, self.keys)
                mac, settings = view.head()[1], read_settings(view, self.keys)
        except TallystickError:
            self._cached_at = None
            raise
        self._cached_at, self.settings = (mac, settings), settings
        return settings

    def is_fresh(self, stamp: bytes | None) -> bool:
        """Return whether `settings` are those of the log at this value of `Host.stamps`."""
        cached = self._cached_at
        return cached is not None and cached[0] == stamp and cached[1] is self.settings

    async def check(self, grant: Grant) -> Settings:
        """Check that the grant is valid at this moment, and return the current settings."""
        secret = self.keys.pair.secret
        settings = await self._host.lookups.run(self.refresh)
        if self.keys.pair.secret != secret:
            raise NotAuthenticated("the log's secret was replaced, which ended all credentials and links", "revoked")
        grant.check(settings, self.keys)
        return settings

    async def look_up(self, work: Callable[[Snapshot], T], *, signs: bool = False) -> T:
        """Run a very quick read on a snapshot, in the pool that authentication also uses. `signs` is as in `search`."""
        return await self._host.lookups.run(partial(self._read, work, signs=signs))

    async def read_for_large_write(self, work: Callable[[Snapshot], T]) -> T:
        """Run a read that belongs to a large write, where it neither delays authentication nor waits for a search."""
        return await self._host.large_writes.run(partial(self._read, work))

    async def search(self, grant: Grant, work: Callable[[Snapshot], T], *, signs: bool = False) -> T:
        """Run a read that may be slow, within the limits on concurrent searches.

        It ends when its client leaves. `work` itself should give up after `Limits.search_seconds`. If it `signs`,
        it gets the snapshot's first read, as `open_for_signing` needs.
        """
        left = client_left.get()

        def if_still_allowed(view: Snapshot) -> T:
            # The grant may have ended while the request's body arrived, or while the search waited for a slot.
            if not signs:
                grant.check(read_settings(view, self.keys), self.keys)
            with _until(left, view):
                result = work(view)
                if signs:
                    grant.check(read_settings(view, self.keys), self.keys)
                return result

        async with self._host.search_slots.take((self.name, grant.group)):
            return await self._host.searches.run(partial(self._read, if_still_allowed, signs=signs))

    async def wait(self, grant: Grant, is_due: Callable[[Snapshot], bool], seconds: float) -> None:
        """Wait until the quick test `is_due` passes, or time is up. Raise if the grant ends or the client leaves."""

        def is_over(view: Snapshot) -> bool:
            grant.check(read_settings(view, self.keys), self.keys)
            return is_due(view)

        left, life = client_left.get(), seconds if grant.expires is None else (grant.expires - now()) / 1000
        async with self._host.wait_slots.take((self.name, grant.group)):
            waiter = Waiter(self.name, self.store, is_over, left)
            await self._host.watcher.wait(waiter, min(seconds, life, self._host.limits.wait_seconds))
        if left and left.is_set():
            raise _disconnected()
        await self.check(grant)

    async def change(self, work: Callable[[], T]) -> T:
        """Run a write other than an append."""
        try:
            return await self._host.changes.run(work)
        except StorageError:
            self._host.write_failed = True
            raise

    def append(self, events: Sent, conditions: WriteConditions) -> Awaitable[list[Leaf]]:
        return self.queue.append(events, conditions)

    async def record_read(self, grant: Grant, read: Read, target: str | None = None, **fields: str | None) -> None:
        """Record a read, if the log records reads. Await this after `check`, and before anything is answered."""
        if not self.settings.record_reads:
            self._reads.clear()
            return
        event = own_event(read, "r", by=grant.name, target=target, via=grant.via, **fields)
        what = self.keys.keyed_hash(b"read", msgspec.json.encode([grant, event]))
        await self._reads.record(read, what, lambda: self.append([event], WriteConditions(grant=grant)))

    def export(
        self, grant: Grant, lines: Callable[[Snapshot], Iterable[bytes]], *, form: str, group: str | None, name: str
    ) -> Download:
        """Return a response that records the export in the log, and then streams it from one snapshot.

        The file is called `name.form`. The grant is checked again between chunks, so revoking it ends the download.
        """
        left = client_left.get()

        def produce() -> Generator[bytes, None, None]:
            with self.store.reading() as view, _until(left, view):
                yield from lines(view)

        async def record() -> None:
            event = own_event("export", "r", by=grant.name, via=grant.via, group=group, format=form)
            await self.append([event], WriteConditions(grant=grant))

        return Download(
            produce(),
            filename=f"{name}.{form}",
            workers=self._host.exports,
            slot=self._host.export_slots.take((self.name, grant.group)),
            before=record,
            between=partial(self.check, grant),
            stall_seconds=self._host.limits.stall_seconds,
        )

    async def _commit(self, batch: list[Append]) -> None:
        try:
            if not await self._host.worker.commit(self.name, self.keys, batch):
                await self._host.commits.run(partial(commit_posted, self.handle, batch))
        finally:
            if has_failed(batch):
                self._host.write_failed = True

    def _read(self, work: Callable[[Snapshot], T], *, signs: bool = False) -> T:
        with self.store.reading() as view:
            # An old copy may have taken the database's place since the request's grant was checked. Work that signs
            # checks that for itself.
            if not signs:
                check_size(view, self.keys)
            return work(view)


@contextmanager
def _until(left: threading.Event | None, view: Snapshot) -> Iterator[None]:
    """End the block's reads once the client has left, which is no failure of the server's."""
    if left:
        view.give_up_when(left.is_set)
    try:
        yield
    except StorageError:
        if left and left.is_set():
            raise _disconnected() from None
        raise


def _disconnected() -> Problem:
    return Problem(400, "disconnected", "the client left before it was answered")


class Host:
    """The state that all of a server's requests share: its open logs, thread pools, limits and metrics."""

    def __init__(self, config: Config) -> None:
        self.config, self.limits = config, config.limits
        self._database = connect(config.location.folder, config.location.database, self.limits.lock_seconds)
        self.metrics, self.throttle = Metrics(), Throttle(config.limits)
        self.lookups, self.searches = Workers("lookup", 4), Workers("search", 8)
        self.commits, self.changes = Workers("commit", 16), Workers("change", 4)
        self.large_writes, self.exports = Workers("large-write", 2), Workers("export", self.limits.exports)
        self.worker = CommitWorker(config.location, self.limits.lock_seconds)
        self.search_slots = Slots("searches", self.limits.searches, self.limits.searches_per_group, at_once=4)
        self.export_slots = Slots("exports", self.limits.exports, self.limits.exports_per_group)
        self.wait_slots = Slots("waiting requests", self.limits.waits, self.limits.waits_per_group)
        self.watcher = Watcher(self._database.head_macs, self.lookups)
        self.erasure_slots = Slots("erasures", 1024, 16, at_once=1)  # An owner is one idempotency key.
        self.test_slots = Slots("tests of streams", 32, 4)
        # This dict is replaced and never changed in place, so any thread may iterate over it without a lock.
        self.logs: dict[str, Hosted] = {}
        self._opening = threading.Lock()
        self.write_failed = False  # Whether a write to any log has failed in storage since `health` last tried one.
        self.stopping = threading.Event()  # Tells long background work to end.

    def open(self, name: str, *, create: bool = False, origin: str | None = None) -> Hosted:
        if name not in self.logs:
            with self._opening:
                if name not in self.logs:
                    self.logs = self.logs | {name: Hosted(self, name, create=create, origin=origin)}
        return self.logs[name]

    def names(self) -> list[str]:
        return log_names(self.config.location)

    def stamps(self) -> dict[str, bytes | None]:
        """Return each log's name, with a value that changes when its entries or settings do. This is one query."""
        names, macs = self.names(), self._database.head_macs()
        return {name: macs.get(name) for name in names}

    def head_macs(self) -> dict[str, bytes]:
        """Return the values of `stamps` without listing the data folder, for work that asks several times a second."""
        return self._database.head_macs()

    async def named(self, name: str) -> Hosted | None:
        """Return the log of that name, or None. A log that was created since the server started is opened."""
        return self.logs.get(name) or await self.lookups.run(lambda: self.open(name) if name in self.names() else None)

    async def find(self, pick: Callable[[Hosted], T | None], name: str | None = None) -> tuple[Hosted, T] | None:
        """Return the first log in whose `settings` `pick` finds something, and what it found.

        With `name`, only that log is tried. The cached settings are tried first, and on a miss those of the logs that
        have changed are read again.
        """
        for hosted in self.logs.values():
            if name in (None, hosted.name) and (found := pick(hosted)) is not None:
                return hosted, found
        return await self.lookups.run(partial(self._find_afresh, pick, name))

    async def find_token(self, token: str, name: str | None, scope: Scope) -> tuple[Hosted, Credential] | None:
        """Return the credential with this bearer token, and its log, as `find` does. It may since have been revoked."""

        def pick(hosted: Hosted) -> Credential | None:
            return hosted.settings.by_token_hash.get(token_hash(hosted.keys, token))

        found = await self.find(pick, name)
        if found and found[1].adopted:
            self.throttle.admit_weak(scope, found[1].id)
            # The cached settings may be stale: the same key may have been revoked, and adopted as another credential.
            await self.lookups.run(found[0].refresh)
            if (found := await self.find(pick, name)) and found[1].adopted:
                self.throttle.admit_weak(scope, found[1].id)
        return found

    def close(self) -> None:
        for workers in (self.lookups, self.searches, self.commits, self.changes, self.large_writes, self.exports):
            workers.close()
        self.worker.close()
        for hosted in self.logs.values():
            hosted.store.close()
        self._database.close()

    def _find_afresh(self, pick: Callable[[Hosted], T | None], only: str | None) -> tuple[Hosted, T] | None:
        failure = None
        for name, stamp in self.stamps().items():
            if only in (None, name):
                try:
                    hosted = self.open(name)
                    if not hosted.is_fresh(stamp):
                        hosted.refresh()
                except TallystickError as error:  # One damaged log must not shut out the users of the others.
                    failure = error
                    continue
                if (found := pick(hosted)) is not None:
                    return hosted, found
        if failure:
            raise failure
        return None

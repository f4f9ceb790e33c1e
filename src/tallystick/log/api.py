"""`Log`, the public Python interface to a log.

`Log` checks its arguments and calls the sub-packages. It does not cover all that they do. The server never uses it, and
works on a `Handle` (see `state.handle`) instead. So do the commands that manage credentials, holds, keys, witnesses,
retention and restores.
"""

import logging
import os
import threading
import time
import weakref
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import IO, Any, Literal, Self

import msgspec

from tallystick.errors import (
    DatabaseDamaged,
    InputError,
    StorageError,
    VerificationError,
    check_export_file,
    quoted,
    require_text,
)
from tallystick.evidence.cosignatures import parse_witness_keys
from tallystick.evidence.documents import format_line
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.results import to_event, to_receipt
from tallystick.evidence.verify import Report, TrustedCheckpoint, parse_trusted
from tallystick.forks import renew_after_fork
from tallystick.log.admin.witnesses import current_note
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.commit.imports import Source, import_source
from tallystick.log.commit.long_imports import import_in_turns
from tallystick.log.commit.sequencer import Sequencer
from tallystick.log.commit.writer import extending
from tallystick.log.erasure.erase import Eraser, finish_erasures
from tallystick.log.erasure.forget import Forgetter
from tallystick.log.erasure.person import Person
from tallystick.log.erasure.plan import Plans
from tallystick.log.erasure.selectors import choose_selector
from tallystick.log.folder import DEFAULT_TIMEOUT, Location, open_log
from tallystick.log.proofs.audit import verify_live
from tallystick.log.proofs.export import export_lines
from tallystick.log.proofs.prove import find_entry, prove_entries
from tallystick.log.search.feed import read_feed
from tallystick.log.search.planner import plan
from tallystick.log.state.clock import clock_warning
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_head
from tallystick.model.events import flatten
from tallystick.model.recorder import check_one_kind_of_key
from tallystick.model.results import START, Erasure, Event, Feed, Forgetting, Imported, Page, Receipt
from tallystick.model.times import CLOCK_TOLERANCE, now, parse_period
from tallystick.parallel import check_jobs
from tallystick.store.protocol import Store

_POLL_SECONDS = 0.1


class Log:
    """An audit log in a data folder. Threads may share one `Log`, and a forked process may go on using it.

    `name` chooses among the folder's logs. A log that does not exist is created, unless `create` is False, which raises
    StorageError instead. `origin` is the name under which a new log signs; if it is given for an existing log, it must
    match. A write waits up to `timeout` seconds for other writers.

    With `database`, a postgresql:// URL, the entries are kept there, while the keys and the record that guards against
    a rollback stay in the folder. For an existing log, `private_key`, the text or the path of a key file, takes the
    place of the folder's key.

    Close the log with `close` or a `with` block. Its methods raise InputError for an unacceptable argument,
    StorageError if the folder or database cannot be used, and VerificationError if they meet tampering.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        database: str | None = None,
        name: str = "default",
        create: bool = True,
        origin: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        private_key: str | None = None,
    ) -> None:
        # An empty path, as from an unset variable, must not create a log in the current directory.
        require_text("the folder's path", os.fsencode(folder).decode(errors="replace"))
        private_keys = {} if private_key is None else {name: require_text("the private key", private_key)}
        self._handle = open_log(
            Location(Path(folder), database, private_keys),
            name,
            create=create,
            origin=origin,
            timeout=_seconds("timeout", timeout),
        )
        self._store, self._keys = self._handle.store, self._handle.keys
        self._renew()
        renew_after_fork(self)
        self._close = weakref.finalize(self, _close, self._store)
        _purge_if_possible(self._store)
        self._check_erasures()

    def _renew(self) -> None:
        """Start with no appends waiting. In a forked child, those that were waiting are the parent's to commit."""
        self._sequencer = Sequencer(self._handle)

    def close(self) -> None:
        """Close the database, after a last attempt to finish pending erasures. Closing twice is harmless."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def public_key(self) -> str:
        """The log's current public key, as the one line of text that a verifier needs.

        After a key rotation, an earlier key of the log still verifies later evidence.
        """
        with suppress(StorageError), self._store.reading() as view:
            self._keys.follow(view)
        return str(self._keys.signing.public)

    def append(self, event: Mapping[str, object], *, idempotency_key: str | None = None) -> Receipt:
        """Record one event, and return its receipt once the event is durable.

        An event is a mapping of attributes, nested (`{"actor": {"id": "u-17"}}`) or dotted (`{"actor.id": "u-17"}`).
        Only `action` is required. Values are text, and None means absent. A number, bool, UUID, date, time or datetime
        is stored as text; see docs/python.md. A datetime for `created` needs a time zone.

        A retry with the same `idempotency_key` records nothing and returns the first receipt. The same key with other
        content raises IdempotencyConflict. A key has up to 1,024 characters and never expires. It should contain no
        personal data, since a keyed hash of it is kept for good.
        """
        return self._append([flatten(event)], idempotency_key)[0]

    def append_many(
        self,
        events: Iterable[Mapping[str, object]],
        *,
        idempotency_key: str | None = None,
        idempotent_by: str | None = None,
    ) -> list[Receipt]:
        """Record all of the events or none, and return their receipts in order once they are durable.

        Events are as for `append`, and `idempotency_key` covers the whole call. All the events are kept in memory, so
        use `import_files`, which streams, for a large file.

        `idempotent_by` instead names an attribute that has each event's own key. An event that was recorded under its
        key before, in whatever list, is not recorded again and gets its first receipt.
        """
        check_one_kind_of_key(idempotency_key, idempotent_by)
        flat = []
        for position, event in enumerate(events):
            try:
                flat.append(flatten(event))
            except InputError as error:
                raise InputError(f"event {position}: {error}") from None
        return self._append(flat, idempotency_key, idempotent_by)

    def import_files(
        self, files: Iterable[Source], *, again: bool = False, jobs: int = 1, atomic: bool = True
    ) -> list[Imported]:
        """Record all the events of these `EventFile`s or none, and return an `Imported` for each file.

        A file that is already in the log is skipped. A file that matches an earlier import from which values were since
        erased raises InputError, because it could bring them back. `again` imports the file in both cases.

        With `jobs` above 1, that many helper processes, up to 64, share the hashing of a large file. Other writers wait
        until the import ends.

        With `atomic=False` they do not: the files are checked first, and then committed in short turns. If that is
        interrupted, the same call records the rest, and raises InputError if a file has changed.
        """
        check_jobs(jobs)
        self._check_clock()
        if not atomic:
            return import_in_turns(self._handle, files, again=again, jobs=jobs)
        with extending(self._handle) as writer:
            writer.transaction.allow_pauses()
            return [import_source(writer, file, again=again, jobs=jobs) for file in files]

    def get(self, event_id: str) -> Event:
        """Return the event with this id, or raise NotFound. It also finds dropped events, erasures and key entries."""
        with self._store.reading() as view:
            return to_event(find_entry(view, event_id))

    def search(self, query: str = "", *, group: str | None = None, limit: int = 50, cursor: str | None = None) -> Page:
        """Return one page of the events that match the query, newest first.

        The query language is that of `tallystick search`, as in `"actor.id:u-17 action:user.*"`. The empty query
        matches every event. Dropped events, erasures and key entries are listed only for a `kind:` or `id:` term. With
        `group`, only that group's events match, whatever the query says.

        A page has up to `limit` events, from 1 to 10,000, and fewer if they are very large. To get the next page,
        repeat the call with the page's `cursor`, which is None on the last page. Events that were recorded after the
        first page do not appear.
        """
        with self._store.reading() as view:
            entries, cursor = plan(view, self._keys, query, group).page(limit, cursor)
        return Page(events=tuple(map(to_event, entries)), cursor=cursor)

    def scan(self, query: str = "", *, group: str | None = None) -> Iterator[Event]:
        """Yield every event that `search` would match, newest first, from one snapshot of the log.

        Exhaust or close the iterator: while it is open, an erasure cannot remove its last copies from the disk.
        """
        with self._store.reading() as view:
            yield from map(to_event, plan(view, self._keys, query, group).entries())

    def count(self, query: str = "", *, group: str | None = None) -> int:
        """Return the number of events that `search` would match."""
        with self._store.reading() as view:
            return plan(view, self._keys, query, group).count()

    def feed(self, *, after: int = START, group: str | None = None, limit: int = 1000, wait: float = 0) -> Feed:
        """Return the entries that follow the index `after`, in the log's order, erasures and key entries included.

        To go on, repeat the call with the result's `after`. A page has up to `limit` entries, from 1 to 10,000, and
        fewer if they are very large. If there are none, wait up to `wait` seconds for one. A `group` that the log does
        not know has no entries yet. See docs/feed.md.
        """
        deadline = time.monotonic() + _seconds("wait", wait)
        only = None if group is None else require_text("the group", group)
        while True:
            with self._store.reading() as view:
                feed = read_feed(view, self._keys, after, group=only, limit=limit)
            if feed.events or (left := deadline - time.monotonic()) <= 0:
                return feed
            time.sleep(min(left, _POLL_SECONDS))

    def erase(
        self,
        *,
        actor: str | None = None,
        target: str | None = None,
        containing: str | None = None,
        event: str | None = None,
        before: str | date | None = None,
        target_type: str | None = None,
        group: str | None = None,
        attributes: Collection[str] = (),
        in_keys: bool = False,
        reason: str,
        by: str = "application",
        skip_held: bool = False,
        dry_run: bool = False,
        wait: float = 10,
    ) -> Erasure:
        """Erase values for good, record that in the log, and return what was erased. Checkpoints stay valid.

        Give exactly one of these selectors:

        - `actor`, an id, erases `actor.*` and `source_ip` in that actor's events.
        - `target`, an id, erases `target.*` in the events about that target. `target_type` limits that to one type,
          and is required for a number that is the id of targets of several types.
        - `containing` erases every value that contains the text as a whole word, however that is escaped. It reads
          every entry. With `attributes`, `target_type` limits it to the events about targets of that type.
        - `event`, an id, drops that event's whole item.
        - `before` drops the whole item of each event whose `created`, or failing that arrival, is earlier. It is ISO
          8601 text, a date, or a datetime with a time zone.

        `group` limits the erasure to one group, and raises NotFound if the log has no such group. `attributes` names
        the attributes to erase in place of the selector's choice, where `NAME.*` stands for all below NAME; with
        `containing`, it limits where the text is looked for. `in_keys` goes only with `containing` and without
        `attributes`, and drops the whole item of each event that has the text in a key, as in `fields.KEY`.

        `reason` and `by` are recorded in the log, so they may not repeat the erased text, id or name. If a legal hold
        covers any match, InputError is raised and nothing is erased, unless `skip_held` is set, which erases the rest.
        `dry_run` changes nothing, and returns what would be erased, with the first few events as examples.

        If a reader still keeps old copies on disk after `wait` seconds, ErasurePending is raised. The erasure is
        recorded all the same: call `finish_erasures` until it returns True. The same goes for an erasure of over 250
        events whose storage fails partway, since that commits in turns; see docs/forgetting.md.
        """
        wait = _seconds("wait", wait)
        selector = choose_selector(
            actor=actor,
            target=target,
            containing=containing,
            event=event,
            before=before,
            target_type=target_type,
            attributes=attributes,
            in_keys=in_keys,
        )
        eraser = Eraser(self._handle, selector, group=group, reason=reason, by=by, skip_held=skip_held)
        self._check_clock()
        if not dry_run:
            return eraser.erase(wait=wait)
        with self._store.reading() as view:
            return eraser.preview(view)

    def forget(
        self,
        actor: str,
        *,
        as_target: Collection[str] = (),
        also: Collection[str] = (),
        group: str | None = None,
        reason: str,
        by: str = "application",
        skip_held: bool = False,
        dry_run: bool = False,
        wait: float = 10,
    ) -> Forgetting:
        """Erase for good what the log has of the person with this actor id, and end their links and sessions.

        Their details go from their own events, and from those whose target has this id and a type in `as_target`.
        Elsewhere a value goes only if it contains a distinctive identifier, such as their email or full name. `also`
        adds identifiers that the log cannot know. Whatever may be theirs and stays is listed in the result's `left`.

        This reads the whole log, or the whole `group`. The other arguments and the errors are those of `erase`. After
        a crash or ErasurePending, the same call finishes the work and returns the certificate.
        """
        wait = _seconds("wait", wait)
        person = Person(actor, as_target, also, group)
        forgetter = Forgetter(self._handle, person, reason=reason, by=by, skip_held=skip_held)
        self._check_clock()
        if dry_run:
            with self._store.reading() as view:
                return forgetter.preview(view)
        result = forgetter.forget(wait=wait)
        forgetter.finish()
        return result

    def finish_erasures(self, *, wait: float = 10) -> bool:
        """Finish a large erasure that was interrupted, and remove the copies of erased values that are still on disk.

        Return True once there are none, or False if another reader or writer is still in the way after `wait` seconds.
        If it has to leave some values, it raises once as `erase` does: InputError for a legal hold that was placed
        meanwhile, and VerificationError for damage.
        """
        return finish_erasures(self._handle, _seconds("wait", wait))

    def checkpoint(self) -> dict[str, Any]:
        """Return the latest signed checkpoint, as JSON-ready data.

        Keep it outside the log. Passed later as `since`, it shows that the entries which it covers were not changed.
        """
        with self._store.reading() as view:
            return open_head(view, self._keys).signed

    def checkpoint_note(self) -> str:
        """Return the latest checkpoint as the text of a C2SP signed note, which can also be passed as `since`."""
        with self._store.reading() as view:
            return str(current_note(view, self._keys))

    def prove(
        self, event_id: str, *, reveal: Collection[str] | None = None, since: TrustedCheckpoint | None = None
    ) -> dict[str, Any]:
        """Return a proof that the event is in the log, as JSON-ready data for `tallystick.verify`, or raise NotFound.

        The proof shows all the event's values, or only the attributes in `reveal`, where `NAME.*` stands for all below
        NAME. Naming an attribute that the event lacks raises InputError. With `since`, an earlier checkpoint or note,
        the proof also shows that the log extends it.
        """
        with self._store.reading() as view:
            entry = find_entry(view, event_id)
            [proof] = prove_entries(view, self._keys, [entry], reveal, parse_trusted(since))
        return msgspec.json.decode(format_line(proof), type=dict[str, Any])

    def export(
        self,
        file: IO[bytes],
        *,
        group: str | None = None,
        format: Literal["jsonl", "csv"] = "jsonl",
        since: TrustedCheckpoint | None = None,
        start: str | date | None = None,
        until: str | date | None = None,
    ) -> None:
        """Write the log, or one group's part of it, from one snapshot to a file that is open in binary mode.

        A "jsonl" export is evidence for `tallystick.verify`, and a group's export proves that none of the group's
        entries is missing. A "csv" export is for people, and proves nothing. An unknown `group` raises NotFound.

        With `since`, an earlier checkpoint or note, a group's export includes the consistency proof from it. A full
        export needs no such proof, and a CSV export refuses `since`.

        `start` and `until` limit it to what was received in that period, which does not include `until`. A "jsonl"
        export then proves that none of the period's entries is missing.
        """
        check_export_file(file)
        with self._store.reading() as view:
            for line in export_lines(view, self._keys, format, group, parse_trusted(since), parse_period(start, until)):
                file.write(line)

    def verify(
        self,
        *,
        key: str | None = None,
        since: TrustedCheckpoint | None = None,
        witnesses: Iterable[str] = (),
        jobs: int = 1,
    ) -> Report:
        """Check every entry, the tree, the settings and the indexes. Return a report, or raise VerificationError.

        `key` is the public key to trust. Without it, the log's own key is trusted. `since` is an earlier checkpoint or
        note that the log must extend. `witnesses` are the keys of the witnesses whose cosignature is required; if one
        has cosigned none of the entries, InputError is raised. With `jobs` above 1, that many helper processes, up to
        64, share the hashing of a large log.
        """
        check_jobs(jobs)
        public_key, earlier = None if key is None else PublicKey.parse(key), parse_trusted(since)
        required = parse_witness_keys(witnesses)
        try:
            with self._store.reading() as view:
                return verify_live(view, self._keys, public_key, earlier, required, jobs)
        except DatabaseDamaged as error:
            raise VerificationError(str(error)) from None

    def _append(self, events: list[dict[str, str]], key: str | None, by: str | None = None) -> list[Receipt]:
        leaves = self._sequencer.append(events, WriteConditions(key, idempotent_by=by))
        if leaves and leaves[0].received > now() + CLOCK_TOLERANCE:
            self._check_clock()
        return list(map(to_receipt, leaves))

    def _check_erasures(self) -> None:
        """Warn of an interrupted erasure. Finishing it takes long and cannot be undone, so opening a log does not."""
        progress = None
        with suppress(StorageError, VerificationError), self._store.reading() as view:
            progress = Plans(self._keys).unfinished(view)
        if progress and progress.is_abandoned:
            logging.getLogger("tallystick.erasure").warning(
                "Tallystick: an erasure was interrupted; run `tallystick erase --finish`, or Log.finish_erasures."
            )

    def _check_clock(self) -> None:
        """Warn once if the clock is behind the log. Call this with no lock held: a logging handler may write here."""
        if warning := clock_warning(self._handle):
            logging.getLogger("tallystick.clock").warning("Tallystick: %s.", warning)


def handle_of(log: Log) -> Handle:
    """Return the log's handle, for the commands that do what `Log` has no public method for."""
    return log._handle


def _seconds(name: str, seconds: float) -> float:
    """Check a number of seconds, and cap it at the longest wait that `threading` allows."""
    if not (isinstance(seconds, int | float) and seconds >= 0):
        raise InputError(f"{name} must be a number of seconds, not {quoted(seconds)}")
    return min(seconds, threading.TIMEOUT_MAX)


def _purge_if_possible(store: Store) -> None:
    with suppress(StorageError):  # The purge stays due, and `finish_erasures` reports the failure.
        store.purge(0)


def _close(store: Store) -> None:
    _purge_if_possible(store)
    store.close()

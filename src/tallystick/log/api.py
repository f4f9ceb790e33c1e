"""`Log`: the one class through which a program uses a log."""

import os
import threading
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
from tallystick.log.admin.witnesses import current_note
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.commit.imports import Source, import_source
from tallystick.log.commit.sequencer import Sequencer
from tallystick.log.commit.writer import extending
from tallystick.log.erasure.erase import Eraser
from tallystick.log.erasure.selectors import choose_selector
from tallystick.log.folder import DEFAULT_TIMEOUT, Location, open_log
from tallystick.log.proofs.audit import verify_live
from tallystick.log.proofs.export import export_lines
from tallystick.log.proofs.prove import find_entry, prove_entries
from tallystick.log.search.planner import plan
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_head
from tallystick.model.events import flatten
from tallystick.model.results import Erasure, Event, Imported, Page, Receipt
from tallystick.parallel import check_jobs
from tallystick.store.protocol import Store


class Log:
    """An audit log in a data folder. Threads may share one; each process opens its own.

    It is made if it does not exist, unless `create` is False. `origin` is the name under which a
    new log signs. A write waits up to `timeout` seconds for other writers. With `database`, a
    postgresql:// URL, the entries are kept there and only the keys in the folder. `private_key`, the
    text or the path of a key file, takes the place of the folder's.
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
        # An empty one, as from a setting that was never made, must not lead to a new log.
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
        self._sequencer = Sequencer(self._handle)
        self._close = weakref.finalize(self, _close, self._store)
        _purge_if_possible(self._store)

    def close(self) -> None:
        """Close the database. To do so again is harmless."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def public_key(self) -> str:
        """The one line that a verifier needs. After a rotation, an earlier one serves as well."""
        with suppress(StorageError), self._store.reading() as view:
            self._keys.follow(view)
        return str(self._keys.signing.public)

    def append(self, event: Mapping[str, object], *, idempotency_key: str | None = None) -> Receipt:
        """Record an event, durably.

        A retry with the same key returns the first receipt; other content raises IdempotencyConflict.
        """
        return self._append([flatten(event)], idempotency_key)[0]

    def append_many(
        self, events: Iterable[Mapping[str, object]], *, idempotency_key: str | None = None
    ) -> list[Receipt]:
        """Record all of the events or none. They are held in memory; `import_files` streams."""
        flat = []
        for position, event in enumerate(events):
            try:
                flat.append(flatten(event))
            except InputError as error:
                raise InputError(f"event {position}: {error}") from None
        return self._append(flat, idempotency_key)

    def import_files(self, files: Iterable[Source], *, again: bool = False, jobs: int = 1) -> list[Imported]:
        """Record all events of these `EventFile`s or none. One already in the log is skipped, unless `again`.

        With more than one of `jobs`, so many other processes share the hashing of a large file.
        """
        check_jobs(jobs)
        with extending(self._handle) as writer:
            return [import_source(writer, file, again=again, jobs=jobs) for file in files]

    def get(self, event_id: str) -> Event:
        """Return that event, or raise NotFound."""
        with self._store.reading() as view:
            return to_event(find_entry(view, event_id))

    def search(self, query: str = "", *, group: str | None = None, limit: int = 50, cursor: str | None = None) -> Page:
        """One page of matches, newest first. No query reaches beyond `group`."""
        with self._store.reading() as view:
            entries, cursor = plan(view, self._keys, query, group).page(limit, cursor)
        return Page(events=tuple(map(to_event, entries)), cursor=cursor)

    def scan(self, query: str = "", *, group: str | None = None) -> Iterator[Event]:
        """Every match, newest first, from one snapshot. Until it ends, it holds up `finish_erasures`."""
        with self._store.reading() as view:
            yield from map(to_event, plan(view, self._keys, query, group).entries())

    def count(self, query: str = "", *, group: str | None = None) -> int:
        """How many events match."""
        with self._store.reading() as view:
            return plan(view, self._keys, query, group).count()

    def erase(
        self,
        *,
        actor: str | None = None,
        target: str | None = None,
        containing: str | None = None,
        event: str | None = None,
        before: str | date | None = None,
        group: str | None = None,
        attributes: Collection[str] = (),
        in_keys: bool = False,
        reason: str,
        by: str = "application",
        skip_held: bool = False,
        dry_run: bool = False,
        wait: float = 10,
    ) -> Erasure:
        """Erase for good what exactly one of the first five arguments selects, and record that.

        Raises ErasurePending if a reader still keeps copies in the files after `wait` seconds.
        """
        wait = _seconds("wait", wait)
        selector = choose_selector(
            actor=actor,
            target=target,
            containing=containing,
            event=event,
            before=before,
            attributes=attributes,
            in_keys=in_keys,
        )
        eraser = Eraser(self._handle, selector, group=group, reason=reason, by=by, skip_held=skip_held)
        if not dry_run:
            return eraser.erase(wait=wait)
        with self._store.reading() as view:
            return eraser.preview(view)

    def finish_erasures(self, *, wait: float = 10) -> bool:
        """Remove copies that a reader or a crash kept in the files. True once there are none."""
        return self._store.purge(_seconds("wait", wait))

    def checkpoint(self) -> dict[str, Any]:
        """The latest signed checkpoint, as JSON-ready data. Keep it elsewhere, and pass it later as `since`."""
        with self._store.reading() as view:
            return open_head(view, self._keys).signed

    def checkpoint_note(self) -> str:
        """The same tree as a C2SP signed note, which also serves as `since`."""
        with self._store.reading() as view:
            return str(current_note(view, self._keys))

    def prove(
        self, event_id: str, *, reveal: Collection[str] | None = None, since: TrustedCheckpoint | None = None
    ) -> dict[str, Any]:
        """A proof of one event, as JSON-ready data, that shows all its values or only those in `reveal`."""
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
    ) -> None:
        """Write the log, or one group's part of it, from one snapshot.

        With `since`, a group's export also links to that earlier checkpoint. A full one needs no link.
        """
        check_export_file(file)
        with self._store.reading() as view:
            for line in export_lines(view, self._keys, format, group, parse_trusted(since)):
                file.write(line)

    def verify(
        self, *, key: str | None = None, since: TrustedCheckpoint | None = None, witnesses: Iterable[str] = ()
    ) -> Report:
        """Check every entry, the tree and the search indexes, or raise VerificationError.

        Without `key` this trusts the key in the data folder. `witnesses` are the keys of those whose
        cosignature is required.
        """
        public_key, earlier = None if key is None else PublicKey.parse(key), parse_trusted(since)
        required = parse_witness_keys(witnesses)
        try:
            with self._store.reading() as view:
                return verify_live(view, self._keys, public_key, earlier, required)
        except DatabaseDamaged as error:
            raise VerificationError(str(error)) from None

    def _append(self, events: list[dict[str, str]], key: str | None) -> list[Receipt]:
        return list(map(to_receipt, self._sequencer.append(events, WriteConditions(key))))


def handle_of(log: Log) -> Handle:
    """Return the log's handle, for the commands that do what `Log` has no public method for."""
    return log._handle


def _seconds(name: str, seconds: float) -> float:
    if not (isinstance(seconds, int | float) and seconds >= 0):
        raise InputError(f"{name} must be a number of seconds, not {quoted(seconds)}")
    return min(seconds, threading.TIMEOUT_MAX)


def _purge_if_possible(store: Store) -> None:
    with suppress(StorageError):  # It stays due, and `finish_erasures` reports that.
        store.purge(0)


def _close(store: Store) -> None:
    _purge_if_possible(store)
    store.close()

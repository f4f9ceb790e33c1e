"""A log's streams, and how far each has come.

A stream is in the settings, so a row added to the database can neither start nor redirect one. Its URL and token are
encrypted there. Its cursor moves without an entry, and so is a plain record: deleting that, altering it or putting an
old one back only makes the stream repeat entries.
"""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import msgspec
from msgspec.structs import replace
from nacl.exceptions import CryptoError
from nacl.secret import Aead

from tallystick.errors import IdempotencyConflict, InputError, NotFound, VerificationError, quoted
from tallystick.evidence.entries import Entry
from tallystick.log.commit.idempotency import UNCONDITIONAL, WriteConditions, checking_conditions
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.writer import Writer, extending
from tallystick.log.state.grants import check_short
from tallystick.log.state.handle import Handle
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.records import Records
from tallystick.log.state.settings import Settings, Stream, read_settings
from tallystick.model.events import AttributePatterns
from tallystick.store.protocol import Category, Filter, Snapshot, Span, Transaction

MAX_STREAMS = 1000
NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}"


class Target(msgspec.Struct, frozen=True, omit_defaults=True):
    """Where a stream goes, and what lets it in. A URL may hold a token too, so all of this is secret."""

    url: str
    token: str = ""
    token_header: str = ""
    region: str = ""
    is_made: bool = False  # The token was made here, and not given.

    def __repr__(self) -> str:
        return "<Target>"

    __rich_repr__ = None  # type: ignore[assignment]


class Cursor(msgspec.Struct, frozen=True, omit_defaults=True):
    """How far a stream has come, which server is sending, and how the last call went."""

    after: int  # The index of the last entry that the destination has acknowledged.
    offered: int  # The index of the last that it may have seen. This is stored before the call.
    sender: str = ""
    beat: int = 0  # The sender counts this up, to show that it is alive.
    delivered: int | None = None  # The time of the last acknowledgement.
    rejected: int = 0  # How many entries the destination has said that it discarded.
    failures: int = 0  # Since the last acknowledgement.
    error: str | None = None
    retry: int | None = None  # After an error, the time of the next call. None waits for a `resume`.


class Move(msgspec.Struct, frozen=True):
    """A change of a cursor. One that offers entries gives the size of the log when they were `read`."""

    stream: Stream
    before: Cursor
    after: Cursor
    read: int | None = None


def find_stream(settings: Settings, name: str) -> Stream:
    if name not in settings.streams:
        raise NotFound(f"the log has no stream {quoted(name)}")
    return settings.streams[name]


def target_of(keys: Keyring, stream: Stream) -> Target:
    try:
        return msgspec.json.decode(_box(keys).decrypt(stream.sealed, stream.id.encode()), type=Target)
    except CryptoError:
        raise VerificationError("a stream's URL and token were encrypted under another secret") from None


def cursor_of(view: Snapshot, keys: Keyring, stream: Stream) -> Cursor:
    with suppress(VerificationError):
        if cursor := _cursors(keys).get(view, stream.id):
            return cursor
    # The record is lost, so anything may have been sent.
    return Cursor(stream.after, view.end() - 1)


def add_stream(
    handle: Handle,
    name: str,
    wanted: Stream,
    target: Target,
    *,
    by: str,
    from_start: bool = False,
    replacing: bool = False,
    conditions: WriteConditions = UNCONDITIONAL,
) -> Stream:
    """Store a stream, and return it with its id, start and encrypted target filled in.

    With `replacing`, it takes over from the stream of that name, at its cursor, and is paused if that was. A retry with
    the same idempotency key returns the stream that the first attempt stored.
    """
    if not re.fullmatch(NAME, name):
        raise InputError(f"the stream's name {quoted(name)} must be 1 to 64 letters, digits and . _ -")
    check_short("the group", wanted.group)
    with extending(handle) as writer, checking_conditions(writer, [conditions]) as checker:
        old = writer.settings.streams.get(name)
        if earlier := checker.check(conditions):
            _check_is_retry(writer, earlier, name, ("add", "replace"))
            if old is None or _as_asked(old, target_of(writer.keys, old)) != _as_asked(wanted, target):
                raise IdempotencyConflict("this idempotency key was used for another stream, or a removed one")
            return old
        if replacing:
            old = find_stream(writer.settings, name)
            if from_start or (old.group, old.omit) != (wanted.group, wanted.omit):
                raise InputError("a replacement keeps the stream's position, group and omitted attributes")
            stream, cursor = replace(wanted, id=old.id, after=old.after, paused=old.paused), _afresh(writer, old)
        elif old:
            raise InputError(f"there is a stream '{name}' already")
        elif len(writer.settings.streams) >= MAX_STREAMS:
            raise InputError(f"a log has at most {MAX_STREAMS:,} streams")
        else:
            stream = replace(wanted, id=os.urandom(8).hex(), after=-1 if from_start else writer.size)
            cursor = Cursor(stream.after, stream.after)
        stream = _sealed(writer.keys, stream, target)
        _cursors(writer.keys).put(writer.transaction, stream.id, cursor)
        checker.record(conditions, Span(writer.size, 1))
        facts = {"name": name, "to": stream.to, "origin": stream.origin, "group": stream.group, "via": conditions.via}
        verb, crud = ("replace", "u") if replacing else ("add", "c")
        _put(writer, name, stream, own_event(f"stream.{verb}", crud, by=by, target=stream.id, **facts))
    return stream


def change_stream(
    handle: Handle, name: str, verb: str, *, by: str, conditions: WriteConditions = UNCONDITIONAL
) -> None:
    """Do what the verb says: "pause", "resume" or "remove". Resuming also ends the wait after a failure."""
    with extending(handle) as writer, checking_conditions(writer, [conditions]) as checker:
        if earlier := checker.check(conditions):
            _check_is_retry(writer, earlier, name, (verb,))
            return
        stream = find_stream(writer.settings, name)
        checker.record(conditions, Span(writer.size, 1))
        if verb == "remove":
            remove_stream(writer, name, by=by, via=conditions.via)
            return
        if verb == "resume":
            _cursors(writer.keys).put(writer.transaction, stream.id, _afresh(writer, stream))
        event = own_event(f"stream.{verb}", "u", by=by, target=stream.id, name=name, via=conditions.via)
        _put(writer, name, replace(stream, paused=verb == "pause"), event)


def remove_stream(writer: Writer, name: str, *, by: str, via: str | None = None, is_named: bool = True) -> None:
    """Remove a stream and its cursor. An erasure leaves the name out of the record, since it may be the group's id."""
    others = dict(writer.settings.streams)
    stream = others.pop(name)
    _cursors(writer.keys).delete(writer.transaction, stream.id)
    event = own_event("stream.remove", "d", by=by, target=stream.id, name=name if is_named else None, via=via)
    writer.change_settings(replace(writer.settings, streams=others), event)


def move_cursors(handle: Handle, moves: Iterable[Move]) -> list[bool]:
    """Make these moves in one commit, and return which were made.

    One is refused if its cursor has changed meanwhile. An offer is also refused if the stream has changed, or if
    something was erased after its entries were read. So every erasure either precedes the read or sees the offer.
    """
    with handle.store.writing() as transaction:
        streams = {stream.id: stream for stream in read_settings(transaction, handle.keys).streams.values()}
        return [_move(transaction, handle.keys, move, streams.get(move.stream.id)) for move in moves]


def under_new_secret(settings: Settings, old: Keyring, new: Keyring) -> dict[str, Stream]:
    """Return the streams encrypted under the new secret, and paused, since a thief may have added or changed any."""
    return {
        name: _sealed(new, replace(stream, paused=True), target_of(old, stream))
        for name, stream in settings.streams.items()
    }


def after_recovery(writer: Writer, settings: Settings) -> Settings:
    """Move every stream back that is past the end of a restored or repaired log, and return the settings to store.

    New entries take the positions of lost ones, and must not be passed over. Call this before adding any.
    """
    transaction, cursors, last = writer.transaction, _cursors(writer.keys), writer.size - 1
    streams = {name: replace(stream, after=min(stream.after, last)) for name, stream in settings.streams.items()}
    kept = {stream.id: _afresh(writer, stream) for stream in streams.values()}
    for stream_id in cursors.items(transaction):
        cursors.delete(transaction, stream_id)
    for stream_id, cursor in kept.items():
        # What was sent after a backup is not known.
        cursors.put(transaction, stream_id, replace(cursor, after=min(cursor.after, last), offered=last))
    return replace(settings, streams=streams)


def recipients(view: Snapshot, keys: Keyring) -> Callable[[Entry, tuple[str, ...] | None], list[str]]:
    """Return a function that names the streams which were sent these attributes of an entry, or any for None.

    It names each stream only once.
    """
    unnamed = {}
    for name, stream in read_settings(view, keys).streams.items():
        tenant = None if stream.group is None else view.tenant(stream.group)
        if tenant or stream.group is None:
            sent = range(stream.after + 1, cursor_of(view, keys, stream).offered + 1)
            unnamed[name] = sent, tenant and tenant.number, AttributePatterns(stream.omit)

    def of(entry: Entry, attributes: tuple[str, ...] | None) -> list[str]:
        names = [
            name
            for name, (sent, tenant, omitted) in unnamed.items()
            if entry.leaf.index in sent and tenant in (None, entry.leaf.tenant)
            if any(attribute not in omitted for attribute in attributes or entry.texts())
        ]
        for name in names:
            del unnamed[name]
        return names

    return of


def _move(transaction: Transaction, keys: Keyring, move: Move, stream: Stream | None) -> bool:
    if stream is None:
        return False
    stored = cursor_of(transaction, keys, stream)
    # `offered` is not compared, because that of a lost record grows with the log.
    if replace(stored, offered=move.before.offered) != move.before:
        return False
    if move.read is not None and (stream != move.stream or _is_erased_since(transaction, move.read)):
        return False
    _cursors(keys).put(transaction, stream.id, move.after)
    return True


def _is_erased_since(view: Snapshot, size: int) -> bool:
    if (end := view.end()) == size:
        return False
    # The order is by time. That of erasure entries never falls, even under a wrong clock.
    latest = next(view.find(Filter(end, categories=(Category.ERASURE,))), None)
    return latest is not None and latest.leaf.index >= size


def _afresh(writer: Writer, stream: Stream) -> Cursor:
    """Return the stream's cursor without a sender or a failure. Its new beat refuses any move that is under way."""
    cursor = cursor_of(writer.transaction, writer.keys, stream)
    return replace(cursor, sender="", beat=cursor.beat + 1, failures=0, error=None, retry=None)


def _as_asked(stream: Stream, target: Target) -> tuple[Stream, Target]:
    """Return them without what the log has filled in, so that two requests can be compared."""
    asked = replace(stream, id="", after=0, sealed=b"", paused=False, changed=0)
    return asked, replace(target, token="") if target.is_made else target


def _check_is_retry(writer: Writer, span: Span, name: str, verbs: Iterable[str]) -> None:
    texts = writer.transaction.entry(span.first).texts() if span.size == 1 else {}
    if texts.get("fields.name") != name or texts.get("action") not in [f"tallystick.stream.{verb}" for verb in verbs]:
        raise IdempotencyConflict("this idempotency key was used for something else")


def _put(writer: Writer, name: str, stream: Stream, event: dict[str, str]) -> None:
    streams = writer.settings.streams | {name: replace(stream, changed=writer.size)}
    writer.change_settings(replace(writer.settings, streams=streams), event)


def _sealed(keys: Keyring, stream: Stream, target: Target) -> Stream:
    return replace(stream, sealed=bytes(_box(keys).encrypt(msgspec.json.encode(target), stream.id.encode())))


def _box(keys: Keyring) -> Aead:
    return Aead(keys.keyed_hash(b"stream key", b"1") + keys.keyed_hash(b"stream key", b"2"))


def _cursors(keys: Keyring) -> Records[Cursor]:
    return Records(keys, "cursor", Cursor)

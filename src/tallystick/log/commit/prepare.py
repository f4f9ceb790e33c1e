"""The work on a new entry that does not depend on its place in the log: its id, salts, item hash and search terms.

It needs no lock, key or database, so it can run before the transaction or in a helper process.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count, islice, repeat

import msgspec

from tallystick.evidence.fastpath import HASHED_AT_ONCE, hash_items
from tallystick.log.search.index import searchable_terms, terms_of_one
from tallystick.model.batches import Batch, ColumnGroup, as_batch, chunks, for_each_event
from tallystick.model.times import CLOCK_MARK, now, parse_time, parse_times
from tallystick.store.rows import pack_all_texts

_SALT_BYTES = 16
_ID_TIME_BYTES, _ID_RANDOM_BYTES = 6, 10
_ID_COUNTER_BYTES = 6  # What a marked id has left after its time and the mark.


class Prepared(msgspec.Struct, array_like=True, gc=False):
    """An entry that is ready to be given its place in the log."""

    id: bytes
    item: bytes
    salts: bytes
    texts: str  # The attributes and their texts, packed as the store keeps them.
    terms: bytes
    created: int | None
    group: str | None


def prepare_events(events: Sequence[Mapping[str, str]]) -> list[Prepared]:
    return [_prepare_alone(events[0])] if len(events) == 1 else prepare_batch(as_batch(events))


def _prepare_alone(event: Mapping[str, str]) -> Prepared:
    """Do for one event what `prepare_batch` does, without the cost of arranging it in columns."""
    salts, created = os.urandom(_SALT_BYTES * len(event)), event.get("created")
    [item] = hash_items([tuple(event)], zip(salts.hex(" ", _SALT_BYTES).split(), event.values(), strict=True))
    new_id = now().to_bytes(_ID_TIME_BYTES) + os.urandom(_ID_RANDOM_BYTES)
    texts, time = msgspec.json.encode(dict(event)).decode(), parse_time(created) if created else None
    return Prepared(new_id, item, salts, texts, terms_of_one(event), time, event.get("group.id"))


def prepare_batch(batch: Batch) -> list[Prepared]:
    prepared = for_each_event(_prepare_group, batch)
    for new, new_id in zip(prepared, _new_ids(len(prepared)), strict=True):
        new.id = new_id
    return prepared


def _prepare_group(table: ColumnGroup) -> Iterator[Prepared]:
    """Prepare these events a column at a time, all but their ids."""
    named, width = dict(zip(table.names, table.columns, strict=True)), _SALT_BYTES * len(table.names)
    salts = os.urandom(width * len(table.places))
    shapes, values, items = table.by_event(tuple), chain.from_iterable(zip(*table.columns, strict=True)), []
    for run in chunks(salts, width * HASHED_AT_ONCE):
        salted = zip(run.hex(" ", _SALT_BYTES).split(" "), values, strict=False)
        items += hash_items(islice(shapes, HASHED_AT_ONCE), salted)
    created = parse_times(named["created"]) if "created" in named else repeat(None)
    texts, terms, groups = pack_all_texts(table), searchable_terms(table), named.get("group.id", repeat(None))
    return map(Prepared, repeat(b""), items, chunks(salts, width), texts, terms, created, groups)


def marked_ids(time: int) -> Iterator[bytes]:
    """Yield ids that give `time` as the true time of their entries. See `times.arrival_time`.

    One commit's ids all have the same time, and the mark leaves too few bytes for chance to keep millions apart. So
    they count up from a random number.
    """
    prefix = time.to_bytes(_ID_TIME_BYTES) + bytes.fromhex(CLOCK_MARK)
    for number in count(int.from_bytes(os.urandom(_ID_COUNTER_BYTES)) >> 1):
        yield prefix + number.to_bytes(_ID_COUNTER_BYTES)


def _new_ids(count: int) -> Iterator[bytes]:
    """Return new entry ids.

    Each begins with the time, and they are in order, so that the index of ids grows at its end and a commit
    changes few of its pages.
    """
    return map(
        now().to_bytes(_ID_TIME_BYTES).__add__, sorted(chunks(os.urandom(count * _ID_RANDOM_BYTES), _ID_RANDOM_BYTES))
    )

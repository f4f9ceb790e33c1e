"""All that can be done for a new entry before it has a place in the log, and so in any process."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, repeat

import msgspec

from tallystick.evidence.batches import Alike, Batch, as_batch, for_each_event, in_runs
from tallystick.evidence.items import hash_items
from tallystick.evidence.times import now, parse_times
from tallystick.log.filing import searchable_texts
from tallystick.store.rows import pack_all_texts

_SALT_BYTES = 16
_ID_TIME_BYTES, _ID_RANDOM_BYTES = 6, 10


class Prepared(msgspec.Struct, array_like=True, gc=False):
    id: bytes
    item: bytes
    salts: bytes
    texts: str  # As they are stored.
    terms: str
    created: int | None
    group: str | None


def prepare(events: Sequence[Mapping[str, str]]) -> list[Prepared]:
    return prepare_batch(as_batch(events))


def prepare_batch(batch: Batch) -> list[Prepared]:
    return for_each_event(_prepare_alike, batch)


def _prepare_alike(alike: Alike) -> Iterator[Prepared]:
    count, width, named = len(alike.places), len(alike.names), dict(zip(alike.names, alike.columns, strict=True))
    salts = os.urandom(count * width * _SALT_BYTES)
    texts = list(chain.from_iterable(zip(*alike.columns, strict=True)))
    return map(
        Prepared,
        _new_ids(count),
        hash_items([alike.names] * count, salts.hex(" ", _SALT_BYTES).split(" "), texts),
        in_runs(salts, width * _SALT_BYTES),
        pack_all_texts(alike),
        searchable_texts(alike),
        parse_times(named["created"]) if "created" in named else repeat(None),
        named.get("group.id") or repeat(None),
    )


def _new_ids(count: int) -> Iterator[bytes]:
    """Each begins with the time, so that the index of ids grows at its end, and a commit changes few of its pages."""
    return map(now().to_bytes(_ID_TIME_BYTES).__add__, in_runs(os.urandom(count * _ID_RANDOM_BYTES), _ID_RANDOM_BYTES))

"""All that can be done for a new entry before it has a place in the log, and so in any process."""

import io
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence

import msgspec

from tallystick.evidence.entries import hash_whole
from tallystick.evidence.times import parse_time
from tallystick.log.filing import searchable_text
from tallystick.parallel import spread
from tallystick.store.rows import pack_texts

_BATCH, _BATCH_CHARACTERS = 500, 1 << 20


class Prepared(msgspec.Struct, array_like=True, gc=False):
    id: bytes
    item: bytes
    salts: bytes
    texts: str  # As they are stored.
    terms: str
    created: int | None
    group: str | None


def prepare(texts: Mapping[str, str], randomness: Callable[[int], bytes] = os.urandom) -> Prepared:
    random = randomness(16 * len(texts) + 16)
    salts, created = random[16:], texts.get("created")
    return Prepared(
        random[:16],
        hash_whole(tuple(texts), salts.hex(" ", 16).split(), texts.values()),
        salts,
        pack_texts(texts),
        searchable_text(texts),
        None if created is None else parse_time(created),
        texts.get("group.id"),
    )


def prepare_all(events: Iterable[dict[str, str]], jobs: int) -> Generator[list[Prepared], None, None]:
    return spread(prepare_batch, _batches(events), jobs)


def prepare_batch(events: Sequence[Mapping[str, str]]) -> list[Prepared]:
    randomness = io.BytesIO(os.urandom(16 * (len(events) + sum(map(len, events))))).read  # One system call for all.
    return [prepare(event, randomness) for event in events]


def _batches(events: Iterable[dict[str, str]]) -> Iterator[list[dict[str, str]]]:
    batch, characters = [], 0
    for event in events:
        batch.append(event)
        characters += 32 * len(event) + len("".join(event.values()))
        if len(batch) == _BATCH or characters > _BATCH_CHARACTERS:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch

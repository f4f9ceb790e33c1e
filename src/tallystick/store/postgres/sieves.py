"""The sieves, which spare a search for a rare word a look into the index of every segment.

A closed segment's sieve is a Bloom filter of its terms. It is stored in blocks of 1 KiB, and a term's bits all lie in
one block, so that a search reads one row for each segment. A segment that has no sieve is simply searched.

Making a sieve takes too long for an ordinary commit, so `build` does it afterwards. A sieve would confirm a guess at an
erased word, so an erasure deletes it, and the purge rewrites its table and builds it again.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from hashlib import blake2b
from itertools import chain, islice

from tallystick.model.batches import chunks
from tallystick.store.postgres import schema
from tallystick.store.postgres.segments import Segments, array
from tallystick.store.postgres.session import Session
from tallystick.store.postgres.terms import Options

# These three and `_place` define what is stored.
_BLOCK_BYTES = 1024
_ENTRIES_A_BLOCK = 256
_HASH = struct.Struct(">5H")

_MAX_PENDING = 300_000
_MAX_TERMS = 8  # A search consults the sieves for this many of its terms.
_TABLES_AT_ONCE = 8


def _blocks(size: int) -> int:
    return -(-size // _ENTRIES_A_BLOCK)


def _place(term: bytes) -> tuple[int, ...]:
    """Return five numbers. The first chooses the term's block, and each of the others one of its bits."""
    return _HASH.unpack(blake2b(term, digest_size=_HASH.size).digest())


def _probe(term: str, size: int) -> tuple[int, list[int]]:
    """Return the block and the bits that a sieve has set if its segment, of this size, has the term."""
    block, *places = _place(term.encode())
    return block % _blocks(size), [place % (8 * _BLOCK_BYTES) for place in places]


class Sieve:
    """The sieve of a segment of this size, while it is being made."""

    def __init__(self, size: int) -> None:
        self._blocks = [bytearray(_BLOCK_BYTES) for _ in range(_blocks(size))]
        self._pending: set[bytes] = set()

    @classmethod
    def of(cls, segments: Segments, number: int) -> "Sieve":
        """Make the sieve of a stored segment."""
        sieve = cls(segments.size)
        terms = "textsend(coalesce(overflow, array_to_string(tsvector_to_array(terms), ' ')))"
        columns = f"idx, CASE WHEN overflow IS NULL AND length(terms) < 1000 THEN {terms} END"
        for index, listed in chain.from_iterable(segments.between(columns, segments.span(number))):
            for (text,) in segments.at(terms, [index]) if listed is None else [(listed,)]:
                sieve.add(text.split())
        return sieve

    def add(self, terms: Iterable[bytes]) -> None:
        self._pending.update(terms)
        if len(self._pending) > _MAX_PENDING:
            self._set_bits()

    def rows(self, number: int) -> list[tuple[int, int, bytes]]:
        self._set_bits()
        return [(block, number, bytes(bits)) for block, bits in enumerate(self._blocks)]

    def store(self, session: Session, number: int) -> None:
        session.copy(schema.sieves_of(number).name, ["bigint", "bigint", "bytea"], self.rows(number))

    def _set_bits(self) -> None:
        blocks = self._blocks
        for block, *places in map(_place, self._pending):
            bits = blocks[block % len(blocks)]
            for place in places:
                bits[(place >> 3) % _BLOCK_BYTES] |= 1 << (place & 7)
        self._pending.clear()


class Sifter:
    """Tells which closed segments may have the terms that a search requires. It reads the sieves as it needs them."""

    def __init__(self, segments: Segments, newest: int, required: Sequence[Options]) -> None:
        self._segments, self._newest, self._required = segments, newest, required
        whole = (term for options in required for terms in options for term in terms if not term.endswith("*"))
        self._terms = list(islice(dict.fromkeys(whole), _MAX_TERMS))
        self._ruled_out: dict[int, set[int]] = {}

    def may_match(self, number: int) -> bool:
        if not self._terms:
            return True
        part = number // (reach := schema.SIEVES_A_TABLE * _TABLES_AT_ONCE)
        if part not in self._ruled_out:
            self._ruled_out[part] = self._read(range(part * reach, min((part + 1) * reach, self._newest)))
        return number not in self._ruled_out[part]

    def _read(self, numbers: range) -> set[int]:
        """Return those of these segments that certainly have no match."""
        parts, bindings = [], list[int]()
        tables = " UNION ALL ".join(f"SELECT * FROM {table.name}" for table in schema.sieve_tables(numbers))
        for term in self._terms:
            block, places = _probe(term, self._segments.size)
            bindings += [block, *places]
            lacks = " OR ".join(["get_bit(bits, ?::bigint) = 0"] * len(places))
            parts.append(f"ARRAY(SELECT segment FROM ({tables}) sieves WHERE block = ? AND ({lacks}))")
        [found] = self._segments.session.query_briefly(f"SELECT {', '.join(parts)}", bindings)
        lacking = dict(zip(self._terms, found, strict=True))
        ruled_out = set[int]()
        for options in self._required:
            ruled_out |= set.intersection(*({n for term in terms for n in lacking.get(term, ())} for terms in options))
        return ruled_out


def stored(session: Session, number: int, size: int) -> list[tuple[int, int, bytes]]:
    """Return the rows of a segment's sieve, by the index that a search uses."""
    sql = f"SELECT * FROM {schema.sieves_of(number).name} WHERE block = ANY (?::bigint[]) AND segment = ?"
    return session.query_briefly(sql, (array(range(_blocks(size))), number))


def left_out(segments: Segments, number: int, postings: Iterable[tuple[str, int]]) -> list[int]:
    """Return the indexes of those of a closed segment's postings that its sieve would hide."""
    rows = stored(segments.session, number, segments.size)
    blocks = {block: int.from_bytes(bits, "little") for block, _, bits in rows}

    @cache
    def lacks(term: str) -> bool:
        block, places = _probe(term, segments.size)
        return block in blocks and not all(blocks[block] >> place & 1 for place in places)

    return [index for term, index in postings if lacks(term)] if blocks else []


def delete(session: Session, number: int, size: int) -> None:
    sql = f"DELETE FROM {schema.sieves_of(number).name} WHERE block = ANY (?::bigint[]) AND segment = ?"
    session.later(sql, (array(range(_blocks(size))), number))


def missing(session: Session) -> Iterator[int]:
    """Yield the closed segments that have no sieve, from the last one back."""
    for numbers in chunks(schema.segments(session)[-2::-1], schema.SIEVES_A_TABLE * _TABLES_AT_ONCE):
        sql = " UNION ALL ".join(f"SELECT segment FROM {t.name} WHERE block = 0" for t in schema.sieve_tables(numbers))
        present = {number for (number,) in session.query_briefly(sql)}
        yield from (number for number in numbers if number not in present)


def build(session: Session, number: int) -> None:
    """Give a segment its sieve and commit, unless the segment is the newest, has one, or is due for a purge."""
    # This lock keeps out a purge, so an erasure during the reading is still listed afterwards. It also keeps out a
    # repair, which would wait for the segment while this waited for the log's row.
    session.later(f"SELECT pg_advisory_xact_lock_shared({schema.LOCKS}, #)")
    [(size,)] = session.query("SELECT segment FROM logs WHERE number = #")
    if number not in schema.segments(session)[:-1]:
        return
    sieve = Sieve.of(Segments(session, size), number)
    sieve.rows(number)  # The slow part is done before the writers' lock is taken.
    session.later("SELECT FROM logs WHERE number = # FOR UPDATE")
    is_due = session.query("SELECT FROM purges_# WHERE name = ?", (schema.segment_name(number),))
    if not (is_due or stored(session, number, size)):
        sieve.store(session, number)
        session.commit()

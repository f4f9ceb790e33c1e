"""The checks of PostgreSQL itself: that the tables are as they were made, and that the indexes agree with them."""

import re
import secrets
from collections import Counter, defaultdict
from operator import itemgetter

from tallystick.errors import VerificationError, quoted
from tallystick.store.failures import changed_layout, wrong_index
from tallystick.store.postgres import schema, sieves
from tallystick.store.postgres.segments import Segments, array
from tallystick.store.postgres.session import Session
from tallystick.store.postgres.sieves import Sieve
from tallystick.store.tables import Row

_OURS = "'tallystick'::regnamespace"

# This query finds a table of ours with a trigger or rule, which would run somebody else's code during a write. Every
# writer runs it too.
HOOKED = f"""SELECT relname FROM pg_class WHERE relnamespace = {_OURS} AND oid = ANY (ARRAY(
    SELECT tgrelid FROM pg_trigger UNION ALL SELECT ev_class FROM pg_rewrite WHERE oid >= 16384)) LIMIT 1"""

# This query describes the index `c`, or gives NULL if it has a feature that Tallystick never uses. `pg_get_indexdef`
# would ignore the snapshot, and so disagree with it once a REINDEX CONCURRENTLY has renamed or dropped the index.
_INDEX = """
SELECT CASE WHEN NOT indisvalid THEN 'invalid ' WHEN indisready AND indislive THEN '' END || format(
    'CREATE %sINDEX %s ON %s USING %s (%s)', CASE WHEN indisunique THEN 'UNIQUE ' END, c.relname, indrelid::regclass,
    (SELECT amname FROM pg_am WHERE oid = c.relam),
    (SELECT string_agg(coalesce((SELECT quote_ident(attname) FROM pg_attribute, pg_opclass class
            WHERE attrelid = indrelid AND attnum = indkey[n] AND attcollation = indcollation[n] AND indoption[n] = 0
            AND class.oid = indclass[n] AND opcdefault AND opcintype = atttypid AND opcmethod = c.relam
        ), 'other'), ', ' ORDER BY n) FROM generate_series(0, indnatts - 1) n))
FROM pg_index WHERE indexrelid = c.oid AND indpred IS NULL AND indnatts = indnkeyatts
    AND NOT indnullsnotdistinct AND c.reloptions IS NULL
"""
# REINDEX CONCURRENTLY adds this to an index's name for the copy that it builds, and then for the one that it retires.
_COPY = "(_cc(new|old)[0-9]*)+"

# This query returns a name and a description for each relation `c`. The descriptions are compared with those of
# `_described`. A relation with a feature that Tallystick never uses, such as a policy, gets NULL.
_DESCRIBE = f"""
SELECT CASE WHEN relnamespace = {_OURS} THEN relname::text ELSE c.oid::regclass::text END, CASE
    WHEN relkind = 'i' THEN ({_INDEX})
    WHEN relkind = 'S' THEN 'sequence ' || relpersistence::text
    WHEN relkind IN ('r', 'p') AND relpersistence = 'p' AND NOT relrowsecurity
        AND NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid)
        AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype NOT IN ('p', 'n'))
        AND NOT EXISTS (SELECT FROM pg_statistic_ext WHERE stxrelid = c.oid)
    THEN concat_ws('; ',
        (SELECT string_agg(concat_ws(' ', attname, format_type(atttypid, atttypmod),
            'COLLATE ' || nullif(nullif(attcollation::regcollation::text, '-'), '"default"'),
            CASE WHEN attnotnull THEN 'NOT NULL' END, CASE WHEN atthasdef THEN 'DEFAULT' END,
            CASE WHEN attstattarget = 0 THEN 'private' END), ', ' ORDER BY attnum)
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0),
        pg_get_partkeydef(c.oid),
        (SELECT string_agg(inhparent::regclass::text, ', ') FROM pg_inherits WHERE inhrelid = c.oid),
        pg_get_expr(relpartbound, c.oid))
END FROM pg_class c
"""
# These are the relations in the schema, except those of other logs, and each table that inherits from one of them.
_DESCRIBE_ALL = f"""
WITH own AS (
    SELECT oid FROM pg_class WHERE relnamespace = {_OURS} AND coalesce(substring(relname FROM ?), '')
        != ALL (ARRAY(SELECT number::text FROM logs WHERE number != #))
) {_DESCRIBE} WHERE oid = ANY (ARRAY(
    SELECT oid FROM own UNION SELECT inhrelid FROM pg_inherits WHERE inhparent IN (SELECT oid FROM own)))
"""
_LOG_IN_NAME = f"^[a-z_]+_([0-9]+)(_[0-9]+)?({_COPY})?$"

_COLUMNS = ("idx", "id", "tenant", "seq", "shelf", "time")
_FOR_WORD = "terms @@ array_to_tsvector(ARRAY[word])::text::tsquery"


def verify_layout(session: Session, segment_size: int) -> None:
    """Raise VerificationError unless the shared tables and this log's are exactly as `schema` defines them.

    A policy, a rule, a partial index or an inherited table could hide entries from a search, or add some. An invalid
    copy of an index, which REINDEX CONCURRENTLY has while it runs and leaves if it is interrupted, is never searched.
    """
    session.later("SET LOCAL quote_all_identifiers = off")
    expected = {schema.SEQUENCE: "sequence p"}
    for table in (*schema.SHARED, *schema.PER_LOG):
        expected |= _described(table, *(["RANGE (idx)"] if table is schema.ENTRIES else []))
    # Only the segments that exist are expected. The loss of one shows up elsewhere, as missing entries.
    for number in (numbers := schema.segments(session)):
        expected |= _described_segment(number, segment_size)
    for table in schema.summary_tables(numbers):
        expected |= _described(table)
    expected = _numbered(session, expected)
    differing = expected.items() ^ set(session.query(_DESCRIBE_ALL, (_LOG_IN_NAME,)))
    for name, description in sorted(differing, key=str):
        copy = _as_copy(name, expected)
        if copy and description == copy:
            raise VerificationError(
                f"the index {quoted(name)} is not Tallystick's, and searches may use it. If a REINDEX CONCURRENTLY "
                "was interrupted, drop that index"
            )
        if not copy or description != f"invalid {copy}":
            raise changed_layout(name)
    for (name,) in session.query(HOOKED):
        raise changed_layout(name)


def is_as_made(session: Session, number: int, size: int) -> bool:
    """Return whether a segment and its indexes are as `schema` defines them, but for what `leftover_indexes` lists."""
    table = schema.segment(number)
    leftovers = leftover_indexes(session, table)
    sql = f"""{_DESCRIBE} WHERE oid = ANY ('{table.name}'::regclass::oid
        || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = '{table.name}'::regclass))"""
    found = {name: description for name, description in session.query(sql) if name not in leftovers}
    return found == _numbered(session, _described_segment(number, size))


def leftover_indexes(session: Session, table: schema.Table) -> list[str]:
    """Return the names of the invalid copies that REINDEX CONCURRENTLY has made of this table's indexes."""
    session.later("SET LOCAL quote_all_identifiers = off")
    expected = _numbered(session, table.index_definitions())
    sql = f"""SELECT relname::text, ({_INDEX}) FROM pg_class c
        WHERE oid IN (SELECT indexrelid FROM pg_index WHERE indrelid = '{table.name}'::regclass AND NOT indisvalid)"""
    return [name for name, description in session.query(sql) if description == f"invalid {_as_copy(name, expected)}"]


def verify_indexes(session: Session, segment_size: int) -> None:
    """Raise VerificationError if a segment's index, summary or sieve, or the index of group ids, is wrong."""
    session.lift_time_limits()  # One statement covers a segment, however long its entries are.
    # The session already rules out sorts and sequential scans, so each statement below has only one index to use.
    for setting in ("enable_indexscan", "enable_indexonlyscan", "enable_bitmapscan", "enable_hashagg"):
        session.later(f"SET LOCAL {setting} = on")
    numbers, counts, segments = schema.segments(session), Counter[str](), Segments(session, segment_size)
    for number in numbers:
        stored = session.query_briefly(f"SELECT {', '.join(_COLUMNS)} FROM {schema.segment_name(number)}")
        _verify_orderings(session, number, stored)
        _verify_terms(session, number)
        if number != numbers[-1]:
            counts.update(_verify_summaries(session, number, stored))
            counts[schema.sieves_of(number).name] += _verify_sieve(segments, number)
    for table in schema.summary_tables(numbers):
        if session.query_briefly(f"SELECT count(*) FROM {table.name}") != [(counts[table.name],)]:
            raise wrong_index(f"{table.name.partition('_')[0]} has too many rows", None)
    lost = """SELECT number FROM tenants_# stored WHERE group_id IS NOT NULL
        AND number != ALL (ARRAY(SELECT number FROM tenants_# WHERE group_id = stored.group_id))"""
    for (number,) in session.query(lost):
        raise wrong_index(f"by_group lacks tenant {number}", None)


def _verify_orderings(session: Session, number: int, stored: list[Row]) -> None:
    """Check that reading a segment through each of its B-trees gives the segment's rows, in the right order."""
    table = schema.segment(number).name
    for name, columns in schema.ORDERINGS.items():
        listed = session.query_briefly(f"SELECT {', '.join(columns)}, idx FROM {table} ORDER BY {', '.join(columns)}")
        expected = sorted(map(itemgetter(*map(_COLUMNS.index, columns), 0), stored))
        if listed != expected:
            raise wrong_index(name, min((row[-1] for row in set(listed) ^ set(expected)), default=None))


def _verify_summaries(session: Session, number: int, stored: list[Row]) -> Counter[str]:
    """Check that a closed segment's summaries have what its rows give, and return how many rows that is in each."""
    times, last = defaultdict[int, list[int]](list), dict[int, int]()
    for _, _, tenant, seq, shelf, time in stored:
        times[shelf].append(time)
        last[tenant] = max(seq, last.setdefault(tenant, seq))
    ids = [row[1] for row in stored]
    bounds = {(number, shelf, min(listed), max(listed), min(ids), max(ids)) for shelf, listed in times.items()}
    if set(session.query("SELECT * FROM bounds_# WHERE segment = ?", (number,))) != bounds:
        raise wrong_index(f"bounds of segment {number}", None)
    sql = """SELECT own FROM unnest(?::bigint[], ?::bigint[]) due (own, seq)
        WHERE (SELECT count(*) FROM shares_# WHERE tenant = own AND last = seq AND segment = ?) != 1 LIMIT 1"""
    for (tenant,) in session.query(sql, (array(last), array(last.values()), number)):
        raise wrong_index(f"shares lacks tenant {tenant} in segment {number}", None)
    return Counter({schema.BOUNDS.name: len(bounds), schema.SHARES.name: len(last)})


def _verify_sieve(segments: Segments, number: int) -> int:
    """Check that a closed segment's sieve, if it has one, is the one that its terms give. Return its number of rows."""
    found = sieves.stored(segments.session, number, segments.size)
    if found and sorted(found) != Sieve.of(segments, number).rows(number):
        raise wrong_index(f"sieve of segment {number}", None)
    return len(found)


def _verify_terms(session: Session, number: int) -> None:
    """Check that, for each word in a segment, the GIN index finds exactly the rows that have the word.

    The two sets of rows are compared by a sum of hashes, whose seed is random so that nobody can arrange a collision.
    """
    table = schema.segment(number).name
    # Merge the index's list of pending insertions, or each look-up would read all of it. A standby cannot do this.
    session.query_briefly(
        f"""SELECT gin_clean_pending_list(oid) FROM pg_class WHERE oid = 'tallystick.by_term_#_{number}'::regclass
        AND NOT pg_is_in_recovery() AND pg_has_role(relowner, 'USAGE')"""
    )
    sql = f"""
    SELECT (SELECT min(idx) FROM {table} WHERE ({_FOR_WORD}) != (idx = ANY (ARRAY(
        SELECT idx FROM {table} WHERE {_FOR_WORD}))))
    FROM (SELECT word, sum(hashint8extended(idx, ?1)) AS held
        FROM {table}, unnest(tsvector_to_array(terms)) word GROUP BY word OFFSET 0) words
    WHERE held IS DISTINCT FROM (SELECT sum(hashint8extended(idx, ?1)) FROM {table} WHERE {_FOR_WORD}) LIMIT 1"""
    for (index,) in session.query_briefly(sql, (secrets.randbits(63),)):
        raise wrong_index("by_term", index)


def _numbered(session: Session, descriptions: dict[str, str]) -> dict[str, str]:
    number = str(session.log)
    return {name.replace("#", number): text.replace("#", number) for name, text in descriptions.items()}


def _as_copy(name: str, expected: dict[str, str]) -> str | None:
    """Return the definition that an index of this name has if it is a copy of an expected one, or else None."""
    found = re.fullmatch(f"(.+?){_COPY}", name)
    if found and expected.get(found[1], "").startswith("CREATE "):
        return expected[found[1]].replace(found[1], name, 1)
    return None


def _described_segment(number: int, size: int) -> dict[str, str]:
    return _described(schema.segment(number), "tallystick.entries_#", schema.bounds(number, size))


def _described(table: schema.Table, *partitioning: str) -> dict[str, str]:
    """Return what `_DESCRIBE` should give for this table and its indexes, by name."""
    columns = (
        column + (" private" if column.split()[0] in table.private else "") for column in table.columns.split(", ")
    )
    return {table.name: "; ".join([", ".join(columns), *partitioning]), **table.index_definitions()}

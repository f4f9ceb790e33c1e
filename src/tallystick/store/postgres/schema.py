"""The PostgreSQL tables, the migrations between their versions, and the statements that create and drop them.

Definitions use the wording of PostgreSQL's catalog, so that `checking` can compare the two as text. The column `seal`
contains a MAC, and the column `shelf` a `Category`.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import NamedTuple

from tallystick.errors import StorageError
from tallystick.store.failures import check_version, damaged
from tallystick.store.postgres.session import Session
from tallystick.store.protocol import Category

# A new log's entries are partitioned into segments of this many. An erasure rewrites each segment that it touches.
SEGMENT = 65_536

# The first half of our advisory locks' keys. The second is 0 for the list of logs, or the number of a log whose
# tables are being rewritten.
LOCKS = int.from_bytes(b"Taly")


class Table(NamedTuple):
    """The definition of a table and its indexes. In a name, # stands for the log's number."""

    name: str
    columns: str
    indexes: dict[str, str]  # Name -> definition, such as "unique btree (id)". The first is the primary key.
    # The columns that ANALYZE must not sample, since an erasure could not reach the samples.
    private: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        """The name of the primary key's index."""
        return next(iter(self.indexes))

    def index_definitions(self) -> dict[str, str]:
        return {
            name: f"CREATE {'UNIQUE ' if how.startswith('unique ') else ''}INDEX {name} "
            f"ON tallystick.{self.name} USING {how.removeprefix('unique ')}"
            for name, how in self.indexes.items()
        }


def _keyed(name: str, key: str, columns: str, *private: str, **indexes: str) -> Table:
    """Define a table whose primary key is on the columns `key`."""
    table = name.removesuffix("_#")
    suffix = name.removeprefix(table)
    named = {f"{table}_key": f"unique btree ({key})", **indexes}
    return Table(name, columns, {index + suffix: how for index, how in named.items()}, private)


SHARED = (
    _keyed("installation", "id", "id text NOT NULL, version bigint NOT NULL"),
    # `writes` is the value of the log's sequence at the last commit.
    _keyed(
        "logs",
        "number",
        "number bigint NOT NULL, name text NOT NULL, head text NOT NULL, seal bytea NOT NULL, state text NOT NULL, "
        "move text NOT NULL, segment bigint NOT NULL, writes bigint NOT NULL",
        by_name="unique btree (name)",
    ),
)

# The first eleven columns are as in SQLite. This table is partitioned, and only its segments have indexes.
ENTRIES = Table(
    "entries_#",
    "idx bigint NOT NULL, id bytea NOT NULL, kind text NOT NULL, received bigint NOT NULL, tenant bigint NOT NULL, "
    "seq bigint NOT NULL, item bytea NOT NULL, shelf bigint NOT NULL, time bigint NOT NULL, salts bytea, texts text, "
    'terms tsvector NOT NULL, overflow text COLLATE "C"',
    {},
    ("time", "salts", "texts", "terms", "overflow"),
)
# The B-tree indexes of each segment, with their columns.
ORDERINGS = {
    "by_index": ("idx",),
    "by_id": ("id",),
    "by_seq": ("tenant", "seq"),
    "by_time": ("shelf", "time", "idx"),
    "by_tenant": ("tenant", "shelf", "time", "idx"),
}

PER_LOG = (
    ENTRIES,
    _keyed("nodes_#", "idx", "idx bigint NOT NULL, hashes bytea NOT NULL"),
    _keyed(
        "tenants_#",
        "number",
        "number bigint NOT NULL, group_id bytea, size bigint NOT NULL, seal bytea NOT NULL",
        "group_id",
        "seal",
        by_group="hash (group_id)",  # A B-tree cannot hold a long id.
    ),
    _keyed("requests_#", "key", "key bytea NOT NULL, first bigint NOT NULL, size bigint NOT NULL"),
    _keyed("signatures_#", "key", "key bytea NOT NULL", "key"),
    _keyed("records_#", "name", 'name text COLLATE "C" NOT NULL, body bytea NOT NULL', "name", "body"),
    _keyed("imports_#", "first", "first bigint NOT NULL, size bigint NOT NULL, fingerprint bytea", "fingerprint"),
    # Each row names a table that must be rewritten, and the transaction that left copies of values in it.
    _keyed("purges_#", "name, writer", "name text NOT NULL, writer bigint NOT NULL"),
)

# These two tables summarise each segment but the newest, and a log has them from its second segment on. `bounds_#` has
# the range of times for each category in a segment, and the segment's range of ids. `shares_#` has the last seq of each
# tenant that has entries there.
BOUNDS = _keyed(
    "bounds_#",
    "segment, shelf",
    "segment bigint NOT NULL, shelf bigint NOT NULL, earliest bigint NOT NULL, latest bigint NOT NULL, "
    "lowest bytea NOT NULL, highest bytea NOT NULL",
    "earliest",
    "latest",
)
SHARES = _keyed(
    "shares_#", "tenant, last, segment", "tenant bigint NOT NULL, last bigint NOT NULL, segment bigint NOT NULL"
)
SUMMARIES = (BOUNDS, SHARES)
# This many segments share a table of sieves, which is made when the first of them is closed.
SIEVES_A_TABLE = 32

# This sequence advances with each transaction that adds entries, even one that never commits. So if it differs from
# `logs.writes`, a write is under way or was abandoned.
SEQUENCE = "writes_#"

# This query returns the statements for `give_same_rights`, in order. There are none if both tables have the defaults.
_SAME_RIGHTS = """
SELECT statement FROM pg_class model, pg_class new, LATERAL (
    SELECT 1, format('ALTER TABLE {table} OWNER TO %s', model.relowner::regrole) WHERE model.relowner != new.relowner
    UNION SELECT 2, format('REVOKE ALL ON {table} FROM %s', coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'))
        FROM aclexplode(coalesce(new.relacl, '{{}}') || acldefault('r', model.relowner))
        WHERE coalesce(model.relacl, new.relacl) IS NOT NULL
    UNION SELECT 3, format('GRANT %s ON {table} TO %s%s', privilege_type,
            coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
        FROM aclexplode(coalesce(model.relacl, acldefault('r', model.relowner)))
        WHERE coalesce(model.relacl, new.relacl) IS NOT NULL
) steps (step, statement) WHERE model.oid = '{model}'::regclass AND new.oid = '{table}'::regclass
    AND step >= {first_step} ORDER BY step
"""


def segment_name(number: int) -> str:
    return f"entries_#_{number}"


def segments(session: Session) -> list[int]:
    """Return the numbers of the segments that are attached to the log's entries table, in order."""
    sql = """SELECT substring(relname FROM '[0-9]+$')::bigint FROM pg_class
        WHERE oid = ANY (ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = to_regclass('entries_#')))
        AND relname ~ ?"""
    return sorted(number for (number,) in session.query(sql, (f"^entries_{session.log}_[0-9]{{1,12}}$",)))


def segment(number: int, suffix: str = "") -> Table:
    """Return the definition of the partition of the entries table that has this number, with `suffix` on each name."""

    def definition(name: str, columns: tuple[str, ...]) -> str:
        listed = ", ".join(columns).replace("time", '"time"')
        return f"{'' if name in ('by_time', 'by_tenant') else 'unique '}btree ({listed})"

    indexes = {name: definition(name, columns) for name, columns in ORDERINGS.items()} | {"by_term": "gin (terms)"}
    return ENTRIES._replace(
        name=segment_name(number) + suffix, indexes={f"{name}_#_{number}{suffix}": how for name, how in indexes.items()}
    )


def sieves_of(number: int) -> Table:
    """Return the definition of the table that has this segment's sieve."""
    suffix = f"_#_{number // SIEVES_A_TABLE}"
    columns = "block bigint NOT NULL, segment bigint NOT NULL, bits bytea NOT NULL"
    return Table(f"sieves{suffix}", columns, {f"sieves_key{suffix}": "unique btree (block, segment)"}, ("bits",))


def sieve_tables(numbers: Iterable[int]) -> list[Table]:
    """Return the tables that have the sieves of these segments."""
    return [sieves_of(first) for first in sorted({number - number % SIEVES_A_TABLE for number in numbers})]


def summary_tables(numbers: Sequence[int]) -> list[Table]:
    """Return the tables of summaries and sieves that a log with these segments has."""
    return [*SUMMARIES, *sieve_tables(numbers[:-1])] if any(numbers) else []


def bounds(number: int, size: int) -> str:
    return f"FOR VALUES FROM ('{number * size}') TO ('{(number + 1) * size}')"


def summary_of(table: Table, number: int) -> str:
    """Return the query for the rows that one of the `SUMMARIES` has for this segment."""
    name = segment_name(number)
    if table is SHARES:
        return f"SELECT tenant, max(seq), {number} FROM {name} GROUP BY tenant"
    # An erasure may run this for each segment that it touches, so it reads only the ends of the indexes.
    return f"""SELECT {number}, category, earliest, latest,
            (SELECT id FROM {name} ORDER BY id LIMIT 1), (SELECT id FROM {name} ORDER BY id DESC LIMIT 1)
        FROM generate_series({min(Category):d}, {max(Category):d}) category,
            LATERAL (SELECT time AS earliest FROM {name} WHERE shelf = category ORDER BY time LIMIT 1) first,
            LATERAL (SELECT time AS latest FROM {name} WHERE shelf = category ORDER BY time DESC LIMIT 1) last"""


def copy_types(name: str) -> list[str]:
    """Return the types of a per-log table's columns, as psycopg needs them for a binary COPY."""
    [table] = [table for table in (*PER_LOG, *SUMMARIES) if table.name == name]
    # A binary COPY does not send types, so terms, which are already in binary form, can pass as bytea.
    return [column.split()[1].replace("tsvector", "bytea") for column in table.columns.split(", ")]


def _create_shared_tables(session: Session) -> None:
    # IF NOT EXISTS would ask for a privilege that the owner of a ready-made schema need not have.
    if not session.query("SELECT FROM pg_namespace WHERE nspname = 'tallystick'"):
        session.later("CREATE SCHEMA tallystick")
    for table in SHARED:
        _create(session, table)
    session.later("INSERT INTO installation VALUES (gen_random_uuid(), 0)")


def _allow_new_records(session: Session) -> None:
    """Change nothing, but keep out earlier versions, which know neither the roster nor added credentials."""


def _summarise_segments(session: Session) -> None:
    # A writer of the older version would close a segment without a summary. After this lock it finds the new version.
    session.later("LOCK logs IN EXCLUSIVE MODE")
    session.lift_time_limits()
    selected = session.log
    for (session.log,) in session.query("SELECT number FROM logs"):  # noqa: B020
        numbers = segments(session)
        for number in numbers:  # Searches now name the segments, so whoever may read the entries must read those.
            session.run_each(_rights(ENTRIES.name, segment_name(number), first_step=3))
        make_room_for_summaries(session, sorted({0, *numbers[:-1]}) if any(numbers) else [])
        for number, table in product(numbers[:-1], SUMMARIES):
            session.copy(table.name, copy_types(table.name), session.query_briefly(summary_of(table, number)))
    session.log = selected


# Step n takes a database from version n to n + 1, with every log that it holds. Only ever add to this.
MIGRATIONS: list[Callable[[Session], None]] = [_create_shared_tables, _allow_new_records, _summarise_segments]


def read_installation(session: Session, place: str) -> tuple[str | None, int]:
    """Return the installation's id and schema version, or None and 0 if the database is empty."""
    in_schema = "SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = 'tallystick'"
    sql = f"SELECT EXISTS ({in_schema} AND relname = ?), EXISTS ({in_schema})"
    [(ours, anything)] = session.query(sql, ("installation",))
    if not ours:
        if anything:
            raise StorageError(f"the schema tallystick in {place} is not a Tallystick database")
        return None, 0
    found = session.query("SELECT id, version FROM installation")
    if len(found) != 1 or found[0][1] < 1:
        raise damaged(place, "its version is unknown")
    check_version(place, found[0][1], len(MIGRATIONS))
    return found[0][0], found[0][1]


def migrate(session: Session, place: str) -> None:
    """Lock the list of logs until the transaction ends, and bring the schema up to date."""
    session.query(f"SELECT pg_advisory_xact_lock({LOCKS}, 0)")
    for version in range(read_installation(session, place)[1], len(MIGRATIONS)):
        MIGRATIONS[version](session)
        session.later("UPDATE installation SET version = ?", (version + 1,))


def create_log(session: Session, name: str, state: str, move: str, number: int = 0) -> None:
    """Create an empty log, with the next free number unless one is given, and make it the session's log."""
    session.log = number or session.query("SELECT coalesce(max(number), 0) + 1 FROM logs")[0][0]
    for table in PER_LOG:
        _create(session, table)
    session.later(f"CREATE SEQUENCE {SEQUENCE}")
    session.later(
        f"INSERT INTO logs VALUES (#, ?, '', '', ?, ?, ?, nextval('{SEQUENCE}'))", (name, state, move, SEGMENT)
    )


def drop_log(session: Session) -> None:
    sieves = """SELECT 'DROP TABLE tallystick.' || relname FROM pg_class
        WHERE relnamespace = 'tallystick'::regnamespace AND relkind = 'r' AND relname ~ '^sieves[_]#_[0-9]+$'"""
    session.run_each(sieves)
    session.later("DELETE FROM logs WHERE number = #")
    # A look for due purges locks the sequence and then `purges_#`. The opposite order could deadlock with it.
    session.later(f"DROP SEQUENCE IF EXISTS {SEQUENCE}")
    session.later(f"DROP TABLE IF EXISTS {', '.join(table.name for table in (*PER_LOG, *SUMMARIES))}")


def make_room_for_summaries(session: Session, closed: Sequence[int]) -> None:
    """Create the tables that the summaries and sieves of these segments are the first to need."""
    sieves = sieve_tables(number for number in closed if number % SIEVES_A_TABLE == 0)
    for table in (*(SUMMARIES if 0 in closed else ()), *sieves):
        session.later(f"DROP TABLE IF EXISTS {table.name}")  # A repair may have come before the migration.
        _create(session, table)
        give_same_rights(session, ENTRIES.name, table.name)


def add_segment(session: Session, number: int, size: int) -> None:
    """Create a segment without indexes. The caller must call `index_segment` before the commit."""
    # The table is created and then attached, since CREATE TABLE ... PARTITION OF would wait for every reader.
    _create_table(session, segment(number))
    give_same_rights(session, ENTRIES.name, segment_name(number))
    attach_segment(session, number, size)


def attach_segment(session: Session, number: int, size: int) -> None:
    session.later(f"ALTER TABLE {ENTRIES.name} ATTACH PARTITION {segment(number).name} {bounds(number, size)}")


def give_same_rights(session: Session, model: str, table: str) -> None:
    """Give a new table the owner and the grants of `model`, in place of any that it got by default."""
    session.run_each(_rights(model, table))


def _rights(model: str, table: str, first_step: int = 1) -> str:
    return _SAME_RIGHTS.format(model=model, table=table, first_step=first_step)


def index_segment(session: Session, number: int) -> None:
    _complete(session, segment(number))


def _create(session: Session, table: Table) -> None:
    _create_table(session, table)
    _complete(session, table)


def _create_table(session: Session, table: Table) -> None:
    partitioned = " PARTITION BY RANGE (idx)" if table is ENTRIES else ""
    session.later(f"CREATE TABLE {table.name} ({table.columns}){partitioned}")


def _complete(session: Session, table: Table) -> None:
    for definition in table.index_definitions().values():
        session.later(definition)
    finish_table(session, table)


def finish_table(session: Session, table: Table) -> None:
    """Give a new table that has its indexes its primary key, and exempt its private columns from ANALYZE."""
    changes = [f"ALTER {column} SET STATISTICS 0" for column in table.private]
    if table.indexes:
        changes.append(f"ADD PRIMARY KEY USING INDEX {table.key}")
    session.later(f"ALTER TABLE {table.name} {', '.join(changes)}")

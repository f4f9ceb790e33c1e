"""Rewriting a segment beside the old one, which is read and written meanwhile, and swapping the copy in.

It is all one transaction, so nobody else ever sees the copy, and a failure at any point leaves none.

To a snapshot from before that transaction's commit, the copy is empty. The swap therefore takes the exclusive lock of
the log's entries table, which each of Tallystick's readers locks before it takes its snapshot, and does not commit
while another program has a snapshot.
"""

from tallystick.store.postgres import blockers, checking, schema
from tallystick.store.postgres.session import Session

_SUFFIX = "_new"
_MAX_ADDED_UNDER_LOCK = 500

# This query says whether a table has something that a copy would lose, or that a copy would disturb: a view, trigger or
# other object that depends on it, a comment or label, a setting or grant of one column, or a publication.
_HAS_ATTACHMENTS = """
SELECT relreplident != 'd'
    OR EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = c.oid AND deptype != 'i'
        AND classid NOT IN ('pg_class'::regclass, 'pg_constraint'::regclass))
    OR EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_type'::regclass AND refobjid = reltype AND deptype != 'i')
    OR EXISTS (SELECT FROM pg_constraint WHERE confrelid = c.oid)
    OR EXISTS (SELECT FROM pg_description WHERE classoid = 'pg_class'::regclass AND objoid = c.oid)
    OR EXISTS (SELECT FROM pg_seclabel WHERE classoid = 'pg_class'::regclass AND objoid = c.oid)
    OR EXISTS (SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = c.oid AND attnum > 0
        AND (attacl IS NOT NULL OR attoptions IS NOT NULL OR attcompression != '' OR attstorage != typstorage))
    OR EXISTS (SELECT FROM pg_publication WHERE puballtables)
    OR EXISTS (SELECT FROM pg_publication_namespace WHERE pnnspid = relnamespace)
    OR EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = 'entries_#'::regclass)
FROM pg_class c WHERE oid = '{table}'::regclass
"""
_USE_TABLESPACE_OF = """SELECT set_config('default_tablespace',
    coalesce((SELECT spcname FROM pg_tablespace WHERE oid = reltablespace), ''), true)
    FROM pg_class WHERE oid = 'tallystick.{name}'::regclass"""
# This query returns the statements that give the copy the old table's storage parameters, and its TOAST table's.
_SAME_PARAMETERS = """
SELECT format('ALTER TABLE {copy} SET (%s%I = %L)', CASE WHEN part.relkind = 't' THEN 'toast.' END, option_name,
    option_value)
FROM pg_class old, pg_class part, pg_options_to_table(part.reloptions)
WHERE old.oid = '{old}'::regclass AND part.oid = ANY (ARRAY[old.oid, old.reltoastrelid])
"""


def can_swap(session: Session, number: int, size: int) -> bool:
    """Return whether a copy can stand in for the segment. It must not drop what somebody added, or hide tampering."""
    has_attachments = session.query(_HAS_ATTACHMENTS.format(table=schema.segment(number).name))[0][0]
    return not has_attachments and checking.is_as_made(session, number, size)


class Swap:
    """The rewrite of one segment. The caller has locked it against changes of its definition, and commits."""

    def __init__(self, session: Session, number: int, size: int) -> None:
        self._session, self._number, self._size = session, number, size
        self._old, self._copy = schema.segment(number), schema.segment(number, _SUFFIX)
        # The transactions whose old values the copy lacks, and those whose new values it has.
        self._served = self._erasures()
        self._followed = set(self._served)

    def run(self, patience: float) -> bool:
        """Copy the segment and swap the copy in. Return False if the lock was not to be had in `patience` seconds."""
        self._fill()
        tables = (schema.ENTRIES.name, self._old.name)
        return blockers.when_locked(self._session, tables, patience, prepare=self._catch_up, finish=self._swap)

    def _fill(self) -> None:
        session, old, copy = self._session, self._old, self._copy
        session.later(_USE_TABLESPACE_OF.format(name=old.name))
        # This constraint spares ATTACH PARTITION a scan under the lock.
        fits = f"idx >= {self._number * self._size} AND idx < {(self._number + 1) * self._size}"
        session.later(f"CREATE TABLE {copy.name} ({copy.columns}, CONSTRAINT fits CHECK ({fits}))")
        session.run_each(_SAME_PARAMETERS.format(old=old.name, copy=copy.name))
        session.later(f"INSERT INTO {copy.name} SELECT * FROM {old.name}")
        for name, definition in zip(old.indexes, copy.index_definitions().values(), strict=True):
            session.later(_USE_TABLESPACE_OF.format(name=name))
            session.later(definition)
        schema.finish_table(session, copy)
        session.query("SELECT")

    def _catch_up(self) -> bool:
        """Bring the copy up to date, and return whether the lock is worth asking for."""
        session, old, copy = self._session, self._old.name, self._copy.name
        self._add_new_rows()
        # An erasure that committed during the copy stays due, since the copy now has the old values of its rows.
        if late := self._erasures() - self._followed:
            changed = f"SELECT idx FROM {old} WHERE xmin = ANY (ARRAY(SELECT unnest(?::text[])::xid8::xid))"
            # Only rows that the copy has are replaced. A newer one would make `_add_new_rows` skip those before it.
            stale = f"DELETE FROM {copy} WHERE idx = ANY (ARRAY({changed})) RETURNING idx"
            found = [index for (index,) in session.query(stale, (list(map(str, late)),))]
            session.later(f"INSERT INTO {copy} SELECT * FROM {old} WHERE idx = ANY (?::bigint[])", (found,))
            self._followed |= late
        return blockers.oldest_stranger(session, old) is None

    def _swap(self) -> bool:
        """With the lock, replace the old table. Return False if that cannot be done at once."""
        session, old, copy = self._session, self._old, self._copy
        if self._erasures() - self._followed or self._add_new_rows(_MAX_ADDED_UNDER_LOCK) == _MAX_ADDED_UNDER_LOCK:
            return False
        schema.give_same_rights(session, old.name, copy.name)
        session.later(f"DROP TABLE {old.name}")
        # A new name may have no schema, which `translate` would put before one with a # in it.
        session.later(f"ALTER TABLE {copy.name} RENAME TO {old.name.replace('#', str(session.log))}")
        for name, former in zip(copy.indexes, old.indexes, strict=True):
            session.later(f"ALTER INDEX tallystick.{name} RENAME TO {former.replace('#', str(session.log))}")
        schema.attach_segment(session, self._number, self._size)
        session.later(f"ALTER TABLE {old.name} DROP CONSTRAINT fits")
        sql = "DELETE FROM purges_# WHERE name = ? AND writer = ANY (?::bigint[])"
        session.later(sql, (old.name, list(self._served)))
        return blockers.oldest_stranger(session, old.name) is None

    def _add_new_rows(self, limit: int | None = None) -> int:
        """Copy the entries that were appended since the last look, and return how many they were."""
        copy = self._copy.name
        sql = f"""WITH added AS (INSERT INTO {copy} SELECT * FROM {self._old.name}
            WHERE idx > (SELECT coalesce(max(idx), -1) FROM {copy}) ORDER BY idx LIMIT {limit or "ALL"} RETURNING 1)
            SELECT count(*) FROM added"""
        return int(self._session.query(sql)[0][0])

    def _erasures(self) -> set[int]:
        sql = "SELECT writer FROM purges_# WHERE name = ?"
        return {writer for (writer,) in self._session.query(sql, (self._old.name,))}

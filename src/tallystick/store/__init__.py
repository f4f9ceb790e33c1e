"""The databases that keep a log. A store only keeps and finds data: it has no keys and signs nothing.

Read `protocol` first: it is the contract, which `sqlite` and `postgres` implement. They share the other modules:
- `tables` has the statements common to both, `selection` the common SQL of a search, and `rows` an entry's row.
- `migration` decides whether a log may be read or written while it moves between databases.
- `failures` words the errors, `write_lock` queues a process's writers, and `background` is a transaction's second
  thread.

Rules:
- Both stores behave alike. tests/store/test_contract.py runs on each.
- Only this package imports a database driver, and only `postgres` imports psycopg, which is an optional extra. A
  driver's exceptions are translated into Tallystick's.
- Anything read back may have been tampered with. A row that does not decode raises VerificationError; the log checks
  the rest against its signatures and MACs.
- Users' text reaches the database only as data, never as part of a statement.
- After an erasure and its purge, the erased values are nowhere in the database's own data files.
  docs/postgresql.md lists the copies that a purge cannot reach, such as those in PostgreSQL's WAL.
- A schema changes only by a new step at the end of its `MIGRATIONS`. So two columns have stored names that differ from
  the code's words: `shelf` is the category, and `seal` is the MAC.
"""

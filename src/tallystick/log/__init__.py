"""The log's engine: appending, searching, erasing, proving and checking, on top of a `tallystick.store`.

Each part imports only from those above it in this list, and import-linter enforces that order.

    state      what a log keeps beside its entries: keys, head, settings, tenants and the rollback guard
    search     the query language, the index records, and running a query
    commit     the write path: adding entries and signing the new head
    admin      credentials, legal holds, key rotation and witnesses
    proofs     proofs, exports, and the audit of the live log
    erasure    erasure and retention
    folder     opening or creating a log in a data folder
    recovery   backup, restore, and migration between databases
    api        `Log`, the public class

To follow an append, read `api`, `commit.sequencer` and `commit.writer`. Throughout, the "head" is the latest signed
checkpoint, `view` is a `Snapshot` of the database, and `keys` is the log's `Keyring`.

Rules:
- Every new entry goes through `commit.writer.Writer`. Only `recovery` stores entries otherwise, as copies.
- The database is not trusted. Whatever a new signature builds on is verified first.
- This package contains no SQL, and imports no database driver.
"""

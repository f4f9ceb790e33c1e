"""Moving an installation's logs to another database. After a crash at any point, the same call resumes the move.

A log's migration state goes through these steps. No log takes the last two until every log's copy has verified.

    source:  active   leaving   leaving    moved      moved
    target:  -        -         arriving   arriving   active
"""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from tallystick.errors import InputError, StorageError, VerificationError
from tallystick.evidence.merkle import Frontier
from tallystick.files import file_errors
from tallystick.log.folder import (
    SQLITE_FILE,
    Location,
    bind,
    check_belongs,
    connected,
    log_names,
    read_binding,
    read_keyring,
)
from tallystick.log.proofs.audit import audit, real_mark
from tallystick.log.recovery.copy import copy_entries, copy_the_rest
from tallystick.log.state.head import read_signed_head
from tallystick.store.migration import MigrationState
from tallystick.store.protocol import Database, Snapshot

ENTRIES_PER_COMMIT = 50_000

# This many first characters of a move's id stay the same through all of a log's moves. They tell an old copy of the
# log, which may be overwritten, from another log of the same name.
_LINEAGE = 16

Progress = Callable[[str], None]


class Moved(NamedTuple):
    """A log that was moved, with the root of its tree at each end."""

    name: str
    size: int
    source_root: str
    target_root: str


class Migration:
    """One move of all the logs from a source database to a target."""

    def __init__(self, location: Location, source: Database, target: Database, progress: Progress) -> None:
        self.source, self.target = source, target
        self._location, self._progress = location, progress

    def run(self) -> list[Moved]:
        """Verify, freeze and copy the logs, verify the copies, and then make the target the folder's database."""
        ours = self._check()
        if any(state.phase == "active" for state in ours.values()):
            # A folder that was given only the keys is not yet bound to the source.
            bind(self._location.folder, self.source)
        # The schema comes first, so that a lack of rights in the target does not leave the source frozen.
        self.target.create_schema()
        for name, state in ours.items():
            if state.phase == "active":
                # The copy derives the tree and the indexes again, which would bury the traces of an edit.
                self._progress(f"{name}: verifying the source")
                self.source.select_log(name, state)
                with self.source.reading() as view:
                    self._audit(view, name, None)
        ours = self._freeze()
        moved = [self._copy(name, state) for name, state in ours.items()]
        for name, state in ours.items():
            self.source.select_log(name, state)
            self.source.set_migration_state(state._replace(phase="moved"))
        for name, state in self.target.logs().items():
            if state.phase == "arriving":
                self.target.select_log(name, MigrationState("arriving", ours[name].move))
                self.target.set_migration_state(state._replace(phase="active"))
        bind(self._location.folder, self.target)
        return moved

    def _audit(self, view: Snapshot, name: str, since: Any) -> None:
        keys = read_keyring(self._location, name)
        audit(view, keys, None, since, real_mark(keys.guard))

    def _check(self) -> dict[str, MigrationState]:
        """Return the states of the source's logs. Raise, before anything changes, if the move cannot be completed."""
        source, target, folder = self.source, self.target, self._location.folder
        ours, theirs, binding = source.logs(), target.logs(), read_binding(folder)
        is_over = bool(theirs) and target.installation() == (binding and binding.installation)
        if not is_over:
            check_belongs(folder, self._location.database, source, has_keys=bool(log_names(self._location)))
        if not ours:
            raise StorageError(f"there is no log in {source.place}, so there is nothing to move")
        if theirs and source.installation() == target.installation():
            raise InputError(f"the logs are in {target.place} already")
        for name in sorted({*ours, *theirs, *log_names(self._location)}):
            if name in ours:
                read_keyring(self._location, name)
                self._check_pair(name, ours[name], theirs.get(name))
            elif name in theirs and not is_over:
                raise StorageError(f"{target.place} holds another log, '{name}': move to an empty database")
            elif not is_over:
                raise StorageError(f"{source.place} lacks the log '{name}', whose key is in {folder}")
        return ours

    def _check_pair(self, name: str, here: MigrationState, there: MigrationState | None) -> None:
        """Raise unless the log's states in the source (`here`) and the target (`there`) allow this move."""
        if here.phase == "arriving":
            raise StorageError(f"the log '{name}' is still on its way to {self.source.place}: finish that move first")
        if here.phase == "moved":
            if there is None or there.move != here.move or there.phase not in ("arriving", "active"):
                raise StorageError(f"the log '{name}' has left {self.source.place} for another database")
        elif there and not (there.phase in ("arriving", "moved") and there.move[:_LINEAGE] == here.move[:_LINEAGE]):
            raise StorageError(f"{self.target.place} already has a log '{name}': move to an empty database")

    def _freeze(self) -> dict[str, MigrationState]:
        """Stop writes to every log by marking it as leaving, and return the logs' states.

        A log can still be created until the first one is leaving, so the list is read again until it has nothing new.
        """
        theirs, frozen = self.target.logs(), dict[str, MigrationState]()
        while waiting := {name: state for name, state in self.source.logs().items() if name not in frozen}:
            for name, state in waiting.items():
                if _is_under_way(state, theirs.get(name)):
                    frozen[name] = state
                    continue
                self._check_pair(name, state, theirs.get(name))
                move = (state.move[:_LINEAGE] or secrets.token_hex(_LINEAGE // 2)) + secrets.token_hex(8)
                frozen[name] = MigrationState("leaving", move)
                self.source.select_log(name, state)
                self.source.set_migration_state(frozen[name])
                self.target.receive(name, MigrationState("arriving", move))
        return dict(sorted(frozen.items()))

    def _copy(self, name: str, state: MigrationState) -> Moved:
        """Copy what the target still lacks of the log, and verify the copy. A copy with a head is complete."""
        source, target = self.source, self.target
        source.select_log(name, state)
        target.select_log(name, MigrationState(target.logs()[name].phase, state.move))
        with source.reading() as view:
            size, signed = view.end(), read_signed_head(view)
        while not _has_head(target):
            with source.reading() as view, target.writing() as transaction:
                before = transaction.end()
                copied = copy_entries(view, transaction, ENTRIES_PER_COMMIT)
                if copied in (size, before):
                    copy_the_rest(view, transaction)
            self._progress(f"{name}: copied {copied:,} of {size:,} entries")
        self._progress(f"{name}: verifying the copy")
        with target.reading() as view:
            self._audit(view, name, signed)
            moved = Moved(name, size, signed["root"], Frontier.load(size, view.node).root().hex())
        if moved.source_root != moved.target_root:
            raise VerificationError(f"the copy of the log '{name}' has another root than its source")
        return moved


@contextmanager
def migration(location: Location, to: str | None, progress: Progress = lambda _: None) -> Iterator[Migration]:
    """Connect to both databases and yield the `Migration`. `to` is a PostgreSQL URL, or None for SQLite."""
    if to == location.database and (location.folder / SQLITE_FILE).exists():
        location = location._replace(database=None)  # The environment already names the new database.
    with (
        file_errors(location.folder),
        connected(location) as source,
        connected(location._replace(database=to)) as target,
    ):
        yield Migration(location, source, target, progress)


def cancel(location: Location) -> list[str]:
    """Let the source of an unfinished move take writes again. Return the names of the logs that were leaving it."""
    with file_errors(location.folder), connected(location) as source:
        logs = source.logs()
        if any(state.phase == "moved" for state in logs.values()):
            raise StorageError("the move is past cancelling: finish it, and then move the logs back")
        leaving = [name for name, state in logs.items() if state.phase == "leaving"]
        for name in leaving:
            source.select_log(name, logs[name])
            source.set_migration_state(logs[name]._replace(phase="active"))
    return leaving


def _is_under_way(here: MigrationState, there: MigrationState | None) -> bool:
    """Return whether the target's copy belongs to a move that can be resumed.

    If the source is active, the move was cancelled and the copy is stale, although its id is the same.
    """
    return here.phase != "active" and there is not None and there.move == here.move


def _has_head(target: Database) -> bool:
    with target.reading() as view:
        return bool(view.head()[0])

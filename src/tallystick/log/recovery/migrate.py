"""Moving an installation's logs to another database. After a crash at any point, the same call goes on.

A log's custody goes through these steps. None takes the last two until every copy has verified.

    source:  active   leaving   leaving    moved      moved
    target:  -        -         arriving   arriving   active
"""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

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
from tallystick.log.proofs.audit import audit
from tallystick.log.recovery.copy import copy_entries, copy_the_rest
from tallystick.log.state.head import read_signed_head
from tallystick.store.migration import MigrationState
from tallystick.store.protocol import Database

ENTRIES_PER_COMMIT = 50_000

# The start of a move's id stays the same through all of a log's moves, which tells its old copies from other logs.
_LINEAGE = 16

Progress = Callable[[str], None]


class Moved(NamedTuple):
    name: str
    size: int
    source_root: str
    target_root: str


class Migration:
    def __init__(self, location: Location, source: Database, target: Database, progress: Progress) -> None:
        self.source, self.target = source, target
        self._location, self._progress = location, progress

    def run(self) -> list[Moved]:
        ours = self._check()
        if any(state.phase == "active" for state in ours.values()):
            bind(self._location.folder, self.source)  # A folder that was given only the keys does not know yet.
        self.target.create_schema()  # So that a lack of rights there does not leave the source frozen.
        for name, state in ours.items():
            if state.phase == "active":
                # The copy derives the tree and the indexes again, which would bury the traces of an edit.
                self._progress(f"{name}: verifying the source")
                self.source.select_log(name, state)
                with self.source.reading() as view:
                    audit(view, read_keyring(self._location, name), None, None)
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

    def _check(self) -> dict[str, MigrationState]:
        """Raise, before anything is changed, unless this move can be completed."""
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
        if here.phase == "arriving":
            raise StorageError(f"the log '{name}' is still on its way to {self.source.place}: finish that move first")
        if here.phase == "moved":
            if there is None or there.move != here.move or there.phase not in ("arriving", "active"):
                raise StorageError(f"the log '{name}' has left {self.source.place} for another database")
        elif there and not (there.phase in ("arriving", "moved") and there.move[:_LINEAGE] == here.move[:_LINEAGE]):
            raise StorageError(f"{self.target.place} already has a log '{name}': move to an empty database")

    def _freeze(self) -> dict[str, MigrationState]:
        """Stop all writes. A log may be made meanwhile, but not once another is leaving."""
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
            audit(view, read_keyring(self._location, name), None, signed)
            moved = Moved(name, size, signed["root"], Frontier.load(size, view.node).root().hex())
        if moved.source_root != moved.target_root:
            raise VerificationError(f"the copy of the log '{name}' has another root than its source")
        return moved


@contextmanager
def migration(location: Location, to: str | None, progress: Progress = lambda _: None) -> Iterator[Migration]:
    """`to` is a PostgreSQL URL, or None for the data folder's SQLite file."""
    if to == location.database and (location.folder / SQLITE_FILE).exists():
        location = location._replace(database=None)  # The environment already names the new database.
    with (
        file_errors(location.folder),
        connected(location) as source,
        connected(location._replace(database=to)) as target,
    ):
        yield Migration(location, source, target, progress)


def cancel(location: Location) -> list[str]:
    """Let the source of an unfinished move take writes again. Returns the logs that were leaving it."""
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
    """After a cancelled move the copy is stale, though its id is the same."""
    return here.phase != "active" and there is not None and there.move == here.move


def _has_head(target: Database) -> bool:
    with target.reading() as view:
        return bool(view.head()[0])

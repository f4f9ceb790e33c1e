"""A log's migration state, and what each state allows while the log moves between databases.

At most one of the two databases accepts the log's writes at any time, so the log cannot fork.
`tallystick.log.recovery.migrate` carries out the move. Changes of schema are a separate matter: see each store's
`schema`.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from tallystick.errors import StorageError
from tallystick.store.failures import damaged

_REFUSALS = {
    "leaving": "is being moved to another database, and takes no writes: finish `tallystick migrate`, or --cancel it",
    "arriving": "is still being copied there: run the same `tallystick migrate` or `restore` again to finish",
    "moved": "was moved to another database by `tallystick migrate`: use that one",
}


class MigrationState(NamedTuple):
    """Where one database's copy of a log stands in a move. It is stored in the columns `state` and `move` of `logs`.

    An "active" log can be read and written, and a "leaving" one can only be read. An "arriving" log is an unfinished
    copy and a "moved" one is the copy left behind: both are closed to all but the code that moves the log.
    """

    phase: Literal["active", "leaving", "arriving", "moved"] = "active"
    move: str = ""  # A random id, which is the same at both ends of one move.


class SelectedLog(NamedTuple):
    """The log that a store works on. Its `number` is 0 until a log has been found."""

    place: str
    number: int = 0
    name: str = ""
    # The state that the code moving the log expects. It is None for ordinary use.
    migration: MigrationState | None = None

    def check(self, name: str | None, found: MigrationState, *, writing: bool) -> None:
        """Raise unless the log may be used, given the name and state that its row in `logs` has at present.

        `name` is None if the row is gone.
        """
        if name != self.name:
            raise damaged(self.place, f"it has lost the log '{self.name}'")
        if self.migration is None:
            if found.phase != "active" and (writing or found.phase != "leaving"):
                raise _refusal(self.place, self.name, found)
        elif found != self.migration:
            raise StorageError(f"another `tallystick migrate` has taken over the log '{self.name}' in {self.place}")


def check_settled(place: str, logs: Mapping[str, MigrationState]) -> None:
    """Raise unless every log is active. A log that was created in the middle of a move would be left behind."""
    for name, migration in logs.items():
        if migration.phase != "active":
            raise _refusal(place, name, migration)


def check_replaceable(place: str, name: str, found: MigrationState | None) -> None:
    """Raise unless the log is absent, or is an unfinished or left-behind copy that a new one may replace."""
    if found is not None and found.phase not in ("arriving", "moved"):
        raise StorageError(f"{place} already has a log '{name}'")


def check_removable(place: str, logs: Mapping[str, MigrationState]) -> None:
    """Raise unless every log has moved to another database."""
    for name, migration in logs.items():
        if migration.phase != "moved":
            raise StorageError(f"{place} still has the log '{name}', so it was not removed")


def _refusal(place: str, name: str, found: MigrationState) -> StorageError:
    if found.phase not in _REFUSALS:
        return damaged(place, f"the state of the log '{name}' is unknown")
    return StorageError(f"the log '{name}' in {place} {_REFUSALS[found.phase]}")

"""Which database has a log. While it moves, at most one of the two takes writes, so it cannot fork."""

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
    phase: Literal["active", "leaving", "arriving", "moved"] = "active"
    move: str = ""  # Random, and the same at both ends of one move.


class SelectedLog(NamedTuple):
    """The log that a store works on."""

    place: str
    number: int = 0
    name: str = ""
    migration: MigrationState | None = None  # Only whoever moves the log has one.

    def check(self, name: str | None, found: MigrationState, *, writing: bool) -> None:
        """Raise unless the row that now has this number allows the work."""
        if name != self.name:
            raise damaged(self.place, f"it has lost the log '{self.name}'")
        if self.migration is None:
            if found.phase != "active" and (writing or found.phase != "leaving"):
                raise _refusal(self.place, self.name, found)
        elif found != self.migration:
            raise StorageError(f"another `tallystick migrate` has taken over the log '{self.name}' in {self.place}")


def check_settled(place: str, logs: Mapping[str, MigrationState]) -> None:
    """No log is made in a database that is being moved, since it would be left behind."""
    for name, migration in logs.items():
        if migration.phase != "active":
            raise _refusal(place, name, migration)


def check_replaceable(place: str, name: str, found: MigrationState | None) -> None:
    if found is not None and found.phase not in ("arriving", "moved"):
        raise StorageError(f"{place} already has a log '{name}'")


def check_removable(place: str, logs: Mapping[str, MigrationState]) -> None:
    for name, migration in logs.items():
        if migration.phase != "moved":
            raise StorageError(f"{place} still has the log '{name}', so it was not removed")


def _refusal(place: str, name: str, found: MigrationState) -> StorageError:
    if found.phase not in _REFUSALS:
        return damaged(place, f"the state of the log '{name}' is unknown")
    return StorageError(f"the log '{name}' in {place} {_REFUSALS[found.phase]}")

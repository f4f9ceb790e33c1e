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


class Custody(NamedTuple):
    state: Literal["active", "leaving", "arriving", "moved"] = "active"
    move: str = ""  # Random, and the same at both ends of one move.


class Claim(NamedTuple):
    """The log that a store works on."""

    place: str
    number: int = 0
    name: str = ""
    custody: Custody | None = None  # Only whoever moves the log has one.

    def check(self, name: str | None, found: Custody, *, writing: bool) -> None:
        """Raise unless the row that now has this number allows the work."""
        if name != self.name:
            raise damaged(self.place, f"it has lost the log '{self.name}'")
        if self.custody is None:
            if found.state != "active" and (writing or found.state != "leaving"):
                raise _refusal(self.place, self.name, found)
        elif found != self.custody:
            raise StorageError(f"another `tallystick migrate` has taken over the log '{self.name}' in {self.place}")


def check_settled(place: str, logs: Mapping[str, Custody]) -> None:
    """No log is made in a database that is being moved, since it would be left behind."""
    for name, custody in logs.items():
        if custody.state != "active":
            raise _refusal(place, name, custody)


def check_replaceable(place: str, name: str, found: Custody | None) -> None:
    if found is not None and found.state not in ("arriving", "moved"):
        raise StorageError(f"{place} already has a log '{name}'")


def check_removable(place: str, logs: Mapping[str, Custody]) -> None:
    for name, custody in logs.items():
        if custody.state != "moved":
            raise StorageError(f"{place} still has the log '{name}', so it was not removed")


def _refusal(place: str, name: str, found: Custody) -> StorageError:
    if found.state not in _REFUSALS:
        return damaged(place, f"the state of the log '{name}' is unknown")
    return StorageError(f"the log '{name}' in {place} {_REFUSALS[found.state]}")

"""The errors and messages that both stores use, so that the same failure reads the same in each.

`place` is how a message names the database: its path, or its URL without the password.
"""

from tallystick.errors import DatabaseDamaged, StorageError, VerificationError, quoted

ABANDONED = "the read was given up, since nobody waits for it"
CLOSED = "the log is closed"
FORKED = "this began before a fork, and only the parent process can go on with it"


class Busy(StorageError):
    """A lock on the database could not be taken within the timeout."""

    def __init__(self, place: object) -> None:
        super().__init__(place)

    def __str__(self) -> str:
        return f"{self.args[0]} is busy: another writer, such as an import, has held it for too long"


class Replaced(StorageError):
    """A file of the database was deleted or replaced during a read, or during a write that was then rolled back."""

    def __init__(self, place: object) -> None:
        super().__init__(place)

    def __str__(self) -> str:
        return f"files of {self.args[0]} were deleted or replaced while they were in use; try again"


class ReplacedInCommit(Replaced):
    """A write was committed, but to files that the database's path no longer names."""

    def __str__(self) -> str:
        return f"files of {self.args[0]} were deleted or replaced during a commit, so the write may or may not be there"


def damaged(place: object, cause: object) -> DatabaseDamaged:
    return DatabaseDamaged(f"the database {place} is damaged or was altered: {cause}")


def changed_layout(name: str) -> VerificationError:
    return VerificationError(f"the database's layout was changed: {quoted(name)} is not as Tallystick made it")


def foreign_rows(cause: object) -> VerificationError:
    return VerificationError(f"the database holds rows that the log did not write: {cause}")


def wrong_index(finding: str, index: int | None) -> VerificationError:
    return VerificationError(f"an index of the database disagrees with its table: {quoted(finding)}", index)


def check_version(place: object, found: int, known: int) -> None:
    """Refuse a database whose schema is newer than this code knows."""
    if found > known:
        raise StorageError(f"{place} has schema version {found}, and this Tallystick knows {known}: upgrade it")


def unlisted_log(place: object, name: str) -> StorageError:
    return StorageError(f"{place} does not list the log '{name}', so none of its entries can be found there")

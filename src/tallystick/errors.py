"""The base classes of Tallystick's errors, the errors that several layers share, and a few checks of arguments.

More specific subclasses are defined beside the code that uses them, for example in `model.results`, `client.errors`,
`store.failures`, `readers` and `schemes`. A few exceptions do not derive from `TallystickError`:
`http.problems.Problem`, which becomes an HTTP response, those of the standalone `reference_verifier`, and some that
only steer control flow.

`VerificationError` is the verdict that evidence failed a check. Any other error means that the work could not be done,
and is no verdict. `DatabaseDamaged` and `RolledBack` may still come from tampering, so `Log.verify` reports them as a
`VerificationError`.
"""

import io
from collections.abc import Sequence
from itertools import groupby

_MAX_RUNS = 20  # How many runs of indexes a message names.

# The advice that ends a message about a database that lacks entries which the log has signed.
WAYS_ON = (
    "There are two ways on. `tallystick restore --export FILE` brings back the missing entries from a later full "
    "export. `tallystick restore --new-origin NAME` goes on without them under a new name, and records the break"
)
SEE_REPAIR = "`tallystick verify` lists the damage, and `tallystick repair --dry-run` shows what can be mended"


class TallystickError(Exception):
    """The base class of Tallystick's errors."""


class InputError(TallystickError, ValueError):
    """An event, file, query or argument is not acceptable. Nothing was changed."""


class IdempotencyConflict(InputError):
    """An idempotency key was used before, with other content."""


class Replayed(InputError):
    """A signed request with the same signature was received before."""


class Held(InputError):
    """A legal hold covers some of what was to be erased, so nothing was erased."""

    def __init__(self, name: str, what: str) -> None:
        super().__init__(name, what)

    def __str__(self) -> str:
        return (
            f"the legal hold '{self.args[0]}' covers {self.args[1]}, so nothing was erased; --skip-held erases the rest"
        )


class TooSlow(InputError):
    """A search ran past its time limit."""


class NotFound(TallystickError, LookupError):
    """What was asked for, such as an event, a group or a credential, does not exist."""


class NotAuthenticated(TallystickError):
    """The credential or token is unknown, revoked or expired. `code` says which, for programs."""

    def __init__(self, message: str, code: str = "unknown_key") -> None:
        super().__init__(message, code)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[0])


class StorageError(TallystickError):
    """The data folder or the database is missing, incomplete, busy, full, unreadable or out of reach."""


class DatabaseDamaged(StorageError):
    """The database cannot be read as Tallystick left it. To `Log.verify` this is a failed verification."""


class RolledBack(StorageError):
    """The database lacks entries that the log has signed, so signing anything more would fork the log.

    `size` is the number of entries in the database, or 0 if they differ from those that were signed.
    """

    def __init__(self, finding: str, size: int) -> None:
        super().__init__(finding, size)
        self.finding, self.size = finding, size

    def __str__(self) -> str:
        return f"{self.finding}, so the log signs nothing more. {WAYS_ON}"


class VerificationError(TallystickError):
    """The evidence failed a check. `index` is the entry at fault, where one can be named.

    From `Log.verify`, or `verify` of a full export, `damage` lists all that was found: this fault, and up to 999 more.
    """

    damage: "tuple[VerificationError, ...]" = ()

    def __init__(self, reason: str, index: int | None = None) -> None:
        super().__init__(reason, index)
        self.reason = reason
        self.index = index

    def __str__(self) -> str:
        return self.reason if self.index is None else f"entry {self.index}: {self.reason}"


def quoted(text: object) -> str:
    """Return untrusted text quoted, escaped and cut to 80 characters, so that it is safe to put in a message."""
    shown = repr(text)
    return shown if len(shown) <= 80 else f"{shown[:76]}...{shown[-1]}"


def name_entries(indexes: Sequence[int]) -> str:
    """Return ascending indexes in words, such as "entry 3" or "4 entries (3, 7-9)"."""
    runs = [[index for _, index in run] for _, run in groupby(enumerate(indexes), lambda pair: pair[1] - pair[0])]
    named = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:_MAX_RUNS]]
    if len(indexes) == 1:
        return f"entry {indexes[0]}"
    return f"{len(indexes)} entries ({', '.join(named + ['...'] * (len(runs) > _MAX_RUNS))})"


def require_text(name: str, value: object) -> str:
    """Return `value` if it is valid Unicode text and not empty. Otherwise raise an InputError that calls it `name`."""
    if not isinstance(value, str):
        raise InputError(f"{name} must be text, not {type(value).__name__}")
    if not value:
        raise InputError(f"{name} is empty")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise InputError(f"{name} is not valid Unicode") from None
    return value


def check_export_file(file: object) -> None:
    """Raise InputError if `file` is a text file or has no `write` method."""
    if isinstance(file, io.TextIOBase) or not hasattr(file, "write"):
        raise InputError("an export is written to a file opened with 'wb'")

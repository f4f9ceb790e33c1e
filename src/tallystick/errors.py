"""Every error that Tallystick raises on purpose.

`VerificationError` alone means "this was tampered with". All others mean that
the work could not be done, and say nothing about the evidence.
"""

import io

WAYS_ON = (
    "There are two ways on. `tallystick restore --export FILE` brings back the missing entries from a later full "
    "export. `tallystick restore --new-origin NAME` goes on without them under a new name, and records the break"
)


class TallystickError(Exception):
    """The base of all errors below."""


class InputError(TallystickError, ValueError):
    """An event, file, query or argument is not acceptable. Nothing was changed."""


class IdempotencyConflict(InputError):
    """An idempotency key was used before, with other content."""


class Replayed(InputError):
    """The very same signed request was seen before."""


class Held(InputError):
    """A legal hold covers some of what was to be erased, so nothing was."""

    def __init__(self, name: str, what: str) -> None:
        super().__init__(name, what)

    def __str__(self) -> str:
        return f"the legal hold '{self.args[0]}' covers {self.args[1]}, so nothing was erased"


class TooSlow(InputError):
    """A search had to read more entries than its time allowed."""


class NotFound(TallystickError, LookupError):
    """The log has no such event or group."""


class NotAuthenticated(TallystickError):
    """The credential or token is unknown, revoked or expired. `code` says which, for programs."""

    def __init__(self, message: str, code: str = "unknown_key") -> None:
        super().__init__(message, code)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[0])


class StorageError(TallystickError):
    """The data folder is missing, incomplete, busy, full or unreadable."""


class DatabaseDamaged(StorageError):
    """The database cannot be read as Tallystick left it. To `Log.verify` this is a failed verification."""


class RolledBack(StorageError):
    """The database lacks entries that the log has signed. To sign anything now would fork it."""

    def __init__(self, finding: str, size: int) -> None:
        super().__init__(finding, size)
        self.finding, self.size = finding, size

    def __str__(self) -> str:
        return f"{self.finding}, so the log signs nothing more. {WAYS_ON}"


class VerificationError(TallystickError):
    """The evidence does not hold. `index` is the entry at fault, where one can be named."""

    def __init__(self, reason: str, index: int | None = None) -> None:
        super().__init__(reason, index)
        self.reason = reason
        self.index = index

    def __str__(self) -> str:
        return self.reason if self.index is None else f"entry {self.index}: {self.reason}"


def quoted(text: object) -> str:
    """Somebody else's text, made short and harmless enough to stand in a message."""
    shown = repr(text)
    return shown if len(shown) <= 80 else f"{shown[:76]}...{shown[-1]}"


def require_text(name: str, value: object) -> str:
    """Return an argument that must be Unicode text, and not empty."""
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
    if isinstance(file, io.TextIOBase) or not hasattr(file, "write"):
        raise InputError("an export is written to a file opened with 'wb'")

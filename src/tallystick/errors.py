"""Every error that Tallystick raises on purpose.

`VerificationError` alone means "this was tampered with". All others mean that
the work could not be done, and say nothing about the evidence.
"""

import io


class TallystickError(Exception):
    """The base of all errors below."""


class InputError(TallystickError, ValueError):
    """An event, file, query or argument is not acceptable. Nothing was changed."""


class IdempotencyConflict(InputError):
    """An idempotency key was used before, with other content."""


class NotFound(TallystickError, LookupError):
    """The log has no such event or group."""


class StorageError(TallystickError):
    """The data folder is missing, incomplete, busy, full or unreadable."""


class DatabaseDamaged(StorageError):
    """The database cannot be read as Tallystick left it. To `Log.verify` this is a failed verification."""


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

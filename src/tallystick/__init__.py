"""An audit log that proves nothing was changed, and can still forget a person."""

from importlib import import_module
from typing import TYPE_CHECKING

from tallystick.errors import (
    IdempotencyConflict,
    InputError,
    NotFound,
    StorageError,
    TallystickError,
    VerificationError,
)

if TYPE_CHECKING:
    from tallystick.evidence.verify import Report
    from tallystick.log.api import Log
    from tallystick.model.results import Erasure, ErasurePending, Event, Imported, Page, Receipt
    from tallystick.readers import EventFile
    from tallystick.verification import verify

__all__ = [
    "Erasure",
    "ErasurePending",
    "Event",
    "EventFile",
    "IdempotencyConflict",
    "Imported",
    "InputError",
    "Log",
    "NotFound",
    "Page",
    "Receipt",
    "Report",
    "StorageError",
    "TallystickError",
    "VerificationError",
    "verify",
]

# Loaded on first use, so that a verifier or a single scheme never loads the database.
_HOMES = {
    "Erasure": "model.results",
    "ErasurePending": "model.results",
    "Event": "model.results",
    "EventFile": "readers",
    "Imported": "model.results",
    "Log": "log.api",
    "Page": "model.results",
    "Receipt": "model.results",
    "Report": "evidence.verify",
    "verify": "verification",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'tallystick' has no attribute {name!r}")
        return getattr(import_module(f"tallystick.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

"""An audit log that proves nothing was changed, and can still forget a person.

`Log` records, searches, erases and proves events, and `verify` checks an export or a proof without the log.
`tallystick.client` talks to a server, and `tallystick.schemes` has the hashing and signing schemes.

The packages and modules form layers. From the top down:
- `cli`, `server`, `witness` and `client` are the programs and the client library. `http` and `web` are their HTTP
  plumbing and browser pages.
- `capture` carries changes from an application's database into the log, and `integrations` fits it to frameworks.
- `readers` turns users' files into events.
- `log` is the engine, and `store` keeps its data in SQLite or PostgreSQL.
- `verification` and `evidence` implement and verify the format of docs/format.md.
- `model` defines events, times and results, and `schemes` knows nothing of the log.
- `files`, `forks`, `parallel` and `errors` are shared utilities. `reference_verifier` is a standalone script.

Rules:
- Imports point down the layers. The import-linter contracts in pyproject.toml give the exact order.
- This module imports only `errors` when it loads. Any other public name needs an entry in `__all__`, in `_HOMES` and in
  the `TYPE_CHECKING` block.
- The public names and their signatures are listed in tests/public_api.txt, which a test compares with the code.
"""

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
    from tallystick.model.recorder import Recorder
    from tallystick.model.results import (
        Erasure,
        ErasurePending,
        Event,
        Feed,
        Forgetting,
        Imported,
        Leftover,
        Page,
        Receipt,
        Touched,
    )
    from tallystick.readers import EventFile
    from tallystick.verification import verify

__all__ = [
    "Erasure",
    "ErasurePending",
    "Event",
    "EventFile",
    "Feed",
    "Forgetting",
    "IdempotencyConflict",
    "Imported",
    "InputError",
    "Leftover",
    "Log",
    "NotFound",
    "Page",
    "Receipt",
    "Recorder",
    "Report",
    "StorageError",
    "TallystickError",
    "Touched",
    "VerificationError",
    "verify",
]

# The module that defines each name. It is imported on first use, so that a program that needs only the verifier or one
# scheme never loads the database code.
_HOMES = {
    "Erasure": "model.results",
    "ErasurePending": "model.results",
    "Event": "model.results",
    "EventFile": "readers",
    "Feed": "model.results",
    "Forgetting": "model.results",
    "Imported": "model.results",
    "Leftover": "model.results",
    "Log": "log.api",
    "Page": "model.results",
    "Receipt": "model.results",
    "Recorder": "model.recorder",
    "Report": "evidence.verify",
    "Touched": "model.results",
    "verify": "verification",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'tallystick' has no attribute {name!r}")
        return getattr(import_module(f"tallystick.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

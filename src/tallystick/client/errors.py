"""The errors that only a client raises, in addition to those that it shares with `Log`."""

from collections.abc import Sequence

from tallystick.errors import StorageError, TallystickError
from tallystick.model.results import Receipt


class AccessDenied(TallystickError):
    """The server does not accept the credential, or its role does not allow this. Nothing was changed."""


class RequestFailed(StorageError):
    """No usable answer came from the server.

    After a write, `may_be_recorded` says whether the write can have happened. To be sure that it happens exactly once,
    repeat the call with this error's `idempotency_key`.
    """

    def __init__(self, reason: str, *, idempotency_key: str | None = None, may_be_recorded: bool = False) -> None:
        super().__init__(reason)
        self.idempotency_key = idempotency_key
        self.may_be_recorded = may_be_recorded


class PartlyRecorded(RequestFailed):
    """A list of events was sent in parts, and a part after the first failed.

    `receipts` are those of the events at the start of the list, which are recorded. The next `in_doubt` events are
    either all recorded or none of them, and the rest are not recorded. To finish, send the whole list again with this
    error's `idempotency_key`.
    """

    def __init__(
        self, reason: str, *, idempotency_key: str | None = None, receipts: Sequence[Receipt] = (), in_doubt: int = 0
    ) -> None:
        super().__init__(reason, idempotency_key=idempotency_key, may_be_recorded=True)
        self.receipts = list(receipts)
        self.in_doubt = in_doubt

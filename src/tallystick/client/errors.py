"""What can go wrong with a server that cannot with a log in the same process."""

from collections.abc import Sequence

from tallystick.errors import StorageError, TallystickError
from tallystick.model.results import Receipt


class AccessDenied(TallystickError):
    """The server does not accept the credential, or its role does not allow this. Nothing was changed."""


class RequestFailed(StorageError):
    """No usable answer came. If a write `may_be_recorded`, repeat it with this `idempotency_key`."""

    def __init__(self, reason: str, *, idempotency_key: str | None = None, may_be_recorded: bool = False) -> None:
        super().__init__(reason)
        self.idempotency_key = idempotency_key
        self.may_be_recorded = may_be_recorded


class PartlyRecorded(RequestFailed):
    """Of a list that was sent in parts, the first events have `receipts`, and the next `in_doubt` may be recorded."""

    def __init__(
        self, reason: str, *, idempotency_key: str | None = None, receipts: Sequence[Receipt] = (), in_doubt: int = 0
    ) -> None:
        super().__init__(reason, idempotency_key=idempotency_key, may_be_recorded=True)
        self.receipts = list(receipts)
        self.in_doubt = in_doubt

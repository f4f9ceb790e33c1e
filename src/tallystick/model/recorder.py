"""The interface for code that only records events, whether the log is in this process or on a server."""

from collections.abc import Iterable, Mapping
from typing import Protocol, runtime_checkable

from tallystick.errors import InputError, require_text
from tallystick.model.results import Receipt


@runtime_checkable
class Recorder(Protocol):
    """Something that records events durably. `Log` and `Client` both fit this protocol.

    A method returns only after the commit. A repeated call with the same `idempotency_key` records nothing and returns
    the first call's receipts. `InputError` means that nothing was recorded.
    """

    def append(self, event: Mapping[str, object], *, idempotency_key: str | None = None) -> Receipt:
        """Record one event."""

    def append_many(
        self, events: Iterable[Mapping[str, object]], *, idempotency_key: str | None = None
    ) -> list[Receipt]:
        """Record the events in order. Up to 10,000 events and 16 MiB are recorded together or not at all."""


def check_one_kind_of_key(idempotency_key: str | None, idempotent_by: str | None) -> None:
    if idempotent_by is not None and idempotency_key is not None:
        raise InputError("give idempotency_key for the whole list or idempotent_by for each event, not both")
    if idempotent_by is not None:
        require_text("idempotent_by", idempotent_by)

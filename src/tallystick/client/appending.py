"""Appends events: splits a list to fit the server's limits, and checks each receipt against what was sent."""

from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from typing import NamedTuple

from tallystick.client.answers import Acknowledgement, read, read_evidence
from tallystick.client.calling import Caller, choose_key, encode, writing
from tallystick.client.errors import PartlyRecorded, RequestFailed
from tallystick.client.steps import Steps
from tallystick.client.trust import Trust, asking_proof
from tallystick.errors import InputError, TallystickError, VerificationError
from tallystick.evidence.documents import Proof, from_hex
from tallystick.evidence.entries import Entry
from tallystick.evidence.results import to_receipt
from tallystick.evidence.statements import Checkpoint
from tallystick.evidence.verify import verify_included
from tallystick.model.events import flatten
from tallystick.model.results import Receipt

# These are the server's limits. They decide where a list is split, and each part has its own idempotency key. If they
# changed, a half-sent list could not be resumed, because its parts would no longer match their keys.
MAX_BATCH = 10_000
MAX_BODY_BYTES = 16 << 20


class Prepared(NamedTuple):
    """A validated event, as flat values and as the JSON to send."""

    values: dict[str, str]
    json: bytes


def encode_event(event: Mapping[str, object]) -> Prepared:
    """Validate and encode an event. Refuse what the server would, so that a bad event cannot stop a list halfway."""
    values = flatten(event)
    json = encode(values)
    if len(json) + len(b"[]") > MAX_BODY_BYTES:
        raise InputError(f"as JSON the event has {len(json):,} bytes; a request holds {MAX_BODY_BYTES:,}")
    return Prepared(values, json)


def split(events: Iterable[Mapping[str, object]]) -> list[list[Prepared]]:
    """Encode the events and divide them, in order, among as few requests as the server's limits allow."""
    parts: list[list[Prepared]] = []
    room = 0
    for position, event in enumerate(events):
        try:
            prepared = encode_event(event)
        except InputError as error:
            raise InputError(f"event {position}: {error}") from None
        size = len(prepared.json) + len(b",")
        if size > room or len(parts[-1]) == MAX_BATCH:
            parts.append([])
            room = MAX_BODY_BYTES - len(b"[")
        parts[-1].append(prepared)
        room -= size
    return parts


class Appending:
    """One call of `append` or `append_many`. Each part of its list is one commit, with its own idempotency key."""

    def __init__(self, caller: Caller, trust: Trust | None, idempotency_key: str | None, by: str | None = None) -> None:
        self._caller, self._trust, self._by = caller, trust, by
        self._key, self._key_is_new = choose_key(idempotency_key), idempotency_key is None and by is None

    def send(self, parts: Sequence[Sequence[Prepared]]) -> Steps[list[Receipt]]:
        """Send the parts in order, and return all receipts.

        The first part uses the call's idempotency key, and later parts use keys derived from it. Repeating the call
        with the same key therefore records only the parts that are missing.
        """
        receipts: list[Receipt] = []
        for number, part in enumerate(parts):
            key = f"{sha256(self._key.encode()).hexdigest()}/{number}" if number else self._key
            try:
                receipts += yield from self._send_part(part, key)
            except TallystickError as error:
                if not receipts:
                    raise
                progress = f"the first {len(receipts):,} events are recorded, under the idempotency key {self._key!r}"
                if isinstance(error, VerificationError):
                    error.add_note(f"Before that, {progress}")
                    raise
                in_doubt = len(part) if isinstance(error, RequestFailed) and error.may_be_recorded else 0
                raise PartlyRecorded(
                    f"{progress}. Of the next: {error}", idempotency_key=self._key, receipts=receipts, in_doubt=in_doubt
                ) from error
        return receipts

    def _send_part(self, part: Sequence[Prepared], key: str) -> Steps[list[Receipt]]:
        """Send one request, and verify its receipts if the client has the log's public key."""
        before = self._trust.largest if self._trust else None
        query = asking_proof(before) if self._trust else None
        if self._by is not None:
            query = {**(query or {}), "idempotent_by": self._by}
        body = b"[" + b",".join(event.json for event in part) + b"]"
        with writing(key, shown=self._key) as write:
            response = yield from self._caller.call("POST", "events", query, body=body, write=write)
            answers = read(response, list[Acknowledgement])
            if len(answers) != len(part):
                failure = VerificationError if self._trust else RequestFailed
                raise failure(f"the answer has {len(answers):,} receipts for {len(part):,} events")
            receipts = [Receipt(id=answer.id, index=answer.index, received=answer.received) for answer in answers]
            if self._trust:
                proofs = read_evidence([answer.proof for answer in answers], list[Proof])
                checkpoint = yield from self._trust.accept(proofs[0].checkpoint, before, proofs[0].consistency)
                has_blanks = _verify_receipts(part, receipts, proofs, checkpoint, in_a_row=self._by is None)
                if self._key_is_new and before and receipts[0].index < before.checkpoint.size:
                    raise VerificationError("it was in the log before this event was sent", receipts[0].index)
                if has_blanks and self._key_is_new and not write.is_repeat:
                    # An erasure may have come between the commit and its proof. But a marker could equally hide a
                    # value that the server substituted, and the client cannot tell the two apart.
                    raise RequestFailed("the proof of a new event has erased values, so it could not be checked")
        return receipts


def _verify_receipts(
    sent: Sequence[Prepared],
    receipts: Sequence[Receipt],
    proofs: Sequence[Proof],
    checkpoint: Checkpoint,
    *,
    in_a_row: bool,
) -> bool:
    """Check that the proofs show the sent events, at the receipts' indexes, which are consecutive if `in_a_row`.

    Return True if any value is erased, and so could not be compared.
    """
    has_blanks = False
    for index, (event, receipt, proof) in enumerate(zip(sent, receipts, proofs, strict=True), receipts[0].index):
        entry = Entry(proof.leaf, proof.values)
        entry.verify_item()
        verify_included(entry, from_hex(proof.proof), checkpoint)
        if receipt != to_receipt(entry.leaf) or entry.leaf.kind != "event":
            raise VerificationError("the receipt and its proof are not of the same event", receipt.index)
        if in_a_row and receipt.index != index:
            raise VerificationError(f"it stands where entry {index} is due among the receipts", receipt.index)
        texts = entry.texts()
        if not texts.items() <= event.values.items() or (proof.values or event.values).keys() != event.values.keys():
            raise VerificationError("the log holds other values than were sent", receipt.index)
        if texts != event.values:
            has_blanks = True
            if checkpoint.size <= (receipts[-1] if in_a_row else receipt).index + 1:
                raise VerificationError("a value is blank, and no erasure entry follows", receipt.index)
    return has_blanks

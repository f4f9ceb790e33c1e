"""Verifies every checkpoint that the client receives: its signature, and that the log has only grown."""

import threading
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

from tallystick.client.answers import ConsistencyProof, read
from tallystick.client.calling import Caller
from tallystick.client.steps import Steps
from tallystick.errors import NotFound, VerificationError
from tallystick.evidence.documents import Consistency
from tallystick.evidence.handovers import KeyHistory, open_checkpoints
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.statements import Checkpoint
from tallystick.evidence.verify import signed_checkpoint_in, verify_extends
from tallystick.forks import renew_after_fork


class Seen(NamedTuple):
    """A verified checkpoint, both parsed and as signed JSON."""

    checkpoint: Checkpoint
    signed: dict[str, Any]


class Trust:
    """The log's public key, and the largest checkpoint verified so far. Threads and tasks may share it.

    The tree of every accepted checkpoint is a prefix of the tree of `largest`, in whatever order the answers arrive.
    """

    def __init__(self, caller: Caller, key: str, since: Mapping[str, Any] | None) -> None:
        self._caller, self._key = caller, PublicKey.parse(key)
        self.largest: Seen | None = None
        if since is not None:
            self.largest = self.open_kept(since)
        self._renew()
        renew_after_fork(self)

    def open_kept(self, kept: Mapping[str, Any]) -> Seen:
        """Verify the signature of a checkpoint that the caller kept and passed as `since`."""
        return self._open(dict(signed_checkpoint_in(kept) or {}), self.largest, "the earlier checkpoint")

    def accept(self, signed: object, before: Seen | None, proof: Consistency | None = None) -> Steps[Checkpoint]:
        """Verify and return the checkpoint of an answer, and make it `largest` if it is larger.

        `before` is what `largest` was when the request was made. A checkpoint smaller than that shows a rollback. One
        that is only smaller than the present `largest` raced with another answer, and is accepted if the server proves
        the two consistent. `proof` is the consistency proof that came with the answer, if any.
        """
        while True:
            known = self.largest
            answer = self._open(signed, known, "the checkpoint")
            if before and answer.checkpoint.size < before.checkpoint.size:
                raise _rolled_back(before.checkpoint, f"only {answer.checkpoint.size}")
            if known and known.checkpoint.size >= answer.checkpoint.size:
                yield from self.check_extends(answer.checkpoint, known.checkpoint, None)
                return answer.checkpoint
            if known:
                yield from self.check_extends(known.checkpoint, answer.checkpoint, proof)
            with self._lock:
                # If another answer was accepted meanwhile, the loop runs again to check this answer against it.
                if self.largest is known:
                    self.largest = answer
                    return answer.checkpoint

    def history(self) -> KeyHistory:
        """Return the log's keys, as far as the checkpoints that were accepted show them."""
        if self.largest is None:
            return KeyHistory((self._key,))
        return open_checkpoints(self.largest.signed, key=self._key).history

    def check_extends(self, earlier: Checkpoint, later: Checkpoint, proof: Consistency | None) -> Steps[None]:
        """Check that `later` extends `earlier`, fetching a consistency proof unless `proof` is the right one."""
        if 0 < earlier.size < later.size and (proof is None or proof.size != earlier.size):
            try:
                response = yield from self._caller.call("GET", "consistency", {"from": earlier.size, "to": later.size})
            except NotFound:
                raise _rolled_back(later, "fewer") from None
            proof = Consistency(earlier.size, read(response, ConsistencyProof).proof)
        verify_extends(earlier, later, proof)

    def _open(self, signed: Any, known: Seen | None, name: str) -> Seen:
        """Verify a checkpoint's signature. The result carries every handover seen so far, to keep old keys retired."""
        opened = open_checkpoints(signed, known.signed if known else None, key=self._key, name=name)
        return Seen(opened.checkpoint, opened.history.attach(deepcopy(signed)))

    def _renew(self) -> None:
        self._lock = threading.Lock()


def asking_proof(before: Seen | None) -> dict[str, object]:
    """Return the query parameters that request evidence, including a consistency proof from `before`."""
    return {"proof": "true", "since": before.checkpoint.size if before else None}


def _rolled_back(earlier: Checkpoint, now: str) -> VerificationError:
    return VerificationError(f"the log was rolled back: it signed for {earlier.size} entries, and now has {now}")

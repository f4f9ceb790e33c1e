"""The log's key, and the largest checkpoint seen so far. Every checkpoint that the client meets is opened here."""

import threading
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

from tallystick.client.answers import ConsistencyProof, read
from tallystick.client.calling import Caller
from tallystick.client.forks import renewed_after_fork
from tallystick.client.steps import Steps
from tallystick.errors import NotFound, VerificationError
from tallystick.evidence.documents import Consistency
from tallystick.evidence.handovers import open_checkpoints
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.statements import Checkpoint
from tallystick.evidence.verify import signed_checkpoint_in, verify_extends


class Seen(NamedTuple):
    checkpoint: Checkpoint
    signed: dict[str, Any]


class Trust:
    """Each checkpoint that was accepted is of a start of the tree of `largest`, whatever order they came in."""

    def __init__(self, caller: Caller, key: str, since: Mapping[str, Any] | None) -> None:
        self._caller, self._key = caller, PublicKey.parse(key)
        self.largest: Seen | None = None
        if since is not None:
            self.largest = self.open_kept(since)
        self._renew()
        renewed_after_fork.add(self)

    def open_kept(self, kept: Mapping[str, Any]) -> Seen:
        return self._open(dict(signed_checkpoint_in(kept) or {}), self.largest, "the earlier checkpoint")

    def accept(self, signed: object, before: Seen | None, link: Consistency | None = None) -> Steps[Checkpoint]:
        """Check the checkpoint of an answer. `before` was the largest when the request was made.

        An answer older than `before` shows a rollback. One that is only older than the largest
        has raced with another, and must be proven a start of it.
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
                yield from self.check_extends(known.checkpoint, answer.checkpoint, link)
            with self._lock:
                if self.largest is known:  # Otherwise another answer came meanwhile, and this must agree with it.
                    self.largest = answer
                    return answer.checkpoint

    def check_extends(self, earlier: Checkpoint, later: Checkpoint, link: Consistency | None) -> Steps[None]:
        """Asks the server for the link, unless `link` is the one that is needed."""
        if 0 < earlier.size < later.size and (link is None or link.size != earlier.size):
            try:
                response = yield from self._caller.call("GET", "consistency", {"from": earlier.size, "to": later.size})
            except NotFound:
                raise _rolled_back(later, "fewer") from None
            link = Consistency(earlier.size, read(response, ConsistencyProof).proof)
        verify_extends(earlier, later, link)

    def _open(self, signed: Any, known: Seen | None, name: str) -> Seen:
        """Every handover of the key that was ever seen stays attached, so that a retired key stays retired."""
        opened = open_checkpoints(signed, known.signed if known else None, key=self._key, name=name)
        return Seen(opened.checkpoint, opened.history.attach(deepcopy(signed)))

    def _renew(self) -> None:
        self._lock = threading.Lock()


def asking_proof(before: Seen | None) -> dict[str, object]:
    """The query that asks for evidence, with the link from `before`."""
    return {"proof": "true", "since": before.checkpoint.size if before else None}


def _rolled_back(earlier: Checkpoint, now: str) -> VerificationError:
    return VerificationError(f"the log was rolled back: it signed for {earlier.size} entries, and now has {now}")

"""Holding the live log to all that a verifier trusts: a key, an earlier checkpoint and witnesses."""

from collections.abc import Sequence
from dataclasses import replace

from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.verify import Kept, Report, open_with_kept
from tallystick.evidence.witnessed import verify_witnessed
from tallystick.log.proofs.audit import audit
from tallystick.log.proofs.prove import Prover, all_witnessed
from tallystick.log.state.head import read_signed_head
from tallystick.log.state.keyring import Keyring
from tallystick.store.protocol import Snapshot


def verify_live(
    view: Snapshot, keys: Keyring, key: PublicKey | None, kept: Kept | None, witnesses: Sequence[WitnessKey]
) -> Report:
    """Audit the log. Its stored tree can then be trusted to link it to a note, and to the witnesses' checkpoints."""
    report = audit(view, keys, key, None if isinstance(kept, str) else kept)
    opened, earlier = open_with_kept(read_signed_head(view), kept, key=key or keys.signing.public)
    checkpoint = opened.checkpoint
    Prover(view, checkpoint).link(earlier)
    coverage = verify_witnessed(all_witnessed(view, keys, checkpoint), witnesses, opened, range(checkpoint.size))
    return replace(report, since=earlier, witnesses=coverage)

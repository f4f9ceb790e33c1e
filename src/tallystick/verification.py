"""`tallystick.verify`: the verifier in `evidence`, with its fast path and helper processes added.

The lines of a full export are cut into batches for `fastpath`, which runs here or in a helper process. A batch that it
declines goes through the plain path in this process, which names the fault. Everything else, including the cross-entry
rules and the tree, is checked in this process by `evidence.verify`.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from io import IOBase
from typing import IO, Any

from tallystick.errors import VerificationError
from tallystick.evidence import fastpath
from tallystick.evidence.damage import export_damage, with_damage
from tallystick.evidence.reading import Line
from tallystick.evidence.rules import EntryFacts
from tallystick.evidence.verify import Report, TrustedCheckpoint, check_lines, verify_evidence
from tallystick.model.batches import in_batches
from tallystick.model.shapes import Names
from tallystick.parallel import check_jobs, parallel_map

# A batch's facts as a helper sends them. Most entries have the same attributes, and sending those with each would slow
# verification down. So this has the distinct values of `present`, each entry's position among them, and the facts.
_Packed = tuple[list[Names | None], list[int], list[EntryFacts]]


def verify(
    evidence: IO[bytes] | Mapping[str, Any],
    *,
    key: str,
    since: TrustedCheckpoint | None = None,
    witnesses: Iterable[str] = (),
    jobs: int = 1,
) -> Report:
    """Verify an export or proof, from a binary file or as `Log.prove` returned it, and report what was covered.

    `key` is the log's public key. `since` is an earlier signed checkpoint or signed note, which the log must extend.
    `witnesses` are the public keys of the witnesses whose cosignatures are required.
    If `jobs` is above 1, that many helper processes share the hashing of a large full export.
    Raises VerificationError if the evidence is wrong, and InputError if it cannot be checked.
    """
    check_jobs(jobs)
    start = evidence.tell() if isinstance(evidence, IOBase) and evidence.seekable() else None
    has_begun = False
    with ExitStack() as helpers:

        def check_in_batches(lines: Iterable[Line], size: int) -> Iterator[EntryFacts]:
            nonlocal has_begun
            has_begun = True
            sent: deque[fastpath.LineBatch] = deque()
            results = parallel_map(_check_batch, _batches(lines, size, sent), jobs)
            for checked in helpers.enter_context(closing(results)):
                batch = sent.popleft()
                yield from check_lines(*batch) if checked is None else _unpacked(checked)

        try:
            return verify_evidence(evidence, key=key, since=since, witnesses=witnesses, check_lines=check_in_batches)
        except VerificationError as error:
            helpers.close()
            # A pipe cannot be read again, and a fault in the checkpoint leaves nothing to compare entries with.
            if isinstance(evidence, Mapping) or start is None or not has_begun:
                raise with_damage(error, ()) from None
            raise with_damage(error, export_damage(evidence, start)) from None


def _batches(lines: Iterable[Line], size: int, sent: deque[fastpath.LineBatch]) -> Iterator[fastpath.LineBatch]:
    """Cut the lines into batches. Each is also added to `sent`, so that the plain path can check a declined one."""
    start = 0
    for some_lines in in_batches(lines, lambda line: 2 * len(line[1])):
        sent.append(fastpath.LineBatch(some_lines, size, start))
        yield sent[-1]
        start += len(some_lines)


def _check_batch(batch: fastpath.LineBatch) -> _Packed | None:
    if (checked := fastpath.check_lines(batch)) is None:
        return None
    distinct: dict[Names | None, int] = {}
    positions = []
    for facts in checked:
        positions.append(distinct.setdefault(facts.present, len(distinct)))
        facts.present = None
    return list(distinct), positions, checked


def _unpacked(packed: _Packed) -> list[EntryFacts]:
    distinct, positions, checked = packed
    for facts, position in zip(checked, positions, strict=True):
        facts.present = distinct[position]
    return checked

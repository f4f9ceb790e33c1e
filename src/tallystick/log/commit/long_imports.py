"""Importing files in short turns, so that other writers go on, and going on with such an import after a crash.

All the files are first read to their ends, without the write lock. That finds any bad line, and gives each event a
checksum, which the second reading must repeat. Each turn then stores, with its entries, how far the file has come.
"""

from array import array
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from hashlib import blake2b
from itertools import islice
from operator import mul

import msgspec

from tallystick.errors import InputError, StorageError
from tallystick.evidence.entries import INCIDENTS
from tallystick.log.commit.imports import (
    Source,
    batches_of,
    check_source,
    fingerprint_of,
    look_back,
    repeated_in,
    set_aside,
)
from tallystick.log.commit.parts import Match, Parted, PartedImports
from tallystick.log.commit.prepare import Prepared, prepare_batch
from tallystick.log.commit.sequencer import matches_retry
from tallystick.log.commit.turns import TURN_BYTES, taking_turn
from tallystick.log.commit.writer import Writer
from tallystick.log.search.index import exact_term
from tallystick.log.state.handle import Handle
from tallystick.model.batches import Batch, ColumnGroup, for_each_event, without_variants
from tallystick.model.events import flatten
from tallystick.model.results import Imported
from tallystick.model.times import now, to_datetime
from tallystick.parallel import parallel_map
from tallystick.store.protocol import Filter, Snapshot, Span
from tallystick.store.write_lock import Pace

_RECOVERIES = ("tallystick.restore", *INCIDENTS)


def import_in_turns(handle: Handle, sources: Iterable[Source], *, again: bool, jobs: int) -> list[Imported]:
    """Check all the sources, and then record what is not recorded yet."""
    files, pace = [_File(handle, check_source(source), again) for source in sources], Pace()
    with handle.store.reading() as view:
        for number, file in enumerate(files):
            file.look_back(view, files[:number])
    try:
        for file in files:
            file.record(pace, jobs)
        # Until now, a rerun with `again` could tell the files that are done from repeats that it is to record.
        if begun := [file for file in files if file.parted]:
            with taking_turn(handle, pace) as writer:
                for file in begun:  # A restore may have taken back turns of a file that was done.
                    closed = msgspec.structs.replace(file.unchanged(writer), is_open=False, name="")
                    PartedImports(writer.keys).put(writer.transaction, closed)
    except StorageError as error:
        raise StorageError(f"the import was interrupted, and goes on if it is run again: {error}") from None
    return [file.result for file in files]


class _File:
    """One file's import. Making it checks the file."""

    def __init__(self, handle: Handle, source: Source, again: bool) -> None:
        self._handle, self._source, self._again, self._parts = handle, source, again, PartedImports(handle.keys)
        self._sums = array("Q")
        for batch in batches_of(source):
            self._sums.extend(for_each_event(_checksums, without_variants(batch)))
        self.result = Imported(name=source.name, events=0, skipped=False, imported_before=None)
        self.parted: Parted | None = None
        self._fingerprint, self._size = b"", 0  # The log's size is that at the last look.

    def look_back(self, view: Snapshot, others: Sequence["_File"]) -> None:
        """Decide whether the file is new, a repeat, or partly recorded. `others` come before it in the same call."""
        taken = [other.parted for other in others]
        self._size, self._fingerprint = view.end(), fingerprint_of(self._handle.keys, self._source)
        for parted in self._parts.all(view):
            if parted not in taken and (match := self._is_continued(view, parted)):
                self._check_not_brought_back(view, parted, match)
                self.parted, self.result = parted, replace(self.result, resumed_after=parted.done)
                return
        if not self._again and self._sums and any(other._sums == self._sums for other in others):
            self.result = replace(self.result, skipped=True, imported_before=to_datetime(now()))
        else:
            self.result = look_back(
                view, self._handle.keys, self._source, self._fingerprint, again=self._again, besides=taken
            )

    def record(self, pace: Pace, jobs: int) -> None:
        done = self.result.resumed_after
        if self.result.skipped or done == len(self._sums):
            return
        rest = self._checksum(done, len(self._sums))
        with closing(self._turns(done, pace, jobs)) as turns:
            for events in turns:
                rest = (rest - self._checksum(done, done + len(events))) % 2**64
                with taking_turn(self._handle, pace) as writer:
                    parted = self.unchanged(writer) if self.parted else self._begin(writer)
                    span = Span(writer.size, len(events))
                    writer.transaction.expect({event.group for event in events if event.group})
                    writer.add_prepared(events)
                    parted = self._parts.extend(writer.transaction, parted, span, rest)
                    pace.count(len(events))
                self.parted, done = parted, parted.done
        self.result = replace(self.result, events=done - self.result.resumed_after)

    def _is_continued(self, view: Snapshot, parted: Parted) -> Match | None:
        """Compare the file with an import that has not ended: its rest by checksum, and its start by the entries."""
        total = len(self._sums)
        if not (parted.is_open and parted.total == total and parted.rest == self._checksum(parted.done, total)):
            return None
        match = self._parts.match(view, parted, map(flatten, self._source))
        is_known = parted.done < total or parted.name == self._parts.name_hash(self._source.name)
        return match if match and (is_known or match.has_values) else None

    def _check_not_brought_back(self, view: Snapshot, parted: Parted, match: Match) -> None:
        """Refuse to go on if a restore has brought back later turns from an export, which has no record of them."""
        recoveries = Filter(view.end(), tenants=[0], required=[[[exact_term("action", one)] for one in _RECOVERIES]])
        start, last = sum(parted.last), max((entry.leaf.index for entry in view.find(recoveries)), default=0)
        for entry in islice(view.entries(start), max(last - start, 0)):
            if match.following and entry.texts() and matches_retry(entry, match.following):
                raise InputError(
                    f"the import of {self._source.name} cannot go on: a restore or a repair has brought back more "
                    f"than the first {parted.done:,} of its events, from entry {entry.leaf.index} on. Import a file "
                    "with only the events that the log lacks, with --again (in Python, again=True)"
                )

    def _begin(self, writer: Writer) -> Parted:
        """Return a new import with no entries, unless another process has begun on the same file since the check."""
        view, total, name = writer.transaction, len(self._sums), self._parts.name_hash(self._source.name)
        if self._again:
            set_aside(writer, self._source)
        else:
            since = [one for one in self._parts.all(view) if one.first >= self._size and one.total == total]
            matches = (self._parts.match(view, one, map(flatten, self._source)) for one in since)
            is_begun = any(match and match.has_values for match in matches)
            is_whole = any(span.first >= self._size for span in view.imports(self._fingerprint))
            # An erasure removes the fingerprint, and to import the file once more would bring its values back.
            erased = [span for span in view.imports(None) if span.first >= self._size and span.size == total]
            if is_begun or is_whole or repeated_in(view, self._source, erased):
                raise self._overtaken()
        return Parted(writer.size, total, 0, 0, Span(writer.size, 0), is_open=True, name=name)

    def unchanged(self, writer: Writer) -> Parted:
        """Return the stored import, and raise unless it has come just as far as this process took it."""
        assert self.parted
        stored = self._parts.get(writer.transaction, self.parted.first)
        if stored is None or (stored.done, stored.rest) != (self.parted.done, self.parted.rest):
            raise self._overtaken()
        return stored

    def _overtaken(self) -> InputError:
        return InputError(
            f"another process has imported from {self._source.name} meanwhile, or the log was restored. "
            "Run this again when that has ended: it records only what is missing"
        )

    def _turns(self, done: int, pace: Pace, jobs: int) -> Generator[list[Prepared], None, None]:
        """Yield the events from number `done` on, as many at a time as the next turn may take."""
        starts: deque[int] = deque()  # The number of the first event of each batch that is being prepared.
        turn: list[Prepared] = []
        weight = 0
        with closing(parallel_map(prepare_batch, self._read_again(done, starts), jobs)) as prepared:
            for events in prepared:
                for event in events[max(done - starts.popleft(), 0) :]:
                    turn.append(event)
                    if (weight := weight + len(event.texts)) >= TURN_BYTES or len(turn) >= pace.size:
                        yield turn
                        turn, weight = [], 0
        if turn:
            yield turn

    def _read_again(self, done: int, starts: deque[int]) -> Iterator[Batch]:
        """Yield the batches that have events from number `done` on, having compared each with the first reading."""
        start = 0
        for batch in batches_of(self._source):
            sums = array("Q", for_each_event(_checksums, without_variants(batch)))
            if sums != self._sums[start : start + len(sums)]:
                raise self._changed()
            if start + len(sums) > done:
                starts.append(start)
                yield batch
            start += len(sums)
        if start != len(self._sums):
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(
            f"{self._source.name} has changed since it was checked, so its import has stopped. "
            "Put the file back as it was, and run this again"
        )

    def _checksum(self, start: int, stop: int) -> int:
        """Return a checksum of these events and their places. Those of adjoining ranges add up."""
        return sum(map(mul, self._sums[start:stop], range(2 * start + 1, 2 * stop, 2))) % 2**64


def _checksums(table: ColumnGroup) -> Iterator[int]:
    names, columns = zip(*sorted(zip(table.names, table.columns, strict=True)), strict=True)
    encode, begun = msgspec.msgpack.Encoder().encode, blake2b(msgspec.msgpack.encode(names), digest_size=8)
    for row in zip(*columns, strict=True):
        digest = begun.copy()
        digest.update(encode(row))
        yield int.from_bytes(digest.digest())

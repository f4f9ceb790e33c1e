"""Importing files in one transaction, and recognising those that were imported before.

Each import is stored with the span of its entries and a fingerprint, which is a keyed hash of the file's digest.
`long_imports` imports in turns instead, and `parts` has the records of that.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Protocol, runtime_checkable

import msgspec

from tallystick.errors import InputError
from tallystick.log.commit.parts import Parted, PartedImports
from tallystick.log.commit.prepare import prepare_batch
from tallystick.log.commit.sequencer import matches_retry
from tallystick.log.commit.writer import Writer
from tallystick.log.state.keyring import Keyring
from tallystick.model.batches import Batch, as_batch, in_batches, weight
from tallystick.model.events import flatten
from tallystick.model.results import Imported
from tallystick.model.times import format_datetime, to_datetime
from tallystick.parallel import parallel_map
from tallystick.store.protocol import Snapshot, Span


@runtime_checkable
class Source(Protocol):
    """Events that can be read more than once, such as a `tallystick.EventFile`."""

    @property
    def name(self) -> str: ...

    def digest(self) -> bytes:
        """Return a hash of the file's bytes."""

    def __iter__(self) -> Iterator[Mapping[str, object]]: ...


@runtime_checkable
class BatchedSource(Protocol):
    """A `Source` that can also give its events already checked, flattened and in batches, which is much faster.

    The name has an underscore because `EventFile` is public and `Batch` is not.
    """

    @property
    def _ready_batches(self) -> Iterator[Batch] | None:
        """The same events as the source yields one by one, or None if they must be read that way."""

    @property
    def _without_preset(self) -> Iterator[Mapping[str, object]] | None:
        """The events that the source gives with no preset, or None if it has not chosen one by itself."""


def check_source(source: Source) -> Source:
    if not isinstance(source, Source):
        raise InputError(f"a file to import is given as an EventFile, not as {type(source).__name__}")
    return source


def fingerprint_of(keys: Keyring, source: Source) -> bytes:
    return keys.keyed_hash(b"import", source.digest())


def import_source(writer: Writer, source: Source, *, again: bool, jobs: int) -> Imported:
    """Add the source's events to the log, unless they were imported before and `again` is not set."""
    fingerprint = fingerprint_of(writer.keys, check_source(source))
    result = look_back(writer.transaction, writer.keys, source, fingerprint, again=again)
    if result.skipped:
        return result
    if again:
        set_aside(writer, source)
    first = writer.size
    with closing(parallel_map(prepare_batch, batches_of(source), jobs)) as prepared:
        for events in prepared:
            writer.add_prepared(events)
    if writer.size > first:
        writer.transaction.put_import(fingerprint, Span(first, writer.size - first))
    return replace(result, events=writer.size - first)


def look_back(
    view: Snapshot,
    keys: Keyring,
    source: Source,
    fingerprint: bytes,
    *,
    again: bool,
    besides: Collection[Parted | None] = (),
) -> Imported:
    """Compare the source with earlier imports, and return the outcome as far as those decide it, with no events.

    Without `again`, a repeat is skipped. InputError is raised instead if an erasure has touched the earlier import, or
    if the source is, or once was, that of an import in turns which has not ended and is not among `besides`.
    """
    same_file = view.imports(fingerprint)
    # An erasure removes the fingerprint of each import that it touches, so such an import can be recognised only by
    # comparing its remaining values.
    spans = [*same_file, *view.imports(None)]
    repeated = repeated_in(view, source, spans)
    if spans and not repeated and isinstance(source, BatchedSource):
        # The same command may have imported the file before a preset knew its format.
        repeated = repeated_in(view, source._without_preset or (), spans)
    repeats = {span.first: span not in same_file for span in repeated}  # First index -> whether anything was erased.
    parts = PartedImports(keys)
    in_turns = [one for one in parts.all(view) if one not in besides]
    first_event = [*map(flatten, islice(source, 1))] if in_turns else []
    for parted in in_turns:
        if parted.done == parted.total and any(parts.may_begin_with(view, parted, event) for event in first_event):
            match = parts.match(view, parted, map(flatten, source))
            if match and match.has_values and match.following is None:
                repeats[parted.first] = match.is_erased
    before = None
    if earlier := sorted(repeats, key=repeats.__getitem__) or [span.first for span in same_file]:
        before = to_datetime(view.entry(earlier[0]).leaf.received)
        if repeats and not again:
            if not repeats[earlier[0]]:
                return Imported(name=source.name, events=0, skipped=True, imported_before=before)
            raise InputError(
                f"{source.name} matches what is left of a file imported before, at {format_datetime(before)}, of "
                "which values were erased since. Importing it could bring them back; to do so anyway, pass --again "
                "(in Python, again=True)"
            )
    for parted in () if again else (one for one in in_turns if one.done < one.total):
        is_alike = view.entry(parted.first).texts() and any(parts.may_begin_with(view, parted, e) for e in first_event)
        if is_alike or parted.name == parts.name_hash(source.name):
            raise InputError(
                f"an import of {source.name} has recorded {parted.done:,} of {parted.total:,} events, and has not "
                "ended. It goes on only with --no-atomic, the same options and the file unchanged. To record all of "
                "this file instead, pass --again (in Python, atomic=False and again=True)"
            )
    return Imported(
        name=source.name, events=0, skipped=False, imported_before=before, erased_since=any(repeats.values())
    )


def set_aside(writer: Writer, source: Source) -> None:
    """Let the source's name be used again, although an import under that name has not ended."""
    parts = PartedImports(writer.keys)
    for parted in parts.all(writer.transaction):
        if parted.done < parted.total and parted.name == parts.name_hash(source.name):
            parts.put(writer.transaction, msgspec.structs.replace(parted, name=""))


def batches_of(source: Source) -> Iterable[Batch]:
    ready = source._ready_batches if isinstance(source, BatchedSource) else None
    return ready or map(as_batch, in_batches(map(flatten, source), weight))


def repeated_in(view: Snapshot, events: Iterable[Mapping[str, object]], spans: list[Span]) -> list[Span]:
    """Return the spans whose entries match exactly these events, apart from what was erased.

    Nearly always the first event rules out every span, and the rest of the file is not read.
    """
    if not spans:
        return []
    count = 0
    # A span must have at least one item left. One that retention has emptied would match any file of its length.
    recognised: set[Span] = set()
    for event in map(flatten, events):
        stored = {span: view.entry(span.first + count) for span in spans if count < span.size}
        spans = [span for span, entry in stored.items() if entry.values is None or matches_retry(entry, event)]
        if not spans:
            return []
        recognised.update(span for span in spans if stored[span].values)
        count += 1
    return [span for span in spans if span.size == count and span in recognised]

"""Importing files in one transaction, and recognising those that were imported before.

Each import is stored with the span of its entries and a fingerprint, which is a keyed hash of the file's digest.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import Protocol, runtime_checkable

from tallystick.errors import InputError
from tallystick.log.commit.prepare import prepare_batch
from tallystick.log.commit.sequencer import matches_retry
from tallystick.log.commit.writer import Writer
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


def import_source(writer: Writer, source: Source, *, again: bool, jobs: int) -> Imported:
    """Add the source's events to the log, unless they were imported before and `again` is not set.

    A repeat is skipped. It raises InputError instead if an erasure has touched the earlier import.
    """
    if not isinstance(source, Source):
        raise InputError(f"a file to import is given as an EventFile, not as {type(source).__name__}")
    view = writer.transaction
    fingerprint = writer.keys.keyed_hash(b"import", source.digest())
    same_file = view.imports(fingerprint)
    # An erasure removes the fingerprint of each import that it touches, so such an import can be recognised only by
    # comparing its remaining values.
    spans = [*same_file, *view.imports(None)]
    repeated = _repeated(view, source, spans)
    if spans and not repeated and isinstance(source, BatchedSource):
        # The same command may have imported the file before a preset knew its format.
        repeated = _repeated(view, source._without_preset or (), spans)
    before = None
    if earlier := repeated or same_file:
        before = to_datetime(view.entry(earlier[0].first).leaf.received)
        if repeated and not again:
            if repeated[0] in same_file:
                return Imported(name=source.name, events=0, skipped=True, imported_before=before)
            raise InputError(
                f"{source.name} matches what is left of a file imported before, at {format_datetime(before)}, of "
                "which values were erased since. Importing it could bring them back; to do so anyway, pass --again "
                "(in Python, again=True)"
            )
    first = writer.size
    with closing(parallel_map(prepare_batch, _batches(source), jobs)) as prepared:
        for events in prepared:
            writer.add_prepared(events)
    if writer.size > first:
        writer.transaction.put_import(fingerprint, Span(first, writer.size - first))
    return Imported(
        name=source.name,
        events=writer.size - first,
        skipped=False,
        imported_before=before,
        erased_since=not set(repeated) <= set(same_file),
    )


def _batches(source: Source) -> Iterable[Batch]:
    ready = source._ready_batches if isinstance(source, BatchedSource) else None
    return ready or map(as_batch, in_batches(map(flatten, source), weight))


def _repeated(view: Snapshot, events: Iterable[Mapping[str, object]], spans: list[Span]) -> list[Span]:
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

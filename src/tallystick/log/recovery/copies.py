"""Reading the copies that a repair takes entries from: backups, exports, proofs and checkpoints. None is verified."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from tallystick.errors import InputError, VerificationError
from tallystick.evidence.documents import Certificate, GroupHeader, PeriodHeader, Proof, ProvenEntry, parse_header
from tallystick.evidence.entries import Entry
from tallystick.evidence.reading import DocumentReader, parse_lines
from tallystick.files import file_errors
from tallystick.log.folder import SQLITE_FILE
from tallystick.schemes import canonical_json
from tallystick.store.sqlite.salvage import copy_remains


class Copy(NamedTuple):
    signed: Any  # Its checkpoint as JSON data, or the text of a signed note, or None if that is lost.
    entries: Iterator[Entry]  # Those that can be read.


@contextmanager
def reading_copy(path: Path, name: str, live_folder: Path) -> Iterator[Copy]:
    """Yield what a backup's folder or database, or a document, has of the named log. The file is not changed."""
    file, live = path / SQLITE_FILE if path.is_dir() else path, live_folder / SQLITE_FILE
    if not file.is_file():
        raise InputError(f"{path} is neither a file nor a backup's folder with a {SQLITE_FILE}")
    if live.exists() and file.samefile(live):
        raise InputError(f"{path} is the database that is to be repaired, not a copy of it")
    with file_errors(file), file.open("rb") as stream:
        # Text has no three zero bytes in a row, even in UTF-16. A database has, even if its header is lost.
        if b"\0\0\0" not in stream.read(100):
            stream.seek(0)
            yield _document(DocumentReader(stream), path)
            return
    with copy_remains(file, name) as remains:
        yield Copy(decoded_head(remains.signed), remains.entries())


def decoded_head(signed: bytes) -> Any:
    with suppress(canonical_json.CanonicalJSONError):
        return canonical_json.decode(signed)
    return None


def _document(reader: DocumentReader, path: Path) -> Copy:
    try:
        if note := reader.note():
            return Copy(note, iter(()))
        first = reader.first()
        if isinstance(first, dict) and {"signatures", "root"} <= first.keys():
            return Copy(first, iter(()))
        header = parse_header(first)
    except (InputError, VerificationError) as error:
        raise InputError(f"{path} is no backup, export, proof or checkpoint that can be read: {error}") from None

    def entries() -> Iterator[Entry]:
        if isinstance(header, Proof):
            yield Entry(header.leaf, header.values)
        elif isinstance(header, Certificate):
            yield from header.entries
        with suppress(VerificationError):  # A file that is cut short still has its earlier lines.
            for line in reader.rest():
                with suppress(VerificationError):
                    yield from parse_lines(
                        [line], ProvenEntry if isinstance(header, GroupHeader | PeriodHeader) else Entry
                    )

    return Copy(header.checkpoint, entries())

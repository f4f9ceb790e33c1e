"""A witness's state on disk: its private key, and one JSON file for each log that it watches.

A log's file is `logs/HASH.json`, named by the SHA-256 of its origin. It is only ever replaced whole and under a lock,
so several processes can share a folder, and readers need no lock.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple, Self

import msgspec

from tallystick.errors import InputError, NotFound, StorageError, quoted
from tallystick.evidence.cosignatures import Cosigner
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.submissions import Submission
from tallystick.files import file_errors, replace_private, sync_folder
from tallystick.model.times import now
from tallystick.witness.judging import Conflict, Verdict, Watched, judge, with_conflict

LOCK_SECONDS = 10.0

_KEY_FILE = "witness.key"


class Outcome(NamedTuple):
    """The result of a submission: the verdict, and the cosignature if the checkpoint was accepted."""

    verdict: Verdict
    size: int  # The size of the witness's stored checkpoint after this submission.
    cosignature: str = ""
    kept: Conflict | None = None  # The conflict that this submission added to the evidence, if any.


class _File(msgspec.Struct, forbid_unknown_fields=True, tag_field="format", tag="tallystick/witness/1"):
    """The contents of one log's file."""

    log: Watched


class WitnessFolder:
    """An existing witness's folder, opened with its key. `create` makes a new one."""

    def __init__(self, folder: Path) -> None:
        self._logs, key_file = folder / "logs", folder / _KEY_FILE
        with file_errors(folder):
            if not key_file.exists():
                raise StorageError(
                    f"there is no witness in {folder}: run `tallystick witness init`, or name the folder with --folder"
                )
            try:
                self.cosigner = Cosigner.parse(key_file.read_text("utf-8-sig", errors="replace"))
            except InputError as error:
                raise StorageError(f"the key file {key_file} is damaged: {error}") from None

    @classmethod
    def create(cls, folder: Path, name: str) -> Self:
        cosigner = Cosigner.generate(name)
        with file_errors(folder):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with _locked(folder / _KEY_FILE):
                if (folder / _KEY_FILE).exists():
                    raise InputError(f"{folder} already holds a witness; `tallystick witness key` prints its key")
                (folder / "logs").mkdir(mode=0o700, exist_ok=True)
                replace_private(folder / _KEY_FILE, f"{cosigner.secret_line()}\n".encode())
            sync_folder(folder.absolute().parent)
        return cls(folder)

    def trust(self, key: PublicKey, *, rotated: bool) -> None:
        """Start watching the log with this key or, if `rotated`, retire that log's present key in favour of it."""
        path = self._path(origin_hash(key.origin))
        with _locked(path):
            try:
                watched = _read(path)
            except NotFound:
                if rotated:
                    raise InputError(f"the witness has no earlier key of {quoted(key.origin)}") from None
                _write(path, Watched(str(key)))
                return
            if watched.key != str(key):
                # This refuses a retired key. It comes first, so that nobody is told to add --rotated in vain.
                successor = watched.rotated(key)
                if not rotated:
                    raise InputError(
                        f"the witness trusts another key of {quoted(key.origin)}; to retire that one, add --rotated"
                    )
                _write(path, successor)

    def watched(self, hashed_origin: str) -> Watched:
        return _read(self._path(hashed_origin))

    def all_watched(self) -> list[Watched]:
        with file_errors(self._logs):
            paths = [path for path in self._logs.iterdir() if path.suffix == ".json"]
        return sorted(map(_read, paths), key=lambda watched: watched.key)

    def add_checkpoint(self, submission: Submission) -> Outcome:
        """Judge a submission, and store its checkpoint or the conflict that it shows, all under the log's lock.

        A cosignature is returned only once its checkpoint is on disk.
        """
        offered = submission.note.head()
        path = self._path(origin_hash(offered.origin))
        _read(path)  # Refuse an unknown log before locking, so that a stranger cannot create lock files.
        with _locked(path):
            watched, moment = _read(path), now()
            verdict, note, conflict = judge(watched, submission, moment)
            if verdict is not Verdict.ACCEPTED or note is None:
                if conflict is None or (changed := with_conflict(watched, conflict)) is watched:
                    return Outcome(verdict, watched.head.size)
                _write(path, changed)
                return Outcome(verdict, watched.head.size, kept=conflict)
            line = str(self.cosigner.cosign(note, moment))
            if watched.note is None or offered != watched.head:
                _write(path, msgspec.structs.replace(watched, note=f"{note}{line}", time=moment // 1000 * 1000))
            else:  # The checkpoint is already stored, but its writer may have died before syncing the folder.
                sync_folder(self._logs)
            return Outcome(verdict, offered.size, line)

    def _path(self, hashed_origin: str) -> Path:
        return self._logs / f"{hashed_origin}.json"


def origin_hash(origin: str) -> str:
    return sha256(origin.encode(errors="replace")).hexdigest()


def _read(path: Path) -> Watched:
    """Return a log's stored state. Raise NotFound for an unknown log, and StorageError for a damaged file."""
    with file_errors(path), suppress(FileNotFoundError):
        try:
            watched = msgspec.json.decode(path.read_bytes(), type=_File).log
            if origin_hash(PublicKey.parse(watched.key).origin) == origin_hash(watched.head.origin) == path.stem:
                return watched
        except (msgspec.DecodeError, ValueError):
            pass
        raise StorageError(f"{path} is damaged, so the witness cosigns nothing of that log")
    raise NotFound("the witness does not know that log")


def _write(path: Path, watched: Watched) -> None:
    replace_private(path, msgspec.json.encode(_File(watched)) + b"\n")


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Lock `path` against other threads and processes alike. The kernel releases the lock if this process dies."""
    with file_errors(path):
        descriptor = os.open(path.with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o600)
        try:
            deadline = time.monotonic() + LOCK_SECONDS
            while not _try_lock(descriptor):
                if time.monotonic() > deadline:
                    raise StorageError(f"another process has held {path} for {LOCK_SECONDS:g} seconds")
                time.sleep(0.002)
            yield
        finally:
            os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True

"""The monitor's folder: its state, the erasures that it has followed, and the evidence for each alarm."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal

import msgspec

from tallystick.errors import StorageError
from tallystick.files import file_errors, replace_private, write_private
from tallystick.model.results import START
from tallystick.monitor.erased import Erased


class State(msgspec.Struct, kw_only=True):
    """All that the monitor has verified, apart from the erasures."""

    format: Literal["tallystick/monitor/1"]
    key: str  # The public key with which `checkpoint` was verified.
    credential: str = ""  # The id of the credential that it was read with.
    checkpoint: dict[str, Any] | None = None  # The largest so far, with every handover.
    is_group: bool = False
    statement: dict[str, Any] | None = None  # The group's latest, without its member `group`.
    last: int = START  # The index of the last entry that was followed.
    received: int = 0  # When that was received.
    covered: int = 0  # No entry below this index is still to be followed.
    covered_by: dict[str, Any] | None = None  # The group's statement that last showed this.
    sizes: dict[int, int] = {}  # Tenant -> how many of its entries were followed.
    rechecked: int = START  # How far the present round has come.
    erasures_bytes: int = 0  # How much of the file of erasures counts, and the digest of that much.
    erasures_digest: str = sha256().hexdigest()


class Folder:
    """A state folder. Use it only within `locked`."""

    def __init__(self, path: Path) -> None:
        self.path, self._state, self._erasures = path, path / "state.json", path / "erasures.jsonl"
        self._digest, self._saved = sha256(), b""

    def load(self, key: str) -> tuple[State, list[Erased]]:
        """Return the stored state and erasures, or a new state for this key if the folder has none."""
        with file_errors(self.path):
            try:
                state = State(format="tallystick/monitor/1", key=key)
                if self._state.exists():
                    state = msgspec.json.decode(self._state.read_bytes(), type=State)
            except ValueError as error:
                raise self._damaged(f"{self._state.name}: {error}") from None
            write_private(self._erasures, b"", append=True)
            lines = self._erasures.read_bytes()[: state.erasures_bytes]
            self._digest = sha256(lines)
            if self._digest.hexdigest() != state.erasures_digest:
                raise self._damaged(f"{self._erasures.name} does not go with {self._state.name}")
            os.truncate(self._erasures, len(lines))  # A crash may have left lines that the state does not count.
        return state, msgspec.json.Decoder(Erased).decode_lines(lines)

    def save(self, state: State, new: Sequence[Erased] = ()) -> None:
        """Store the state durably, together with the erasures that were followed since it was last stored."""
        if lines := msgspec.json.Encoder().encode_lines(new):
            with file_errors(self._erasures):
                write_private(self._erasures, lines, append=True)
            self._digest.update(lines)
            state.erasures_bytes, state.erasures_digest = state.erasures_bytes + len(lines), self._digest.hexdigest()
        if (document := msgspec.json.encode(state) + b"\n") != self._saved:
            replace_private(self._state, document)
            self._saved = document

    def keep_alarm(self, evidence: Mapping[str, object]) -> Path:
        """Store the evidence for an alarm under a name of its own, and return its path."""
        document = msgspec.json.format(msgspec.json.encode(evidence)) + b"\n"
        path = self.path / f"alarm-{sha256(document).hexdigest()[:12]}.json"
        replace_private(path, document)
        return path

    def alarms(self) -> list[Path]:
        return sorted(self.path.glob("alarm-*.json"))

    def _damaged(self, finding: str) -> StorageError:
        return StorageError(f"the state in {self.path} is damaged ({finding}); put back a copy, or use a new folder")


@contextmanager
def locked(path: Path) -> Iterator[Folder]:
    """Create the folder if need be, and keep any other monitor out of it for the length of the block."""
    with file_errors(path):
        path.mkdir(0o700, parents=True, exist_ok=True)
        descriptor = os.open(path / "lock", os.O_WRONLY | os.O_CREAT, 0o600)
    try:
        try:
            _lock(descriptor)
        except (BlockingIOError, PermissionError):
            raise StorageError(f"another monitor is using {path}") from None
        yield Folder(path)
    finally:
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

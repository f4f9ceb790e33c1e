"""What `append` does with a file of the events that a logging handler could not confirm.

An import would record again those that had arrived after all. So each batch is sent under the handler's own key.
"""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from tallystick.cli.options import open_or_start_log
from tallystick.cli.output import UNABLE, counted, note, say_either
from tallystick.errors import IdempotencyConflict, InputError

if TYPE_CHECKING:
    from tallystick import Log
    from tallystick.model.unconfirmed import Unconfirmed

_MAX_LINE = 32 << 20  # An event of 4 MiB, with every byte escaped.


def is_replay(paths: Sequence[str]) -> bool:
    """Return whether these are such files. With any option that is about importing, they are files like others."""
    context = click.get_current_context()
    given = {name for name in context.params if context.get_parameter_source(name) is ParameterSource.COMMANDLINE}
    if not given <= {"paths", "as_json", "jobs"}:
        return False
    reports = [path for path in paths if _is_report(path)]
    if reports and len(reports) < len(paths):
        raise InputError(f"{reports[0]} holds a logging handler's unconfirmed events: append it apart from other files")
    return bool(reports)


def replay(paths: Sequence[str], *, as_json: bool) -> None:
    """Record each event that the log lacks. A line that is refused is noted, and does not stop the others."""
    files, total, present, refused = [], 0, 0, 0
    with open_or_start_log() as log:
        for path in paths:
            name, recorded, faults = "standard input" if path == "-" else path, 0, list[str]()
            for key, batch in _batches(path, faults):
                try:
                    new = _record(log, key, [event for _, event in batch])
                except (InputError, IdempotencyConflict) as error:
                    faults += [f"line {number}: {error}" for number, _ in batch]
                else:
                    recorded, present = recorded + new, present + len(batch) - new
            for fault in faults:
                note(f"{name}, {fault}")
            total, refused = total + recorded, refused + len(faults)
            files.append({"name": name, "events": recorded, "skipped": not (recorded or faults)})
    summary = f"Recorded {counted(total, 'event')}; the log had {present} already."
    summary += f" Refused {counted(refused, 'line')}." if refused else ""
    say_either(as_json, {"events": total, "files": files, "present": present, "refused": refused}, summary)
    if refused:
        click.get_current_context().exit(UNABLE)


def _record(log: "Log", key: str | None, events: list[dict[str, str]]) -> int:
    """Append the events under the key, and return how many of them are new."""
    size = log.checkpoint()["size"]
    return sum(receipt.index >= size for receipt in log.append_many(events, idempotency_key=key))


def _is_report(path: str) -> bool:
    from tallystick.model.unconfirmed import PREFIX

    # A pipe that has a name is not looked at, since it could not be read again. The import explains any other trouble.
    with suppress(OSError, AttributeError):
        if path == "-":
            return bool(sys.stdin.buffer.peek(len(PREFIX)).startswith(PREFIX))  # type: ignore[union-attr]
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return file.read(len(PREFIX)) == PREFIX
    return False


def _batches(path: str, faults: list[str]) -> Iterator[tuple[str | None, list[tuple[int, dict[str, str]]]]]:
    """Yield each key with its events and their line numbers. The lines of several processes may be mixed."""
    batches: dict[str | int, dict[int, tuple[int, dict[str, str]]]] = {}
    for number, line in _lines(path, faults):
        known = batches.setdefault(line.idempotency_key or number, {}).setdefault(line.position, (number, line.event))
        if known[1] != line.event:
            faults.append(f"line {number}: line {known[0]} has another event for this key and position")
    for key, batch in batches.items():
        yield key if isinstance(key, str) else None, [batch[position] for position in sorted(batch)]


def _lines(path: str, faults: list[str]) -> Iterator[tuple[int, "Unconfirmed"]]:
    import msgspec

    from tallystick.model.unconfirmed import Unconfirmed

    with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE + 1), b""), 1):
            if len(line) > _MAX_LINE:
                raise InputError(f"{path}, line {number}: it is longer than {_MAX_LINE:,} bytes")
            try:
                if line.strip():
                    yield number, msgspec.convert(json.loads(line), Unconfirmed)
            except (ValueError, RecursionError, msgspec.ValidationError) as error:
                faults.append(f"line {number}: it is not the report of an event: {error}")

"""checkpoint, prove, export and verify."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from tallystick.cli.options import (
    always_json,
    data_folder,
    jobs_option,
    json_option,
    location_options,
    open_input,
    open_log,
    read_text,
)
from tallystick.cli.output import FAILED, counted, note, open_output, say, say_json
from tallystick.errors import DatabaseDamaged, InputError, VerificationError

if TYPE_CHECKING:
    from tallystick import Report
    from tallystick.evidence.cosignatures import WitnessKey
    from tallystick.evidence.verification import Kept

_BLANK = "[withheld or erased]"

_link_option = click.option("--since", metavar="CHECKPOINT_FILE", help="Include the link that `verify --since` needs.")


@click.command()
@click.option("--note", "as_note", is_flag=True, help="As a C2SP signed note instead of JSON.")
@always_json
@location_options
def checkpoint(as_note: bool) -> None:
    """Print the latest signed checkpoint. Keep it where the log's operator cannot reach it."""
    with open_log() as log:
        say_note(log.checkpoint_note()) if as_note else say_json(log.checkpoint())


@click.command()
@click.argument("event_id")
@click.option("--reveal", metavar="ATTRIBUTE", multiple=True, help="Show only this; NAME.* is all below it.")
@_link_option
@always_json
@location_options
def prove(event_id: str, reveal: tuple[str, ...], since: str | None) -> None:
    """Print a proof that one event is in the log."""
    earlier = _read_checkpoint(since)
    with open_log() as log:
        say_json(log.prove(event_id, reveal=reveal or None, since=earlier))


@click.command()
@click.option("--group", metavar="ID", help="Only this group's entries, with proof that none is missing.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["jsonl", "csv"]),
    help="jsonl is evidence; csv is for people. [default: csv if FILE ends in .csv, else jsonl]",
)
@click.option("-o", "--output", metavar="FILE", default="-", help="[default: standard output]")
@_link_option
@location_options
def export(group: str | None, form: Literal["jsonl", "csv"] | None, output: str, since: str | None) -> None:
    """Write the whole log, or one group's part of it."""
    if output != "-" and Path(output).resolve().is_relative_to(data_folder().resolve()):
        raise InputError(
            f"{output} is inside the data folder, where no copy may outlive an erasure; write it elsewhere"
        )
    earlier = _read_checkpoint(since)
    with open_log() as log, open_output(output) as file:
        log.export(
            file, group=group, format=form or ("csv" if output.lower().endswith(".csv") else "jsonl"), since=earlier
        )


@click.command()
@click.argument("file", required=False)
@click.option("--key", metavar="PUBLIC_KEY", help="The log's public key, or a file that holds it. Required with FILE.")
@click.option(
    "--since", metavar="CHECKPOINT_FILE", help="Also check that the log has only grown since this checkpoint."
)
@click.option(
    "--witness",
    "witnesses",
    metavar="KEY",
    multiple=True,
    help="Require this witness's cosignature. A key or its file.",
)
@jobs_option
@json_option
@location_options
def verify(
    file: str | None, key: str | None, since: str | None, witnesses: tuple[str, ...], jobs: int | None, as_json: bool
) -> None:
    """Check an export or proof offline or, with no FILE, the live log."""
    from tallystick.parallel import check_jobs, usual_jobs

    jobs = usual_jobs() if jobs is None else check_jobs(jobs)
    if file is not None and key is None:
        raise click.UsageError("give the log's public key with --key: a file cannot vouch for itself")
    if file == since == "-":
        raise click.UsageError("FILE and --since cannot both be standard input")
    required = [str(read_witness_key(witness)) for witness in witnesses]
    try:
        report = _verify(file, None if key is None else _read_key(key), _read_checkpoint(since), required, jobs)
    except VerificationError as error:
        say_json({"verified": False, "index": error.index, "reason": error.reason}) if as_json else say(
            f"FAILED: {error}"
        )
        click.get_current_context().exit(FAILED)
    if as_json:
        import msgspec

        say_json({"verified": True, **msgspec.to_builtins(report)})
    else:
        for line in _summary(report):
            say(line)


def _verify(file: str | None, key: str | None, earlier: "Kept | None", witnesses: list[str], jobs: int) -> "Report":
    import tallystick

    if file is not None and key is not None:
        with open_input(file) as stream:
            return tallystick.verify(stream, key=key, since=earlier, witnesses=witnesses, jobs=jobs)
    try:
        log = open_log()
    except DatabaseDamaged as error:
        raise VerificationError(str(error)) from None
    with log:
        report = log.verify(key=key, since=earlier, witnesses=witnesses)
        if not log.finish_erasures(wait=0):
            note("Warning: copies of erased values are still on disk; see `tallystick erase --finish`.")
        return report


def _summary(report: "Report") -> list[str]:
    from tallystick.evidence.statements import Checkpoint
    from tallystick.evidence.times import format_time

    head = report.checkpoint
    scope = {
        "log": "the live log and its search indexes",
        "export": "a full export",
        "group export": f"the export of the group {report.group}, of which no entry is missing",
        "proof": f"the proof of event {report.event_id}",
    }[report.subject]
    lines = [f"Verified: {scope}.", f"  Log         {head.origin}"]
    if report.values is None:
        lines += [
            f"  Entries     {report.entries}, of which {counted(report.events, 'event')}",
            f"  Erasures    {report.erasures}, accounting for {counted(report.erased_values, 'blank value')} "
            f"and {counted(report.dropped_events, 'dropped event')}",
        ]
    lines.append(f"  Checkpoint  size {head.size}, signed {format_time(head.time)}")
    lines.append(f"  Root        {head.root}")
    if report.since:
        signed = f", signed {format_time(report.since.time)}" if isinstance(report.since, Checkpoint) else ""
        lines.append(f"  Extends     the checkpoint of size {report.since.size}{signed}")
    for witness in report.witnesses or ():
        whose = "the group's" if report.subject == "group export" else "the"
        covered = f"{witness.entries} of {whose} {counted(report.entries, 'entry', 'entries')}"
        lines.append(
            f"  Witness     {witness.key.partition('+')[0]} covers {covered if report.values is None else 'this event'}"
            f": it cosigned size {witness.size} at {format_time(witness.time)}"
        )
    if report.values is not None:
        lines.append(f"  Values      {_BLANK if report.dropped_events else ''}".rstrip())
        lines += [f"    {name}: {_BLANK if text is None else repr(text)}" for name, text in report.values.items()]
    return lines


def _read_key(given: str) -> str:
    from tallystick.evidence.keys import PublicKey

    return str(PublicKey.parse(_text_or_file(given)))


def read_witness_key(given: str) -> "WitnessKey":
    from tallystick.evidence.cosignatures import WitnessKey

    return WitnessKey.parse(_text_or_file(given))


def _text_or_file(given: str) -> str:
    is_file = os.path.isfile(given)  # noqa: PTH113 (Path.is_file raises for a key too long to be a name)
    return read_text(given, limit=4096) if is_file else given


def say_note(text: str) -> None:
    """Its exact bytes, except to a terminal."""
    if sys.stdout.isatty():
        for line in text.removesuffix("\n").split("\n"):
            say(line)
    else:
        sys.stdout.buffer.write(text.encode())


def _read_checkpoint(path: str | None) -> "Kept | None":
    from tallystick.evidence.reading import DocumentReader

    if path is None:
        return None
    with open_input(path) as stream:
        reader = DocumentReader(stream)
        if signed_note := reader.note():
            return signed_note
        document = reader.first()
        if not isinstance(document, dict) or not document.keys() & {"signatures", "checkpoint"}:
            raise InputError("this is not a signed checkpoint, as `tallystick checkpoint` prints")
        return document

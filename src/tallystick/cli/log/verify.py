"""The `verify` command, for an export, a proof or the live log."""

from typing import TYPE_CHECKING

import click

from tallystick.cli.options import (
    jobs_option,
    json_option,
    location_options,
    open_input,
    open_log,
)
from tallystick.cli.output import FAILED, counted, note, say, say_json
from tallystick.cli.trust import read_checkpoint, read_public_key, read_witness_key
from tallystick.errors import DatabaseDamaged, VerificationError

if TYPE_CHECKING:
    from tallystick import Report
    from tallystick.evidence.verify import TrustedCheckpoint

_BLANK = "[withheld or erased]"
_OF_A_CERTIFICATE = [
    "This shows that the log recorded this erasure. Any later export of it that has those values fails verification.",
    "It does not show whose values they were, that all of that person's were found, or that no backup or earlier",
    "export still has them.",
]


@click.command()
@click.argument("file", required=False)
@click.option("--key", metavar="PUBLIC_KEY", help="The log's public key, or a file containing it. Required with FILE.")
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
    file: str | None, key: str | None, since: str | None, witnesses: tuple[str, ...], jobs: int, as_json: bool
) -> None:
    """Check an export, proof or certificate offline or, with no FILE, the live log."""
    if file is not None and key is None:
        raise click.UsageError("give the log's public key with --key: a file cannot vouch for itself")
    if [file, key, since, *witnesses].count("-") > 1:
        raise click.UsageError("only one of FILE, --key, --since and --witness can be standard input")
    trusted = None if key is None else str(read_public_key(key))
    required = [str(read_witness_key(witness)) for witness in witnesses]
    try:
        report = _verify(file, trusted, read_checkpoint(since), required, jobs)
    except VerificationError as error:
        if as_json:
            say_json(
                {"verified": False, **fault_as_json(error), "damage": list(map(fault_as_json, error.damage or [error]))}
            )
        else:
            for line in describe_failure(error):
                say(line)
            if file is None:
                note("If the database was damaged or edited, `tallystick repair --dry-run` shows what can be mended.")
        click.get_current_context().exit(FAILED)
    if as_json:
        import msgspec

        say_json({"verified": True, **msgspec.to_builtins(report)})
    else:
        for line in _summary(report):
            say(line)


def fault_as_json(fault: VerificationError) -> dict[str, object]:
    return {"index": fault.index, "reason": fault.reason}


def describe_failure(error: VerificationError) -> list[str]:
    """Return the verdict, and a line for each further fault. Consecutive entries with the same fault share a line."""
    from tallystick.evidence.damage import MAX_LISTED

    runs: list[list[VerificationError]] = []
    for fault in error.damage[1:]:
        last = runs[-1][-1] if runs else None
        if last and last.reason == fault.reason and last.index is not None and fault.index == last.index + 1:
            runs[-1].append(fault)
        else:
            runs.append([fault])
    lines = [f"FAILED: {error}"]
    for first, *more in runs:
        lines.append(
            f"  also entries {first.index} to {more[-1].index}, each: {first.reason}" if more else f"  also {first}"
        )
    if len(error.damage) == MAX_LISTED:
        lines.append(f"The list ends at {MAX_LISTED:,} faults, so there may be more.")
    return lines


def _verify(
    file: str | None, key: str | None, earlier: "TrustedCheckpoint | None", witnesses: list[str], jobs: int
) -> "Report":
    """Verify the file, or the live log if there is no file. A damaged database counts as a failed verification."""
    import tallystick

    if file is not None and key is not None:
        with open_input(file) as stream:
            return tallystick.verify(stream, key=key, since=earlier, witnesses=witnesses, jobs=jobs)
    from tallystick.log.api import handle_of
    from tallystick.log.erasure.plan import Plans

    try:
        log = open_log()
    except DatabaseDamaged as error:
        raise VerificationError(str(error)) from None
    with log:
        report = log.verify(key=key, since=earlier, witnesses=witnesses, jobs=jobs)
        handle = handle_of(log)
        with handle.store.reading() as view:
            is_erasing = Plans(handle.keys).unfinished(view) is not None
        if is_erasing:
            note("Warning: an erasure is not finished; see `tallystick erase --finish`.")
        elif not handle.store.purge(0):
            note("Warning: copies of erased values are still on disk; see `tallystick erase --finish`.")
        return report


def _summary(report: "Report") -> list[str]:
    from tallystick.evidence.statements import Checkpoint
    from tallystick.model.times import format_time

    head, part = report.checkpoint, "the log" if report.group is None else f"the group {report.group}"
    scope = {
        "log": "the live log and its search indexes",
        "export": "a full export",
        "group export": f"the export of the group {report.group}, of which no entry is missing",
        "period export": f"one period of {part}, of which no entry is missing",
        "proof": f"the proof of event {report.event_id}",
        "certificate": "a certificate of erasure",
    }[report.subject]
    lines = [f"Verified: {scope}.", f"  Log         {head.origin}"]
    if period := report.period:
        lines.append(f"  Period      received from {format_time(period.start)}, and before {format_time(period.until)}")
        if period.is_open:
            lines.append(f"  Unfinished  entries after {format_time(head.time)} may fall in the period too")
    if summary := report.summary:
        lines += [
            f"  Erased      {counted(summary.values, 'value')} in {counted(summary.events, 'event')}",
            f"  When        {summary.time}",
            f"  Reason      {_BLANK if summary.reason is None else repr(summary.reason)}",
        ]
        if summary.held:
            lines.append(f"  Kept        {counted(summary.held, 'match', 'matches')}, under a legal hold")
    elif report.values is None:
        lines += [
            f"  Entries     {report.entries}, of which {counted(report.events, 'event')}",
            f"  Erasures    {report.erasures}, accounting for {counted(report.erased_values, 'blank value')} "
            f"and {counted(report.dropped_events, 'dropped event')}",
        ]
    for name, incidents in (("Repair", report.repairs), ("Break", report.breaks)):
        lines += [f"  {name:12}entry {one.index}, at {format_time(one.time)}: {one.description}" for one in incidents]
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
    return lines + _OF_A_CERTIFICATE * (report.summary is not None)

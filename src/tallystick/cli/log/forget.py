"""The commands that answer a person's request: `forget` and `access-report`."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

from tallystick.cli.log.erase import (
    advising,
    check_wait,
    confirm,
    describe_traces,
    erasure_options,
    exit_unless_whole,
    finish_erasures,
    is_empty,
    listed,
    resume,
    some_texts,
)
from tallystick.cli.options import (
    Command,
    check_outside_data_folder,
    json_option,
    location_options,
    login_name,
    open_handle,
    warn_of_old_copy,
)
from tallystick.cli.output import FAILED, counted, note, open_output, say, say_json
from tallystick.errors import InputError, StorageError, quoted

if TYPE_CHECKING:
    from tallystick import Forgetting, Leftover

_SHOWN = 10
_WHY = {
    "remains": "is theirs, and could not be erased",
    "glued": "is only inside a longer word or address",
    "shared": "is somebody else's too",
    "number": "is a number",
    "word": "is a short or common word",
    "part": "is only part of a name or phone number",
    "foreign": "may be of somebody or something else",
    "other": "is no email, phone number, full name or long id",
}


def _person_options(command: Command) -> Command:
    """Add the argument and the options that say who the person is."""
    for option in (
        click.option("--group", metavar="ID", help="Only in this group."),
        click.option(
            "--also", metavar="TEXT", multiple=True, help="Another identifier of theirs, such as an earlier email."
        ),
        click.option(
            "--as-target", metavar="TYPE", multiple=True, help="A target of this type with their id is the person."
        ),
        click.argument("actor_id"),
    ):
        command = option(command)
    return command


@click.command()
@_person_options
@erasure_options
@click.option("--certificate", metavar="FILE", help="Write evidence of the erasure, which holds no personal data.")
@json_option
@location_options
def forget(
    actor_id: str,
    as_target: tuple[str, ...],
    also: tuple[str, ...],
    group: str | None,
    reason: str | None,
    by: str | None,
    skip_held: bool,
    yes: bool,
    dry_run: bool,
    wait: float,
    certificate: str | None,
    as_json: bool,
) -> None:
    """Erase a person from the log for good, and nobody else."""
    from tallystick.log.erasure.forget import Forgetter
    from tallystick.log.erasure.person import Person
    from tallystick.model.results import ErasureIncomplete, ErasurePending

    check_wait(wait)
    if reason is None:
        raise click.UsageError("give a --reason, which the log keeps")
    if certificate == "-" or (certificate is not None and dry_run):
        raise click.UsageError("--certificate takes a file's name, and does not go with --dry-run")
    if certificate is not None:
        check_outside_data_folder(certificate)
    person = Person(actor_id, as_target, also, group)
    with open_handle() as handle, ExitStack() as output:
        warn_of_old_copy()
        by = login_name() if by is None else by
        forgetter = Forgetter(handle, person, reason=reason, by=by, skip_held=skip_held)
        if not dry_run:
            resume(handle)
        with handle.store.reading() as view:
            is_rerun = forgetter.is_unfinished(view)
            if certificate is not None and not is_rerun:
                _check_replaceable(certificate, None)
            # The file is opened first, so that a wrong path is refused before anything is erased.
            file = None if certificate is None else output.enter_context(open_output(certificate))
            with _progress() as progress:
                preview = forgetter.preview(view, progress)
        if dry_run or (is_empty(preview) and not is_rerun):
            if not dry_run:
                finish_erasures(handle, wait)
            _report(preview, "Would erase", as_json, complete=not (dry_run or preview.damaged))
            return
        if not (yes or is_empty(preview)):
            confirm(_describe(preview, "This will erase"))
        try:
            with advising(handle):
                result = forgetter.forget(wait=wait)
        except ErasureIncomplete as incomplete:
            _report(cast("Forgetting", incomplete.erasure), "Erased", as_json, complete=False)
            return
        except ErasurePending as pending:
            _print(cast("Forgetting", pending.erasure), "Erased", as_json, complete=False)
            raise StorageError(f"{pending}. Once nothing is in the way, run this command again.") from None
        if certificate and file and result.certificate:
            _check_replaceable(certificate, result.certificate)
            file.write(json.dumps(result.certificate, ensure_ascii=False, indent=2).encode() + b"\n")
            output.close()
        forgetter.finish()
        _report(result, "Erased", as_json, complete=True)
        if file and not as_json:
            say(f"The certificate is in {certificate}.")


@click.command("access-report")
@_person_options
@click.option("-o", "--output", metavar="FILE", required=True, help="Where to write it: a .json or an .html file.")
@click.option("--by", metavar="NAME", help="Who makes the report, for the record. [default: your login name]")
@location_options
def access_report(
    actor_id: str, as_target: tuple[str, ...], also: tuple[str, ...], group: str | None, output: str, by: str | None
) -> None:
    """Write a copy of a person's data for them, without other people's."""
    from tallystick.log.erasure.access import AccessReport, record_access_report
    from tallystick.log.erasure.person import Person
    from tallystick.web.access_report import FORMATS

    write = FORMATS.get(".json" if output == "-" else Path(output).suffix.lower())
    if write is None:
        raise InputError(f"the ending of {output} does not say which format to write: use .json or .html")
    check_outside_data_folder(output)
    person = Person(actor_id, as_target, also, group)
    with open_handle() as handle, open_output(output) as file, handle.store.reading() as view:
        with _progress() as progress:
            report = AccessReport(view, handle.keys, person, progress)
        if report.indexes:
            record_access_report(handle, report, by=login_name() if by is None else by)
            file.writelines(part.encode() for part in write(report.about(), report.events()))
            note(f"Wrote {counted(len(report.indexes), 'event')} to {output}. Read it before you send it.")
        else:
            note("Nothing matches, so no report was written.")
        for line in _describe_left(report.survey.leftovers(view), "Not in the report"):
            note(line)
        for line in _describe_targets(report.survey.target_types):
            note(line)
        if not report.indexes:
            click.get_current_context().exit(FAILED)


def _check_replaceable(name: str, certificate: Mapping[str, Any] | None) -> None:
    """Refuse a file that exists, unless an interrupted run has already written this request's certificate to it."""
    if Path(name).is_file():
        with Path(name).open("rb") as file:
            if certificate is None or certificate["entries"][-1]["leaf"]["id"].encode() not in file.read(64 << 20):
                raise InputError(f"{name} exists, and may be the only copy of a certificate; name another file")


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None] | None]:
    """Yield a function that drives a progress bar, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading the log", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _report(result: "Forgetting", verb: str, as_json: bool, *, complete: bool) -> None:
    """Print the result or the preview, and exit unless it is whole."""
    _print(result, verb, as_json, complete=complete)
    exit_unless_whole(result)


def _print(result: "Forgetting", verb: str, as_json: bool, *, complete: bool) -> None:
    from tallystick.model.results import describe_erasure

    if as_json:
        say_json(describe_erasure(result, complete=complete))
    else:
        for line in _describe(result, verb):
            say(line)


def _describe(result: "Forgetting", verb: str) -> list[str]:
    if is_empty(result) and not result.entry_ids:
        others = "else " * bool(result.held or result.damaged)
        lines = [f"Nothing {others}matches, so nothing was erased and no link was ended."]
    else:
        lines = [f"{verb} {counted(sum(result.values.values()), 'value')} in {counted(result.events, 'event')}:"]
        lines += _describe_places(result.by_group, "  ")
        if result.identifiers:
            lines.append(f"Wherever they appear: {some_texts(result.identifiers)}.")
        elif not result.resumed:
            lines.append("The log knows no email, full name or other distinctive identifier of theirs. See --also.")
        lines.append(f"Their links and sessions {'have ended' if result.entry_ids else 'end'}.")
    lines += describe_traces(result) + _warnings(result) + _describe_targets(result.target_types)
    # After the erasure, this is the only time that the list can be made.
    most = len(result.left) if result.entry_ids else _SHOWN
    lines += _describe_left(result.left, "What stays, for you to decide", most) + _advice(result.left)
    if result.resumed:
        lines.append("This finished an earlier run, whose certificate it gives. The texts that it left are not known.")
    elif (
        result.entry_ids and result.identifiers and not (result.left or result.held or result.in_keys or result.damaged)
    ):
        lines.append("A second look found none of those left.")
    return lines


def _warnings(result: "Forgetting") -> list[str]:
    lines = []
    groups = [group for group, names in result.by_group.items() if group and names.keys() & {"actor.id", "target.id"}]
    if len(groups) > 1:
        lines.append(f"Warning: the id is in {len(groups)} groups. If each numbers its own users, it takes --group.")
    if result.damaged and result.identifiers:
        lines.append("The log will not know their identifiers after this, so give those again with --also.")
    if result.streams:
        lines.append(f"Warning: these streams were already sent some of the values: {', '.join(result.streams)}.")
        lines.append("Their recipients have to erase their own copies.")
    if result.stranded:
        lines.append(f"Warning: a target's or actor's id goes, but not its {listed(result.stranded)}.")
    if result.in_keys:
        lines.append(f"Their identifiers stay in the names {some_texts(result.in_keys)}, with the values.")
        lines.append("`tallystick erase --containing TEXT --in-keys` drops the events that have such a name.")
    return lines


def _advice(left: Sequence["Leftover"]) -> list[str]:
    """Return the ways to erase what stays, of those that would work for it."""
    from tallystick.log.erasure.identifiers import given_identifier

    kinds = {one.why for one in left}
    may_be_added = (one.text for one in left if one.why in ("word", "part", "foreign", "other") and one.text)
    advice = {
        "To erase one of these values: `tallystick erase --event ID --attribute NAME`.": bool(kinds - {"remains"}),
        "To erase a text that is theirs alone wherever it appears, add --also TEXT and preview that.": any(
            given_identifier(text).is_distinctive for text in may_be_added
        ),
        "If the other actor is the same person under another id, forget that id next.": "shared" in kinds,
        "For what could not be erased, run this again with --also TEXT, once any hold is lifted.": "remains" in kinds,
    }
    return [line for line, applies in advice.items() if applies]


def _describe_left(left: Sequence["Leftover"], heading: str, most: int = _SHOWN) -> list[str]:
    lines = [f"{heading}:"] if left else []
    for one in left[:most]:
        lines.append(
            f"  {quoted(one.text) if one.text else 'A text'} {_WHY[one.why]}. It is in {counted(one.count, 'value')}:"
        )
        lines += _describe_places(one.by_group, "    ", most=3)
        lines += [
            f"    such as event {each['event']}, {each['attribute']}" + f": {each['text']!r}" * bool(each["text"])
            for each in one.examples
        ]
    return lines + [f"  and {len(left) - most} more, which `forget --dry-run --json` lists"] * (len(left) > most)


def _describe_places(by_group: Mapping[str, Mapping[str, int]], indent: str, most: int = _SHOWN) -> list[str]:
    lines = [
        f"{indent}{f'group {group}' if group else 'no group'}: {listed(counts)}" for group, counts in by_group.items()
    ]
    return lines[:most] + [f"{indent}and {counted(len(lines) - most, 'more group')}"] * (len(lines) > most)


def _describe_targets(target_types: Mapping[str, int]) -> list[str]:
    if not target_types:
        return []
    return [f"Targets of these types have the same id: {listed(target_types)}. If one is them, add --as-target TYPE."]

"""The `erase` command, with its preview, confirmation and report."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

import click

from tallystick.cli.log.table import event_table
from tallystick.cli.options import Command, json_option, location_options, login_name, open_log, warn_of_old_copy
from tallystick.cli.output import FAILED, UNABLE, counted, note, say, say_either, say_json
from tallystick.errors import StorageError, TallystickError, name_entries, quoted

if TYPE_CHECKING:
    from tallystick import Erasure
    from tallystick.log.state.handle import Handle

_ADVICE = "Once nothing is in the way, run `tallystick erase --finish`."
_FORGET = "To erase a person, with their mentions in other events, answer no and use `tallystick forget`."


def erasure_options(command: Command) -> Command:
    """Add the options that `erase` and `forget` share."""
    for option in (
        click.option(
            "--wait",
            metavar="SECONDS",
            type=click.FloatRange(0, 86400),
            default=10,
            help="How long to wait for readers. [default: 10]",
        ),
        click.option("--dry-run", is_flag=True, help="Only preview."),
        click.option("--yes", is_flag=True, help="Do not preview and ask."),
        click.option("--skip-held", is_flag=True, help="Erase what no legal hold covers, instead of refusing."),
        click.option("--by", metavar="NAME", help="Who erases, for the record. [default: your login name]"),
        click.option("--reason", metavar="TEXT", help="Why, for the record. Required."),
    ):
        command = option(command)
    return command


def check_wait(wait: float) -> None:
    if math.isnan(wait):
        raise click.BadParameter("expected a number of seconds", param_hint="--wait")


@click.command()
@click.option("--actor", metavar="ID", help="Blank actor.* and source_ip in this actor's events.")
@click.option("--target", metavar="ID", help="Blank target.* and changes.* in the events about this target.")
@click.option("--target-type", metavar="TYPE", help="With --target or --containing: only targets of this type.")
@click.option("--containing", metavar="TEXT", help="Blank every value that contains this text as a whole word.")
@click.option("--event", metavar="ID", help="Drop this event's whole item.")
@click.option("--before", metavar="DATE", help="Drop the whole item of every event from before this ISO 8601 time.")
@click.option("--group", metavar="ID", help="Only in this group.")
@click.option(
    "--attribute",
    "attributes",
    metavar="NAME",
    multiple=True,
    help="Blank only this attribute; NAME.* is all below NAME.",
)
@click.option(
    "--in-keys", is_flag=True, help="With --containing: also drop the item of events with the text in a field's key."
)
@erasure_options
@click.option("--finish", is_flag=True, help="Only finish an interrupted erasure, and remove old copies from disk.")
@json_option
@location_options
def erase(
    target_type: str | None,
    group: str | None,
    attributes: tuple[str, ...],
    in_keys: bool,
    skip_held: bool,
    reason: str | None,
    by: str | None,
    yes: bool,
    dry_run: bool,
    finish: bool,
    wait: float,
    as_json: bool,
    **selectors: str | None,
) -> None:
    """Erase values for good, and record that. Proofs and checkpoints stay valid.

    To erase a person, use `tallystick forget`.
    """
    from tallystick.log.api import handle_of
    from tallystick.model.results import ErasureIncomplete, ErasurePending, describe_erasure

    chosen = {name: value for name, value in selectors.items() if value is not None}
    if len(chosen) + finish != 1:
        raise click.UsageError("give exactly one of --actor, --target, --containing, --event and --before")
    check_wait(wait)
    if reason is None and not finish:
        raise click.UsageError("give a --reason, which the log keeps")
    with open_log() as log:
        handle = handle_of(log)
        warn_of_old_copy()
        if reason is None or finish:
            if not finish_erasures(handle, wait):
                say_either(as_json, {"complete": False}, "The interrupted erasure had to leave some values.")
                click.get_current_context().exit(UNABLE)
            say_either(as_json, {"complete": True}, "No copy of an erased value is left in the data folder.")
            return
        run = partial(
            log.erase,
            actor=chosen.get("actor"),
            target=chosen.get("target"),
            containing=chosen.get("containing"),
            event=chosen.get("event"),
            before=chosen.get("before"),
            target_type=target_type,
            group=group,
            attributes=attributes,
            in_keys=in_keys,
            skip_held=skip_held,
            reason=reason,
            by=login_name() if by is None else by,
            wait=wait,
        )
        is_rerun = not dry_run and bool(resume(handle))
        if dry_run or not yes:
            preview = run(dry_run=True)
            if dry_run or is_empty(preview):
                if not dry_run:
                    finish_erasures(handle, wait)
                _report(preview, "Would erase", as_json, complete=is_rerun, is_rerun=is_rerun)
                return
            confirm(_describe(preview, "This will erase") + [_FORGET] * ("actor" in chosen))
        try:
            with advising(handle):
                erasure = run()
        except ErasureIncomplete as incomplete:
            erasure = incomplete.erasure
        except ErasurePending as pending:
            if as_json:
                say_json(describe_erasure(pending.erasure, complete=False))
            raise StorageError(f"{pending}. {_ADVICE}") from None
        _report(erasure, "Erased", as_json, complete=not erasure.damaged, is_rerun=is_rerun)


def resume(handle: "Handle") -> bool | None:
    """Finish an interrupted erasure. Return whether it could take all that it was to, or None if there was none."""
    from tallystick.log.erasure.turns import finish_interrupted

    with advising(handle):
        reviews = finish_interrupted(handle)
    for review in reviews:
        note(f"Finished an earlier erasure, which has changed {counted(review.events, 'event')}.")
    return not any(review.held or review.damaged for review in reviews) if reviews else None


@contextmanager
def advising(handle: "Handle") -> Iterator[None]:
    """On Ctrl-C, say whether a large erasure is left half done."""
    from tallystick.log.erasure.plan import Plans

    try:
        yield
    except KeyboardInterrupt:
        with suppress(TallystickError), handle.store.reading() as view:
            if Plans(handle.keys).unfinished(view):
                note("The erasure has begun. A running server finishes it, and so does this command if run again.")
        raise


def finish_erasures(handle: "Handle", wait: float) -> bool:
    """Finish an interrupted erasure, and purge. Return False if it had to leave some values.

    Raise if readers prevent the purge for `wait` seconds.
    """
    is_whole = resume(handle) is not False
    if not handle.store.purge(wait):
        raise StorageError(
            f"copies of erased values are still on disk: another program is reading the database. {_ADVICE}"
        )
    return is_whole


def confirm(consequences: list[str], verb: str = "erase", done: str = "erased") -> None:
    """Print the consequences and ask whether to go on. Exit unless the answer is yes."""
    for line in consequences:
        note(line)
    print(f"It cannot be undone. {verb.capitalize()}? [y/N] ", end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin else ""
    if answer.strip().lower() not in ("y", "yes"):
        note(f"Nothing was {done}." + ("" if answer else f" To {verb} without being asked, pass --yes."))
        click.get_current_context().exit(UNABLE)


def _report(erasure: "Erasure", verb: str, as_json: bool, *, complete: bool, is_rerun: bool) -> None:
    """Print the result of an erasure or a preview, and exit unless it is whole. A rerun need not find anything."""
    from tallystick.model.results import describe_erasure

    if as_json:
        say_json(describe_erasure(erasure, complete=complete))
    elif is_rerun and is_empty(erasure) and not (erasure.held or erasure.damaged):
        say("Nothing else matches.")
    else:
        for line in _describe(erasure, verb):
            say(line)
    if erasure.damaged or not is_rerun:
        exit_unless_whole(erasure)


def exit_unless_whole(erasure: "Erasure") -> None:
    """Exit with UNABLE if damaged entries stay, and with FAILED if nothing matched."""
    if erasure.damaged or (is_empty(erasure) and not erasure.entry_ids):
        click.get_current_context().exit(UNABLE if erasure.damaged else FAILED)


def _describe(erasure: "Erasure", verb: str) -> list[str]:
    if is_empty(erasure):
        lines = [f"Nothing {'else ' * bool(erasure.held or erasure.damaged)}matches, so nothing was erased."]
    else:
        whole = f": {listed(erasure.values)}" if erasure.values else ""
        if erasure.dropped:
            whole = f", dropping {counted(erasure.dropped, 'whole item')}"
        lines = [
            f"{verb} {counted(sum(erasure.values.values()), 'value')} in {counted(erasure.events, 'event')}{whole}."
        ]
    lines += [f"  {line}" for line in event_table(erasure.examples)]
    if 0 < len(erasure.examples) < erasure.events:
        lines.append(f"  and {erasure.events - len(erasure.examples)} more")
    lines += describe_traces(erasure)
    for text, places in erasure.mentions.items():
        advice = "To erase those too, use --containing." if text in erasure.identifiers else "It may be others' there."
        more = ", and perhaps more" * (text in erasure.cut_short)
        lines.append(f"{quoted(text)} still appears in {listed(places)}{more}. {advice}")
    if erasure.cut_short:
        lines.append(
            f"The search was cut short for {some_texts(erasure.cut_short)}, which may still appear elsewhere. "
            "To look everywhere for a text, use --containing with --dry-run."
        )
    if erasure.glued:
        lines.append(f"It stays where it is part of a longer address, in {listed(erasure.glued)}.")
    if erasure.stranded:
        lines.append(
            f"Warning: the id goes but not {listed(erasure.stranded)}, which --actor and --target then cannot find."
        )
    if erasure.in_keys:
        lines.append(f"The text stays in the names {', '.join(map(quoted, erasure.in_keys[:10]))}.")
        lines.append("--in-keys drops the events that have them. A name that an erasure entry lists stays for good.")
    return lines


def describe_traces(erasure: "Erasure") -> list[str]:
    """Return the lines on what goes beside the values, on the record, and on what the holds keep."""
    lines = []
    if erasure.groups_forgotten:
        lines.append(f"With that the log forgets the id of {counted(erasure.groups_forgotten, 'group')}.")
    if erasure.saved:
        lines.append(f"It also removes {erasure.saved} of the groups' saved searches, credentials and their labels.")
    if erasure.entry_ids:
        lines.append(f"Recorded in {counted(len(erasure.entry_ids), 'erasure entry', 'erasure entries')}.")
    if erasure.damaged:
        lines.append(
            f"Left because of damage: {name_entries(erasure.damaged)}. Run `tallystick repair`, and then this again."
        )
    return lines + [f"The legal hold '{hold}' keeps {count} of the matches." for hold, count in erasure.held.items()]


def listed(counts: Mapping[str, int]) -> str:
    items = [f"{name} ({count})" for name, count in counts.items()]
    return ", ".join(items[:10]) + (f" and {len(items) - 10} other attributes" if len(items) > 10 else "")


def some_texts(texts: Sequence[str]) -> str:
    return ", ".join(map(quoted, texts[:10])) + (f" and {len(texts) - 10} more" if len(texts) > 10 else "")


def is_empty(erasure: "Erasure") -> bool:
    return not (erasure.events or erasure.groups_forgotten or erasure.saved)

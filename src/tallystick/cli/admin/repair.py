"""The `repair` command."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tallystick.cli.log.erase import confirm
from tallystick.cli.log.verify import describe_failure
from tallystick.cli.options import json_option, location, location_options, log_name, login_name
from tallystick.cli.output import note, say, say_either, say_json
from tallystick.errors import name_entries

if TYPE_CHECKING:
    from tallystick.log.recovery.diagnosis import Outlook

_KEEP_EVIDENCE = "The damaged rows will be overwritten. If they may be evidence, copy the database first."


@click.command()
@click.option(
    "--from",
    "copies",
    metavar="PATH",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="A backup, an export or a proof to take entries from, or a checkpoint to prove them by. May be repeated.",
)
@click.option("--drop-unrecoverable", is_flag=True, help="Drop what no copy has, by a recorded erasure.")
@click.option("--keep-unproven", is_flag=True, help="Under a new origin, keep intact rows that no signature reaches.")
@click.option("--new-origin", metavar="NAME", help="If whole entries are lost, go on under this name and a new key.")
@click.option(
    "--nothing-is-missing",
    is_flag=True,
    help="Confirm that no later entry is lost, if the data folder has no record of how far the log had come.",
)
@click.option("--dry-run", is_flag=True, help="Only show what would be done.")
@click.option("--yes", is_flag=True, help="Do not ask before anything is dropped.")
@json_option
@location_options
def repair(
    copies: tuple[Path, ...],
    drop_unrecoverable: bool,
    keep_unproven: bool,
    new_origin: str | None,
    nothing_is_missing: bool,
    dry_run: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Mend a log that fails verification, and record that in the log.

    An entry is put back only from a copy that hashes to the signed tree, and without what was erased since. The tree,
    the search index and the groups' records are rebuilt. Writes are refused meanwhile.
    """
    from tallystick.evidence.keys import check_origin
    from tallystick.log.recovery import repair as repairing
    from tallystick.log.recovery.diagnosis import Plan

    if new_origin is not None:
        check_origin(new_origin)
    plan = Plan(
        by=login_name(),
        copies=copies,
        drop_unrecoverable=drop_unrecoverable,
        keep_unproven=keep_unproven,
        new_origin=new_origin,
        nothing_is_missing=nothing_is_missing,
    )
    log = location(), log_name()
    if not dry_run and (earlier := repairing.finish_interrupted(*log)):
        say_either(as_json, {"repaired": True, "key": earlier.key}, f"Finished the repair. The key is {earlier.key}")
        _finish(earlier.warnings)
        return
    if (damage := repairing.check(*log)) is None:
        say_either(as_json, {"repaired": False, "damaged": False}, "The log verifies. There is nothing to repair.")
        if not dry_run:
            _finish([])  # A repair may have been interrupted just before this step.
        return
    for line in describe_failure(damage):
        note(line)
    may_drop = drop_unrecoverable or new_origin is not None
    agreed = repairing.preview(*log, plan) if dry_run or (may_drop and not yes) else None
    if agreed and dry_run:
        _report(agreed, as_json, is_done=False)
        if flags := repairing.flags_needed(agreed, plan):
            note(f"Look for another backup or export to give with --from. To go on without, add {flags}.")
        note(_KEEP_EVIDENCE + repairing.what_could_be_kept(agreed))
        return
    if agreed:
        repairing.check_allowed(agreed, plan)
        if lost := "; ".join(repairing.losses(agreed)):
            giving_up = f"This gives up what cannot be put back: {lost}.{repairing.what_could_be_kept(agreed)}"
            confirm([giving_up, _KEEP_EVIDENCE], "repair", "repaired")
    outlook = repairing.repair(*log, plan, agreed)
    _report(outlook, as_json, is_done=True)
    _finish(outlook.warnings)


def _report(outlook: "Outlook", as_json: bool, *, is_done: bool) -> None:
    from tallystick.log.recovery.repair import losses

    if as_json:
        say_json({"repaired": is_done, "damaged": True, **vars(outlook)})
        return
    if outlook.put_back:
        say(f"{'Put' if is_done else 'Would put'} back {name_entries(outlook.put_back)}.")
    say(f"{'Rebuilt' if is_done else 'Would rebuild'} the tree, the search index and the groups' records.")
    for loss in losses(outlook):
        say(f"Beyond repair: {loss}.")
    if is_done and outlook.breaks:
        say(f"The log goes on under a new origin. Take a new backup, and give every verifier this key: {outlook.key}")
    elif is_done:
        say("The log verifies again, under the same key, and has this repair on record.")


def _finish(warnings: list[str]) -> None:
    """Purge what the old tables held, and print the warnings."""
    from tallystick.log.folder import open_log

    with closing(open_log(location(), log_name(), create=False).store) as store:
        if not store.purge(10):
            warnings = [*warnings, "Copies of the old rows are still on disk: run `tallystick erase --finish`."]
    for warning in warnings:
        note(f"Warning: {warning}")

"""The `backup` and `restore` commands."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tallystick.cli.log.verify import describe_failure
from tallystick.cli.options import json_option, location, location_options, log_name, login_name
from tallystick.cli.output import FAILED, UNABLE, counted, note, say, say_json
from tallystick.cli.trust import read_public_key
from tallystick.errors import SEE_REPAIR, InputError, TallystickError, VerificationError

if TYPE_CHECKING:
    from tallystick.log.recovery.recover import Plan


@click.command()
@click.argument("folder")
@click.option("--without-keys", is_flag=True, help="Leave out the private keys, which you then back up apart.")
@json_option
@location_options
def backup(folder: str, without_keys: bool, as_json: bool) -> None:
    """Copy every log into the new FOLDER, and verify the copy. Servers can go on running.

    A copy that fails verification is kept, and the exit status is 1.
    """
    from tallystick.log.recovery.backup import back_up

    outcomes = back_up(location(), Path(folder), with_keys=not without_keys)
    faults = {name: one.fault for name, one in outcomes.items() if one.fault}
    if as_json:
        unverified = {"unverified": {name: str(fault) for name, fault in faults.items()}} if faults else {}
        say_json({"logs": {name: one.size for name, one in outcomes.items()}, **unverified})
    else:
        for name, one in outcomes.items():
            say(f"Backed up the log '{name}': {counted(one.size, 'entry', 'entries')}{', verified' * (not one.fault)}.")
    note(f"{folder} holds {'no keys' if without_keys else 'the private keys too'}, and no later erasure reaches it.")
    for name, fault in faults.items():
        if isinstance(fault, VerificationError):
            note(f"The copy of the log '{name}' does not verify. Keep your earlier backups: {SEE_REPAIR}.")
            for line in describe_failure(fault):
                note(line)
        else:
            note(f"Warning: the log '{name}' could not be verified: {fault}.")
    if any(isinstance(fault, VerificationError) for fault in faults.values()):
        click.get_current_context().exit(FAILED)


@click.command()
@click.argument("backup_folder", metavar="[BACKUP]", required=False)
@click.option("--export", "export_path", metavar="FILE", help="Bring back what is missing from this later full export.")
@click.option("--new-origin", metavar="NAME", help="Go on without what is missing, under this name and a new key.")
@click.option(
    "--nothing-is-missing",
    is_flag=True,
    help="Confirm that no entry is lost, if the data folder has no record of how far the log had come.",
)
@click.option("--key", metavar="PUBLIC_KEY", help="The backup's public key, if the key was rotated or lost since.")
@json_option
@location_options
def restore(
    backup_folder: str | None,
    export_path: str | None,
    new_origin: str | None,
    nothing_is_missing: bool,
    key: str | None,
    as_json: bool,
) -> None:
    """Put BACKUP in place, and make it safe to write to. Omit BACKUP if the database was restored by other means.

    Stop all servers first. The options apply to the log that --log names.
    """
    from tallystick.evidence.keys import check_origin
    from tallystick.log.folder import log_names
    from tallystick.log.recovery.recover import Plan
    from tallystick.log.recovery.restore import logs_in, put_in_place, standing_in_for_a_lost_key

    trusted = None if key is None else read_public_key(key)
    if new_origin is not None:
        check_origin(new_origin)
    with ExitStack() as stack:
        export = None if export_path is None else stack.enter_context(click.open_file(export_path, "rb"))
        plain = Plan(by=login_name(), restored=backup_folder is not None)
        plan = replace(plain, export=export, new_origin=new_origin, nothing_is_missing=nothing_is_missing, key=trusted)
        names = [log_name()] if backup_folder is None else logs_in(Path(backup_folder))
        if log_name() not in names and plan != plain:
            raise InputError(f"the backup has no log '{log_name()}': name one of {', '.join(names)} with --log")
        unfinished = False
        if backup_folder is not None:
            put_in_place(Path(backup_folder), location())
            for name in sorted(set(log_names(location())).difference(names)):
                note(f"The log '{name}' is not in the backup. To give it up, move its key out of the data folder.")
                unfinished = True
        if new_origin is not None and trusted is not None:
            stack.enter_context(standing_in_for_a_lost_key(location(), log_name(), trusted.origin))
        for name in names:
            if name != log_name():
                try:
                    _recover(name, plain, as_json)
                except TallystickError as error:
                    note(f"The log '{name}' needs `tallystick restore --log {name}`: {error}")
                    unfinished = True
        if log_name() in names:
            _recover(log_name(), plan, as_json)
    if unfinished:
        click.get_current_context().exit(UNABLE)


def _recover(name: str, plan: "Plan", as_json: bool) -> None:
    """Make one restored log safe to write to, purge its erased values, and print the outcome."""
    from tallystick.log.erasure.erase import HeldMeanwhile, finish_erasures
    from tallystick.log.folder import open_log
    from tallystick.log.recovery.recover import recover
    from tallystick.model.results import ErasureIncomplete

    handle = open_log(location(), name, create=False)
    with closing(handle.store):
        try:
            result = recover(handle, plan)
        except VerificationError:
            note("If the database is damaged, `tallystick repair --from` a backup or an export can mend it in place.")
            raise
        try:
            is_purged = finish_erasures(handle, 10)
        except (HeldMeanwhile, ErasureIncomplete) as error:
            result.warnings.append(f"An interrupted erasure had to leave some values: {error}.")
            is_purged = handle.store.purge(0)
        if not is_purged:
            result.warnings.append("Copies of erased values are still on disk: run `tallystick erase --finish`.")
    if as_json:
        say_json({"log": name, **vars(result)})
        return
    lost = "An unknown number of entries" if result.lost is None else counted(result.lost, "entry", "entries")
    say(
        f"Restored the log '{name}': {counted(result.brought_back, 'entry', 'entries')} brought back, "
        f"{result.erased_again} erased again. {lost} lost."
    )
    if plan.new_origin is not None:
        say(f"It goes on under a new origin. Take a new backup, and give every verifier this key: {result.key}")
    for warning in result.warnings:
        note(f"Warning: {warning}")

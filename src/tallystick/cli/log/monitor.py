"""The `monitor` command."""

import os
from pathlib import Path

import click

from tallystick.cli.options import json_option, log_name, log_option
from tallystick.cli.output import FAILED, counted, note, say_either, say_json
from tallystick.cli.trust import read_public_key
from tallystick.errors import quoted, require_text


@click.command()
@click.argument("url")
@click.option("--key", metavar="PUBLIC_KEY", required=True, help="The log's public key, or a file that has it.")
@click.option("--state", metavar="FOLDER", required=True, help="Keeps what was verified, and the evidence for alarms.")
@click.option("--once", is_flag=True, help="Check every entry, and exit: with 2 if the server is away.")
@json_option
@log_option
def monitor(url: str, key: str, state: str, once: bool, as_json: bool) -> None:
    """Check a server's log, or your group in it, without trusting the server.

    It reads as the credential in TALLYSTICK_ID and TALLYSTICK_SECRET, and stores no values. On a fork, a rollback, an
    edit or a missing entry it keeps the evidence and exits with 1.
    """
    from tallystick.client import Client
    from tallystick.monitor.checking import Alarm, Monitor
    from tallystick.monitor.folder import locked
    from tallystick.monitor.running import check_for_ever, check_once

    credential, secret = (os.environ.get(f"TALLYSTICK_{part}", "") for part in ("ID", "SECRET"))
    if not (credential and secret):
        raise click.UsageError("the monitor needs a reader's credential in TALLYSTICK_ID and TALLYSTICK_SECRET")
    trusted, path, shown = read_public_key(key), Path(require_text("--state", state)), -1

    def report() -> None:
        nonlocal shown
        entries, size = sum(checker.state.sizes.values()), checker.state.covered
        if size != shown:
            scope = "" if checker.group is None else f" of the group {quoted(checker.group)}"
            line = f"Verified {counted(entries, 'entry', 'entries')}{scope} in {trusted.origin}, at size {size}."
            say_either(as_json, {"verified": True, "group": checker.group, "entries": entries, "size": size}, line)
        shown = size

    with Client(url, id=credential, secret=secret, log=log_name(), retries=2) as client, locked(path) as folder:
        checker = Monitor(client, credential, trusted, folder, note)
        if checker.state.checkpoint is None:
            note(f"{path} has no earlier checkpoint, so the monitor starts from what the server shows now.")
        for earlier in folder.alarms():
            note(f"Warning: {earlier} is the evidence for an earlier alarm.")
        try:
            if once:
                check_once(checker)
                report()
            else:
                check_for_ever(checker, note, report)
        except Alarm as alarm:
            evidence = alarm.evidence and str(alarm.evidence)
            if as_json:
                say_json({"verified": False, "reason": alarm.reason, "index": alarm.index, "evidence": evidence})
            note(f"Verification failed: {alarm}")
            if evidence:
                note(f"The evidence is in {evidence}")
            click.get_current_context().exit(FAILED)

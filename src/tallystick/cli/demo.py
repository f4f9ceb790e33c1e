"""demo: the real commands, run on an invented sample in a folder of its own."""

import contextlib
import os
import shlex
from pathlib import Path

import click

from tallystick.cli.output import FAILED, say
from tallystick.errors import InputError, TallystickError


@click.command()
@click.option("--keep", metavar="FOLDER", help="Work in this new folder and leave it there. [default: a temporary one]")
def demo(keep: str | None) -> None:
    """Record, erase a person, verify, and catch an edit."""
    import tempfile

    with contextlib.ExitStack() as stack:
        if keep is None:
            keep = stack.enter_context(tempfile.TemporaryDirectory(prefix="tallystick-demo-"))
        elif Path(keep).exists():
            raise InputError(f"{keep} exists; the demo needs a new folder")
        Path(keep).mkdir(parents=True, exist_ok=True)
        stack.enter_context(contextlib.chdir(keep))
        # The demo must not be led to a real database or key.
        settings = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith("TALLYSTICK_")}
        stack.callback(os.environ.update, settings)
        _tour()


def _tour() -> None:
    from tallystick.cli.sample import sample_csv

    _heading("1. Record a week of an invented invoicing service, and keep a checkpoint")
    Path("events.csv").write_text(sample_csv(), "utf-8")
    _run("init --origin audit.example.com/demo", into="key.txt")
    _run("append events.csv")
    _run("checkpoint", into="monday.json")
    _run("search actor.id:u-1042 --limit 3")

    _heading("2. Zoë Lindqvist, user u-1042, asks to be forgotten")
    _run("erase --actor u-1042 --reason 'request 2026-014' --by privacy-team --yes")
    _run("erase --containing Lindqvist --reason 'request 2026-014' --by privacy-team --yes")
    _run("search --group northwind action:user.login --limit 4")
    files = [path for path in Path("tallystick-data").rglob("*") if path.is_file()]
    if any(trace in path.read_bytes().lower() for path in files for trace in (b"lindqvist", b"u-1042")):
        raise TallystickError("the demo found an erased value in the data folder")
    say()
    say(f"The name and the id are in none of the data folder's {len(files)} files.")

    _heading("3. An auditor needs only an export and the public key; the old checkpoint still holds")
    _run("export -o log.jsonl")
    _run("verify log.jsonl --key key.txt --since monday.json")

    _heading("4. Somebody edits a refund in the database file, from 9400.00 to 1400.00")
    database = Path("tallystick-data/log.db")
    honest = database.read_bytes()
    database.write_bytes(honest.replace(b'"9400.00"', b'"1400.00"'))
    _run("verify", expect=FAILED)
    database.write_bytes(honest)
    say()
    say("The erasure verified, and the edit was caught.")


def _heading(text: str) -> None:
    say()
    click.secho(text, bold=True)


def _run(command: str, *, into: str | None = None, expect: int = 0) -> None:
    say()
    click.secho(f"$ tallystick {command}" + (f" > {into}" if into else ""), fg="cyan")
    root = click.get_current_context().find_root().command
    with contextlib.ExitStack() as stack:
        if into:
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(Path(into).open("w", encoding="utf-8"))))
        # Named outright, so that no TALLYSTICK_DATA can lead the demo into a real log.
        arguments = ["--data", "tallystick-data", "--log", "default", *shlex.split(command)]
        status = root.main(arguments, "tallystick", standalone_mode=False) or 0
    if status != expect:
        raise TallystickError(f"the demo expected exit status {expect} from that, not {status}")

"""The `checkpoint`, `prove` and `export` commands, which produce evidence for an auditor."""

from typing import Literal

import click

from tallystick.cli.options import (
    always_json,
    check_outside_data_folder,
    location_options,
    note_read,
    open_log,
    open_to_read,
    output_option,
)
from tallystick.cli.output import open_output, say_json, say_signed_note
from tallystick.cli.trust import read_checkpoint

_since_option = click.option(
    "--since", metavar="CHECKPOINT_FILE", help="Include the consistency proof that `verify --since` needs."
)


@click.command()
@click.option("--note", "as_note", is_flag=True, help="As a C2SP signed note instead of JSON.")
@output_option
@always_json
@location_options
def checkpoint(as_note: bool, output: str) -> None:
    """Print the latest signed checkpoint. Keep it where the log's operator cannot reach it."""
    check_outside_data_folder(output)
    with open_log() as log:
        if as_note:
            say_signed_note(log.checkpoint_note(), output)
        else:
            say_json(log.checkpoint(), output)


@click.command()
@click.argument("event_id")
@click.option(
    "--reveal", metavar="ATTRIBUTE", multiple=True, help="Show only this attribute; NAME.* is all below NAME."
)
@output_option
@_since_option
@always_json
@location_options
def prove(event_id: str, reveal: tuple[str, ...], output: str, since: str | None) -> None:
    """Print a proof that one event is in the log."""
    from tallystick.log.api import handle_of

    check_outside_data_folder(output)
    earlier = read_checkpoint(since)
    with open_log() as log:
        proof = log.prove(event_id, reveal=reveal or None, since=earlier)
        note_read(handle_of(log), "view", proof["leaf"]["id"])
        say_json(proof, output)


@click.command()
@click.option("--group", metavar="ID", help="Only this group's entries, with proof that none is missing.")
@click.option("--from", "start", metavar="DATE", help="Only what was received from this ISO 8601 date or time on.")
@click.option("--until", metavar="DATE", help="Only what was received before this one. A date begins at midnight UTC.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["jsonl", "csv"]),
    help="jsonl is evidence; csv is for people. [default: csv if FILE ends in .csv, else jsonl]",
)
@output_option
@_since_option
@location_options
def export(
    group: str | None,
    start: str | None,
    until: str | None,
    form: Literal["jsonl", "csv"] | None,
    output: str,
    since: str | None,
) -> None:
    """Write the whole log, or one group's or period's part of it."""
    check_outside_data_folder(output)
    earlier, form = read_checkpoint(since), form or ("csv" if output.lower().endswith(".csv") else "jsonl")
    with open_to_read("export", group=group, format=form) as log, open_output(output) as file:
        log.export(file, group=group, format=form, since=earlier, start=start, until=until)
